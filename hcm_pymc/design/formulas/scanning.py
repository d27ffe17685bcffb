"""Describe the terms of a formula as they are written, before any data are read.

`Scanner` finds the columns, parameters and latents of each term, and makes a `Coder` for each of
its expressions. One that holds a latent is expanded by `latent_forms`, and its coder then has only
the factor of data and parameters. So an offset() with latents becomes a plain offset and further
terms, whose coefficient is 1.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Term as ParsedTerm
from scipy import sparse

from hcm_pymc.design.formulas.coding import Coder
from hcm_pymc.design.formulas.expression import Call, Expression, Name
from hcm_pymc.design.formulas.latent_forms import (
    ONE,
    LinearForm,
    Summand,
    expanded,
    form_key,
    form_sum,
)
from hcm_pymc.design.formulas.parametric import (
    ParametricCoder,
    check_expression,
    check_term,
    is_offset,
)
from hcm_pymc.design.formulas.parsing import columns_in, expression_of
from hcm_pymc.design.formulas.pooled import Written
from hcm_pymc.design.formulas.splines import SplineCoder, is_spline
from hcm_pymc.design.formulas.terms import ExponentTerms, Part, Term
from hcm_pymc.design.formulas.transforms import as_floats
from hcm_pymc.errors import SpecificationError, show


class FactorCoder(Coder):
    """Makes the one column of numbers that multiplies the latents of an expression."""

    def learn(self, frame: pd.DataFrame) -> None:
        """Fix the statistics and the transforms of the data in the expression."""
        with np.errstate(all="ignore"):
            self.expression = self.expression.fitted(dict(frame.items()))
        self.parts = {False: [self.whole]}

    def columns(self, frame: pd.DataFrame, is_reduced: bool) -> sparse.csr_array:
        """Give the column."""
        with np.errstate(all="ignore"):
            values = self.expression.evaluate(dict(frame.items()))
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            raise TypeError("A factor multiplies a latent with a colon, as in C(zone):thrift.")
        return sparse.csr_array(np.full(len(frame), as_floats(values))[:, None])


class Scanner:
    """Collects what the terms of one formula name. `use` says where that was written.

    Attributes
    ----------
    variables, parameters, latents
        Those of `Formula`.
    coders : dict
        The `Coder` of each expression, by its text.
    exponents : dict
        For each exponent of its terms, a scanner of its own and the terms that this found.
    """

    def __init__(self, use: str, latents: Collection[str], starts: Mapping[str, float]) -> None:
        self._use, self._known, self._starts = use, latents, starts
        self.variables: dict[str, bool] = {}
        self.parameters: dict[str, float] = {}
        self.latents: list[str] = []
        self.coders: dict[str, Coder] = {}
        self.exponents: dict[ExponentTerms, tuple[Scanner, list[Written]]] = {}

    def scan(self, term: ParsedTerm, is_in_group: bool = False) -> list[Written]:
        """Describe a term, with the number that multiplies it. Only an offset() gives several."""
        parts, forms, multiplier, summands = [], [], 1.0, list[Summand]()
        for parsed in term.factors:
            if parsed.eval_method.value == "literal":
                multiplier *= float(parsed.expr)
                continue
            expression, where = (
                expression_of(parsed, self._use),
                f"{show(parsed.expr)} in {self._use}",
            )
            check_expression(expression, self._starts, where)
            if expression.names.isdisjoint(self._known):
                parts.append(self._part(parsed.expr, expression))
            elif is_offset(expression):
                summands = expanded(expression, self._known, where)
                parts.append(Part(parsed.expr, is_offset=True))
            else:
                only, *others = expanded(expression, self._known, where)
                if others:
                    raise SpecificationError(
                        f"{where} is a sum with latents, and a term gives one coefficient to one "
                        'product. Write each as a term, as in "time + time:safety", or name the '
                        'coefficients in parameters=, as in "offset((b + c * safety) * time)".'
                    )
                parts.append(self._of_summand(parsed.expr, only))
                forms.append(only.exponent)
        check_term(str(term), parts, is_in_group, self._use)
        if not summands:
            return [(self._term(str(term), parts, form_sum(forms)), multiplier)]
        written = []
        for k, summand in enumerate(summands, 1):
            text = parts[0].text + f"[{k}]" * (len(summands) > 1)
            part = self._of_summand(text, summand, True)
            written.append((self._term(str(term), [part], summand.exponent), multiplier))
        return written

    def _described(self, text: str, expression: Expression) -> Part:
        """Note the columns and the parameters of an expression without latents."""
        columns = {k: x for k, x in columns_in(expression).items() if k not in self._starts}
        own = {k: x for k, x in self._starts.items() if k in expression.names}
        self.parameters |= own
        for name, as_factor in columns.items():
            self.variables[name] = as_factor and self.variables.get(name, True)
        factor = next(iter(columns)) if list(columns.values()) == [True] else None
        return Part(text, frozenset(columns), factor=factor, parameters=frozenset(own))

    def _part(self, text: str, expression: Expression) -> Part:
        """Describe an expression without latents, and make its coder."""
        part = self._described(text, expression)
        part = replace(part, is_spline=is_spline(expression), is_offset=is_offset(expression))
        if part.parameters or part.is_offset:
            coder: Coder = ParametricCoder(expression, part, self._starts)
        else:
            coder = (SplineCoder if part.is_spline else Coder)(expression, part)
        self.coders.setdefault(text, coder)
        return part

    def _of_summand(self, text: str, summand: Summand, is_added: bool = False) -> Part:
        """Describe a summand but for its exponent, and make its coder. An offset `is_added`."""
        factor = summand.factor
        if factor is not ONE:
            # This refuses a function that makes several columns.
            where = f"{show(text)} in {self._use}"
            check_expression(Call("offset", (factor,), {}), self._starts, where)
        part = replace(self._described(text, factor), latents=summand.latents, is_offset=is_added)
        if part.parameters or (is_added and summand.is_plain):
            self.coders.setdefault(text, ParametricCoder(factor, part, self._starts))
        else:
            self.coders.setdefault(text, FactorCoder(factor, part))
        return part

    def _term(self, text: str, parts: list[Part], form: LinearForm) -> Term:
        """Make a term of some parts, times the exponential of a linear form if that has terms."""
        latents = tuple(name for part in parts for name in part.latents)
        variables = frozenset(name for part in parts for name in part.variables)
        self.latents[:] = dict.fromkeys([*self.latents, *latents, *form])
        exponent = self._exponent(form) if form else None
        return Term(text, latents, variables, parts=tuple(parts), exponent=exponent)

    def _exponent(self, form: LinearForm) -> ExponentTerms:
        """Scan a linear form. A bare parameter is its term's coefficient, and any other is 1."""
        own, labels = Scanner(self._use, self._known, self._starts), list[str | None]()
        written: list[Written] = []
        for latent, factor in sorted(form.items()):
            self._described(latent, factor)
            label = (
                factor.name if isinstance(factor, Name) and factor.name in self._starts else None
            )
            text = f"{latent} in the exponent"
            part = own._of_summand(text, Summand(ONE if label else factor, (latent,), {}))
            written.append((own._term(text, [part], {}), 1.0))
            labels.append(label)
        found = ExponentTerms(form_key(form), tuple(x for x, _ in written), tuple(labels))
        self.exponents.setdefault(found, (own, written))
        return found
