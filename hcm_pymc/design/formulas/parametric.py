"""Expressions that hold parameters, as ``boxcox(time, power)`` does, and those in ``offset()``.

No column of numbers can stand for such an expression, so a design matrix first has 1 in its place.
`design.varying` then multiplies that column by a function of the data and the parameters. This
module says where a parameter may stand, and what an expression is for an alternative that lacks
some of its attributes.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from hcm_pymc.design.formulas.coding import Coder
from hcm_pymc.design.formulas.derivatives import STEPS
from hcm_pymc.design.formulas.expression import Call, Constant, Direction, Expression, Name
from hcm_pymc.design.formulas.syntax import STATISTICS
from hcm_pymc.design.formulas.terms import Part
from hcm_pymc.design.formulas.transforms import BASES, SCALINGS
from hcm_pymc.errors import SpecificationError, listing, show

_SEVERAL_COLUMNS = BASES | {"C", "s"}
_WITH_KEYWORDS = {"where", "mask", "select", "clip", "boxcox"}
# What an absent attribute makes 0: as any operand of these functions, or as the first of those.
_OF_ANY = {"multiply", "divide"}
_OF_FIRST = {"positive", "negative", "absolute", "square", "sqrt", "cbrt", "reciprocal"}
_LOGS = {"log", "log2", "log10", "log1p", "boxcox"}
_OF_FIRST |= {"power", "float_power"}
# Its value is 0.0, but `without` tells it from any other zero by its identity.
ABSENT = Constant(0.0)


def calls(expression: Expression, *functions: str) -> list[Call]:
    """List the calls of some functions in an expression."""
    return [x for x in expression.nodes() if isinstance(x, Call) and x.function in functions]


def is_offset(expression: Expression) -> bool:
    """Tell whether an expression is a call of offset()."""
    return isinstance(expression, Call) and expression.function == "offset"


def check_expression(expression: Expression, parameters: Collection[str], where: str) -> None:
    """Refuse a misused offset() or boxcox(), and a parameter where it has no gradient.

    `where` names the expression and its formula, for messages.
    """
    for call in calls(expression, "offset"):
        if call is not expression or len(call.arguments) != 1 or call.keywords:
            raise SpecificationError(
                f"In {where}, offset() must be a term of its own with one argument, as in "
                '"time + offset(np.log(size))". Do any arithmetic inside it.'
            )
    for call in calls(expression, "boxcox"):
        count = len(call.arguments)
        if count > 2 or set(call.keywords) != set(("x", "power")[count:]):
            raise SpecificationError(
                f'In {where}, boxcox() takes a variable and a power, as in "boxcox(time, 0.5)". '
                'To estimate the power, write "boxcox(time, power)" with parameters={"power": 1}.'
            )
    if isinstance(expression, Name) and expression.name in parameters:
        name = expression.name
        raise SpecificationError(
            f"{where} is a parameter, but a term gets a coefficient of its own. To use {name} as "
            f'the coefficient of x, write "offset({name} * x)", and as a constant "offset({name})".'
        )
    for call in (x for x in expression.nodes() if isinstance(x, Call)):
        if inside := sorted(call.names.intersection(parameters)):
            _check_call(call, f"{where} has the parameter {listing(inside)} inside")
    if is_offset(expression) or not expression.names.isdisjoint(parameters):
        for call in calls(expression, *_SEVERAL_COLUMNS):
            raise SpecificationError(
                f"{where} must be one number a row, but {call.function}() makes several columns. "
                'Multiply by it outside, as in "C(zone):boxcox(time, power)", or compare with one '
                'level, as in "(zone == 2)".'
            )


def _check_call(call: Call, subject: str) -> None:
    """Refuse a function that may not take a parameter. `subject` opens the message."""
    rule = call.rule
    if rule in _SEVERAL_COLUMNS:
        raise SpecificationError(
            f"{subject} {rule}(), whose columns are fixed before the fit. Give {rule}() data "
            'alone, and multiply by it, as in "C(zone):boxcox(time, power)".'
        )
    if rule in STATISTICS | SCALINGS:
        raise SpecificationError(
            f"{subject} {rule}(), which is computed once, before the fit. Apply it to the data "
            'alone, as in "boxcox(time / time.mean(), power)".'
        )
    if rule == "bitwise_xor":
        raise SpecificationError(f"{subject} ^, which is no power in Python. Write ** for one.")
    if rule in STEPS:
        what = "a comparison or a step" if call.function.startswith("operator.") else f"{rule}()"
        raise SpecificationError(
            f"{subject} {what}, which jumps, so that no gradient could find its value. Write a "
            'bend as "np.maximum(x - knot, 0)", and a step as "np.tanh((x - knot) / width)".'
        )
    has_settings = call.keywords or (rule == "nan_to_num" and len(call.arguments) > 1)
    if has_settings and rule not in _WITH_KEYWORDS and call.function != ".astype":
        raise SpecificationError(f"{subject} {rule}() with further settings. Leave those out.")


def without(
    expression: Expression,
    absent: Collection[str],
    factors: Collection[str],
    parameters: Collection[str],
) -> Expression:
    """Give an expression as it is for an alternative that lacks some variables, or `ABSENT`.

    Such a variable is 0, and so is any power of it, its product or ratio with anything else, and a
    log or a Box-Cox transform that reads no other variable. If it is among the `factors`, so is any
    comparison of it with a level.
    """
    if isinstance(expression, Name):
        return ABSENT if expression.name in absent else expression
    if not isinstance(expression, Call) or expression.names.isdisjoint(absent):
        return expression
    arguments = tuple(without(x, absent, factors, parameters) for x in expression.arguments)
    gone = [x is ABSENT for x in arguments]
    named = {x.name for x in expression.arguments if isinstance(x, Name)}
    rule = expression.rule
    if rule in _LOGS:
        inside = expression.operands()[1][0]
        variables = inside.names.difference(parameters)
        if gone[:1] == [True] or (variables and variables.issubset(absent)):
            return ABSENT
    if (
        (rule in _OF_ANY and any(gone))
        or (rule in _OF_FIRST and gone[:1] == [True])
        or (rule in ("add", "subtract") and all(gone))
        or any(name in absent and name in factors for name in named)
    ):
        return ABSENT
    # The variable itself stays, with its zeros, since a method such as .clip needs a column.
    pairs = zip(expression.arguments, arguments, strict=True)
    kept = tuple(old if isinstance(old, Name) else new for old, new in pairs)
    if expression.function.startswith(".") and kept[0] is ABSENT:
        kept = (Constant(np.float64(0.0)), *kept[1:])
    keywords = {
        name: without(x, absent, factors, parameters) for name, x in expression.keywords.items()
    }
    return replace(expression, arguments=kept, keywords=keywords)


class ParametricCoder(Coder):
    """Stands for an expression with parameters, or for the argument of offset(), by ones."""

    def __init__(self, expression: Expression, whole: Part, starts: Mapping[str, float]) -> None:
        if isinstance(expression, Call) and is_offset(expression):
            expression = expression.arguments[0]
        super().__init__(expression, whole)
        # At its start, which is often 0 or 1, a parameter could hide a jump.
        self.numbers = {x: np.float64(starts[x] + 0.137) for x in whole.parameters}

    def learn(self, frame: pd.DataFrame) -> None:
        """Fix the statistics and the transforms of the data in the expression."""
        with np.errstate(all="ignore"):
            self.expression = self.expression.fitted(dict(frame.items()))
        self.parts = {False: [self.whole]}

    def columns(self, frame: pd.DataFrame, is_reduced: bool) -> sparse.csr_array:
        """Give a column of ones."""
        return sparse.csr_array(np.ones((len(frame), 1)))

    def slopes(self, frame: pd.DataFrame, direction: Direction) -> sparse.csr_array:
        """Give the slope of those ones."""
        return sparse.csr_array((len(frame), 1))


def check_term(text: str, parts: Collection[Part], is_in_group: bool, use: str) -> None:
    """Refuse offset() in a product or in a group's term, and a term of parameters alone."""
    if any(x.is_offset for x in parts) and (len(parts) > 1 or is_in_group):
        raise SpecificationError(
            f"In {show(text)} of {use}, offset() must be a term of its own, since it has no "
            'coefficient. Multiply inside it, as in "offset(female * np.log(size))".'
        )
    if parts and all(x.parameters and not (x.variables or x.latents or x.is_offset) for x in parts):
        raise SpecificationError(
            f"The term {show(text)} of {use} has parameters but no column, so it is a constant "
            "with two coefficients. To add it as it stands, put it in offset()."
        )
