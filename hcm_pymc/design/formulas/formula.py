"""Formulas, by way of formulaic, in which a latent variable is a name like any other."""

import ast
import re
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.formulas.syntax import parse_factor
from hcm_pymc.design.tables.table import Table
from hcm_pymc.design.tables.values import Column
from hcm_pymc.errors import DataError, SpecificationError, listing, show

MOST_LEVELS = 500
_NOT_COLUMNS = {"np", "contr", "int", "float", "bool", "str"}


@dataclass(frozen=True)
class Term:
    """One column of a design matrix, to be multiplied by a coefficient and by its latents.

    If the latents differ between alternatives, `of_alternative` has those of each, or None where
    the term is left out, and `latents` are the first of them.
    """

    name: str
    latents: tuple[str, ...] = ()
    variables: frozenset[str] = frozenset()
    is_constant: bool = False
    of_alternative: tuple[tuple[str, ...] | None, ...] = ()

    @property
    def aliases(self) -> set[str]:
        """Its name, and that without its alternative, without its level, or without both."""
        names = {self.name, self.name.partition("@")[0]}
        names |= {re.sub(r"\[.*?\]", "", name) for name in names}
        return names | {re.sub(r"^C\(([^,()]+).*\)", r"\1", name) for name in names}

    @property
    def products(self) -> list[tuple[str, ...]]:
        """The distinct products of latents in it."""
        return list(dict.fromkeys([self.latents, *filter(None, self.of_alternative)]))


class Formula:
    """A parsed right-hand side. Its first use fixes how it codes factors, for all later data."""

    def __init__(self, text: str | None, use: str, latents: Collection[str]) -> None:
        self.use = use
        self.variables: dict[str, bool] = {}  # column -> whether C() makes it a factor
        self.latents: list[str] = []
        self.terms: list[Term] = []
        self._parsed = _parse(text or "1", use)
        self._coding: Any = None
        self._levels: dict[str, Any] = {}
        self._of_term = {term: self._scan(term, latents) for term in self._parsed if term != "1"}

    def _scan(self, term: Any, latents: Collection[str]) -> tuple[tuple[str, ...], frozenset[str]]:
        """Note the names in a term, and return its latents and its columns."""
        found: list[str] = []
        columns: dict[str, bool] = {}
        for factor in term.factors:
            if (product := _product(factor)) and set(product) <= set(latents):
                found += product
            else:
                columns |= _names(factor, self.use)
        if any(name in latents for name in columns):
            raise SpecificationError(
                f"{show(str(term))} in {self.use} is a function of a latent. A latent may stand "
                'alone, multiply columns or latents ("time:safety"), or have a whole power '
                '("I(safety**2)").'
            )
        self.latents = list(dict.fromkeys([*self.latents, *found]))
        for name, as_factor in columns.items():
            self.variables[name] = as_factor and self.variables.get(name, True)
        return tuple(found), frozenset(columns)

    def evaluate(self, columns: Mapping[str, Column], rows: int) -> Array:
        """Make the design matrix, without a constant, with 1 in the place of each latent."""
        if not self._of_term:
            return np.empty((rows, 0))
        data = {name: self._as_before(name, column).array for name, column in columns.items()}
        frame = pd.DataFrame(data, index=range(rows)).assign(**dict.fromkeys(self.latents, 1.0))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
                # The constant stays in until now, so that a factor loses its first level.
                matrix = (self._coding or self._parsed).get_model_matrix(
                    frame, context={}, na_action="ignore", output="numpy"
                )
        except Exception as error:
            raise DataError(
                f"Could not evaluate {self.use}: {error} If that is not a slip, compute the term "
                "as a column of the table."
            ) from error
        if self._coding is None:
            self._remember(matrix.model_spec)
        return np.array(matrix, dtype=float)[:, 1:]

    def _remember(self, coding: Any) -> None:
        self._coding = coding
        for term, places in coding.term_indices.items():
            if term == "1":
                continue
            if not places:
                raise DataError(
                    f"The term {show(str(term))} of {self.use} has one level only, or repeats "
                    "another term, so it has no coefficient. Take it out."
                )
            self.terms += [Term(coding.column_names[k], *self._of_term[term]) for k in places]

    def _as_before(self, name: str, column: Column) -> Column:
        """Give a column of new data the kind and the levels that it had at first."""
        levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else None
        before = self._levels.setdefault(name, levels)
        if (before is None) != (levels is None):
            kind = "numbers" if before is None else f"the levels {listing(before)}"
            raise DataError(f"Column {show(name)} held {kind} in the fitted data. Make it so here.")
        if levels is None:
            return column
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"Column {show(name)} in {self.use} is a factor of {len(levels):,} levels "
                f"({listing(levels, 3)}), and the limit is {MOST_LEVELS}. Merge levels, or make "
                'it numeric. If it holds ids, use person= and random={"Intercept": "normal"}.'
            )
        if unseen := [level for level in levels if level not in before]:
            raise DataError(
                f"Column {show(name)} has the level {listing(unseen)}, which has no coefficient: "
                f"the fitted data had {listing(before)}. Recode or drop those rows."
            )
        return column.cat.set_categories(before)

    @property
    def is_new(self) -> bool:
        """Whether it has terms whose coding no data have fixed yet."""
        return bool(self._of_term) and self._coding is None

    def is_factor(self, name: str) -> bool:
        """Tell whether a variable is to be read as levels, whatever its dtype."""
        return self.variables[name] or self._levels.get(name) is not None

    def check_finite(self, table: Table, matrix: NDArray[Any], rows: Ints) -> None:
        """Refuse a term that is not finite, such as the log of zero. `rows` are in the table."""
        bad = ~np.isfinite(matrix)
        for k in np.flatnonzero(bad.any(axis=0)):
            count, where = table.rows(rows[bad[:, k]])
            raise DataError(
                f"The term {show(self.terms[k].name)} of {self.use} is NaN or infinite in {count} "
                f"{where}. Change the term, or correct {listing(sorted(self.terms[k].variables))}."
            )


def _parse(text: str, use: str) -> Any:
    try:
        parsed = formulaic.Formula(text)
    except Exception as error:
        raise SpecificationError(
            f"Could not read {use}, {show(text)}: {str(error).splitlines()[0]} "
            "Join terms with +, and put a name with spaces in `backticks`."
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise SpecificationError(
            f"Write {use} as one right-hand side, without ~ or |, not as {show(text)}."
        )
    if "1" not in list(parsed):
        raise SpecificationError(
            f'Take "0 +" or "- 1" out of {use}: constants are added only where they belong. '
            "To do without one, use constants=False of Choice, or fix it at 0 with fixed=."
        )
    return parsed


def _product(factor: Any) -> list[str]:
    """Give the names that a factor multiplies, if it is a name or like I(a * b ** 2)."""
    if factor.eval_method.value == "lookup":
        return [factor.expr]
    power = r"(\w+)(?:\*\*([1-9]))?"
    if not re.fullmatch(rf"I\({power}(\*{power})*\)", text := factor.expr.replace(" ", "")):
        return []
    return [name for name, times in re.findall(power, text[1:]) for _ in range(int(times or 1))]


def _names(factor: Any, use: str) -> dict[str, bool]:
    """Find the columns in a factor, and whether each is the bare argument of C()."""
    if factor.eval_method.value != "python":
        return {factor.expr: False} if factor.eval_method.value == "lookup" else {}
    # formulaic's own search misses the arguments of center() and cuts names at a dot.
    nodes, quoted = parse_factor(factor.expr, use)
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    factors = [call.args[0] for call in calls if call.args and ast.unparse(call.func) == "C"]
    return {
        quoted.get(node.id, node.id): node in factors
        for node in nodes
        if isinstance(node, ast.Name) and node not in functions and node.id not in _NOT_COLUMNS
    }
