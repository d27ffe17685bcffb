"""The penalised spline ``s(x)``, as a straight line plus columns whose coefficients are pooled.

The curve is a cubic spline with knots at quantiles of the distinct values of x, and its penalty is
the integral of its squared second derivative (O'Sullivan 1986). In the form of a mixed model (Wand
and Ormerod 2008) it is

    f(x) = constant + b x + sum over j of u_j z_j(x),   u_j ~ Normal(0, sd^2),

where the columns z_j make the penalty the sum of the u_j^2. Over the fitted data they are
orthogonal to 1 and x, so b is the curve's least-squares slope. They are scaled so that the sd is
the typical distance of the curve from that line. Outside the fitted range the curve is straight.
"""

import ast
from dataclasses import replace
from numbers import Integral

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as ParsedTerm
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.formulas.coding import Coder
from hcm_pymc.design.formulas.derivatives import times
from hcm_pymc.design.formulas.expression import Call, Constant, Direction, Expression
from hcm_pymc.design.formulas.parsing import expression_of
from hcm_pymc.design.formulas.syntax import parse_factor
from hcm_pymc.design.formulas.terms import Part
from hcm_pymc.design.formulas.transforms import as_floats
from hcm_pymc.errors import SpecificationError, show

# The number of basis functions, with the constant and the line: by default, the least, the most.
_USUAL_SIZE, _LEAST_SIZE, _MOST_SIZE = 12, 4, 200


def is_spline(expression: Expression) -> bool:
    """Tell whether an expression is a call of s()."""
    return isinstance(expression, Call) and expression.function == "s"


def with_lines(terms: list[ParsedTerm], use: str) -> list[ParsedTerm]:
    """Put before each term that has s(x) the same term with x, unless that is there already."""
    found: list[ParsedTerm] = []
    for term in terms:
        factors = [x for x in term.factors if x.eval_method.value == "python"]
        trees = {x: expression_of(x, use) for x in factors}
        splines = [x for x, tree in trees.items() if is_spline(tree)]
        if sum(is_spline(x) for tree in trees.values() for x in tree.nodes()) > bool(splines):
            raise SpecificationError(
                f"{show(str(term))} in {use} has s() inside a function, or twice. A spline may "
                'stand alone, as in "s(np.log(age))", or multiply columns, as in "s(age):male".'
            )
        for spline in splines:
            _size_of(trees[spline], f"{spline.expr} in {use}")
            line = ParsedTerm([_argument(x, use) if x is spline else x for x in term.factors])
            found += [line] * (line not in terms and line not in found)
        found.append(term)
    return found


def _size_of(call: Expression, where: str) -> int:
    """Check the arguments of s(), and give its number of basis functions."""
    assert isinstance(call, Call)
    given = call.keywords.get("k", Constant(_USUAL_SIZE))
    size = given.value if isinstance(given, Constant) else None
    is_valid = len(call.arguments) == 1 and call.arguments[0].names and set(call.keywords) <= {"k"}
    if not is_valid or not isinstance(size, Integral) or not _LEAST_SIZE <= int(size) <= _MOST_SIZE:
        raise SpecificationError(
            f"{where} takes one variable, and perhaps k=, the number of basis functions, from "
            f'{_LEAST_SIZE} to {_MOST_SIZE}. Write it as in "s(age)" or "s(age, k=20)".'
        )
    return int(size)


def _argument(spline: Factor, use: str) -> Factor:
    """Give the x of s(x) as a factor of a term."""
    nodes, quoted = parse_factor(spline.expr, use)
    inner = next(x for x in nodes if isinstance(x, ast.Call)).args[0]
    text = ast.unparse(inner)
    for placeholder in sorted(quoted, key=len, reverse=True):
        text = text.replace(placeholder, f"`{quoted[placeholder]}`")
    is_call = isinstance(inner, ast.Call) and ast.unparse(inner.func).replace(".", "").isalnum()
    parsed = formulaic.Formula(text if is_call or isinstance(inner, ast.Name) else f"I({text})")
    factor: Factor = list(parsed)[-1].factors[0]
    return factor


class SplineCoder(Coder):
    """Makes the pooled columns of s(x). Its `expression` is x."""

    def __init__(self, call: Expression, whole: Part) -> None:
        assert isinstance(call, Call)
        super().__init__(call.arguments[0], whole)
        self._size = _size_of(call, whole.text)

    def _values(self, frame: pd.DataFrame) -> Array:
        """Evaluate x."""
        with np.errstate(all="ignore"):
            return as_floats(self.expression.evaluate(dict(frame.items())))

    def learn(self, frame: pd.DataFrame) -> None:
        """Fix the knots and the columns from the first data."""
        from scipy.interpolate import BSpline  # slow to import

        with np.errstate(all="ignore"):
            self.expression = self.expression.fitted(dict(frame.items()))
        names = self.expression.names
        is_factor = any(isinstance(frame[x].dtype, pd.CategoricalDtype) for x in names)
        x = np.zeros(0) if is_factor else self._values(frame)
        if x.ndim > 1 or len(distinct := np.unique(x[np.isfinite(x)])) < 3:
            raise ValueError(f"{self.whole.text} needs a number that has three values or more.")
        # The spline is in t, which runs from 0 to 1 over the range of x.
        self._lowest, self._range = distinct[0], np.ptp(distinct)
        t, size = self._position(x[np.isfinite(x)]), max(min(self._size, len(distinct)), 4)
        knots = np.quantile(self._position(distinct), np.linspace(0, 1, size - 2))
        basis = BSpline(np.pad(knots, 3, "edge"), np.eye(size), 3)
        # A second derivative is linear between knots. With its values c at the knots, the integral
        # of its square is c' gram c, so ``root' c`` has the sum of squares as its penalty.
        gaps = np.diff(knots)
        gram = np.diag(np.convolve(gaps, [1, 1]) / 3) + np.diag(gaps / 6, 1) + np.diag(gaps / 6, -1)
        weights = np.linalg.pinv(np.linalg.cholesky(gram).T @ basis(knots, 2), 1e-15)
        # Take off each column's least-squares line. The B-splines add up to 1, and make t when
        # each is weighted by the mean of its three inner knots.
        lines = np.column_stack([np.ones(size), np.convolve(basis.t, [1 / 3] * 3)[3:-3]])
        at_data = basis(t)
        weights -= lines @ np.linalg.lstsq(at_data @ lines, at_data @ weights, rcond=None)[0]
        weights /= np.sqrt(np.sum((at_data @ weights) ** 2) / len(t))
        self._spline = BSpline(basis.t, weights, 3)
        self.parts = {False: [replace(self.whole, basis=j + 1) for j in range(size - 2)]}

    @property
    def knots(self) -> Array:
        """The distinct knots, in the units of x."""
        return np.asarray(self._lowest + self._range * np.unique(self._spline.t))

    def _position(self, x: Array) -> Array:
        return np.asarray((x - self._lowest) / self._range)

    def columns(self, frame: pd.DataFrame, is_reduced: bool) -> sparse.csr_array:
        """Give the (rows, parts) values of the z_j."""
        t = self._position(self._values(frame))
        inside = t.clip(0, 1)
        with np.errstate(all="ignore"):
            beyond = (t - inside)[:, None] * self._spline(inside, 1)
        return sparse.csr_array(self._spline(inside) + beyond)

    def slopes(self, frame: pd.DataFrame, direction: Direction) -> sparse.csr_array:
        """Differentiate the z_j."""
        inside = self._position(self._values(frame)).clip(0, 1)
        speed = np.broadcast_to(self.expression.slope(dict(frame.items()), direction), inside.shape)
        return sparse.csr_array(times(self._spline(inside, 1), speed[:, None] / self._range))
