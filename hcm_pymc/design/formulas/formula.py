"""Evaluate a formula on columns as a design matrix, and differentiate that matrix.

A formula may name latents as well as columns. A latent has no values in the data, so it is
evaluated as 1, and the `Term` of that column of the matrix records which latents multiply it. The
likelihood then forms coefficient * column * latents. The readers make one `Formula` for each
formula of a model, and evaluate it on the model's data and on any new data.

In formulaic's words, a term such as ``a:np.log(b)`` is a product of factors. In this package, a
column that is read as a factor is a categorical one, as in R.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
from formulaic.parser.types import Term as ParsedTerm
from scipy import sparse

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.design.formulas.coding import Coder, Product, full_rank, interaction
from hcm_pymc.design.formulas.expression import Direction, Name
from hcm_pymc.design.formulas.groups import Group, GroupTerm, without_groups
from hcm_pymc.design.formulas.parsing import (
    columns_in,
    expression_of,
    multiplied_names,
    parse_formula,
)
from hcm_pymc.design.formulas.pooled import ALTERNATIVE, Varying, columns_of, varying_columns
from hcm_pymc.design.formulas.splines import SplineCoder, is_spline, with_lines
from hcm_pymc.design.formulas.terms import Effect, Part, Term
from hcm_pymc.design.offsets import RowFunction
from hcm_pymc.design.tables.table import Column, Table
from hcm_pymc.design.tables.text import spellings
from hcm_pymc.errors import DataError, SpecificationError, listing, show

MOST_LEVELS = 500
# Each parameter costs a gradient in the Hessian at the mode, and a column in the matrix of scores.
MOST_PARAMETERS = 2_000
# Random effects are counted apart from those.
MOST_EFFECTS = 10_000


class Formula:
    """The right-hand side of a formula. Its first evaluation fixes the coding for all later data.

    The coding is the levels of each factor, what transforms such as ``center`` have learnt, and the
    value of each statistic such as ``x.mean()``.

    Attributes
    ----------
    use : str
        Where the analyst wrote it, for messages: 'the formula of "q1"'.
    variables : dict
        Each column that it names -> whether that is always inside C(), which makes it a factor.
    latents : list of str
        The latents that it names.
    functions : list of RowFunction
        The functions that it names, which are offsets. Their variables are among `variables`.
    terms : list of Term
        The columns of its design matrix, without a constant. Empty until the first evaluation.
        The effects of groups come last.
    groups : dict
        The columns that make each group of a term ``(... | group)`` -> its levels.
    """

    def __init__(
        self,
        text: str | None,
        use: str,
        latents: Collection[str],
        functions: Mapping[str, RowFunction] | None = None,
    ) -> None:
        self.use = use
        self.variables: dict[str, bool] = {}
        self.latents: list[str] = []
        self.functions: list[RowFunction] = []
        self.terms: list[Term] = []
        self._levels: dict[str, pd.Index | None] = {}  # by column, in the first data
        self._coders: dict[str, Coder] = {}  # by the text of their expression
        self._is_evaluated = False
        text, by_group = without_groups(text or "1", use)
        parsed = with_lines([x for x in parse_formula(text, use) if x != "1"], use)
        # Each term of the formula but the constant, with its expressions as its parts, and the
        # number that it is multiplied by, as in "2:cost".
        self._written = [
            self._scan(x, latents) for x in parsed if not self._takes_function(x, functions or {})
        ]
        self._by_group = [(x, self._scan_varying(x, latents, functions or {})) for x in by_group]
        self.groups = {x.columns: Group(x.columns, use) for x in by_group}
        self._in_matrix = set(self.variables)  # the others are groups, or read by functions alone
        self.variables |= {name: False for x in self.functions for name in x.variables}
        self.variables |= {x: self.variables.get(x, True) for own in self.groups for x in own}
        # The products of expressions whose columns make the matrix, each with that number.
        self._products: list[tuple[Product, float]] = []
        self._plain: list[Term] = []  # their columns
        self._varying: list[Varying] = []
        # The alternatives that each get the constant of a group, and the variables of such groups.
        self._alternatives: Sequence[Hashable] = ()
        self._of_task: Collection[str] = ()

    def _scan_varying(
        self, term: GroupTerm, latents: Collection[str], functions: Collection[str]
    ) -> list[tuple[Term, float]]:
        """Scan the terms on the left of a bar, and refuse what cannot vary or be a group."""
        written = [self._scan(x, latents) for x in term.varying]
        wrong = [x for x in term.columns if x in latents or x in functions]
        for part in (part for x, _ in written for part in x.parts):
            wrong += [part.text] * (part.is_spline or not part.variables.isdisjoint(functions))
        if wrong:
            raise SpecificationError(
                f"{listing(wrong)} cannot stand there in (... | {':'.join(term.columns)}) of "
                f"{self.use}. A group is a column, and columns or latents vary between its levels. "
                'For a curve in each level, write "s(x):group".'
            )
        return written

    @property
    def has_effects(self) -> bool:
        """Whether it has a group or a penalised spline."""
        return bool(self.groups) or any(x.whole.is_spline for x in self._coders.values())

    def refuse_effects(self) -> None:
        """Refuse groups and penalised splines, in a formula that is no index of its own."""
        if self.has_effects:
            raise SpecificationError(
                f"(... | group) and s() cannot stand in {self.use}. Put them in a utility, the "
                "formula of an outcome, the causes of a latent, or membership. Here, use C(group) "
                "or bs(x, df=4)."
            )

    def split_constants(self, alternatives: Sequence[Hashable], of_task: Collection[str]) -> None:
        """Give each alternative its own constant in each group made of variables `of_task`.

        An effect that is the same for all alternatives of a task would cancel. Call this before the
        first evaluation, and from then on pass the variable `ALTERNATIVE` if `needs_alternative`.
        """
        if any(x.has_constant and set(x.columns) <= set(of_task) for x, _ in self._by_group):
            self._alternatives, self._of_task = alternatives, of_task
            self._coders[ALTERNATIVE] = Coder(Name(ALTERNATIVE), Part(ALTERNATIVE))

    @property
    def needs_alternative(self) -> bool:
        """Whether its columns depend on the alternative of each row."""
        return bool(self._alternatives)

    def covering(self, columns: Mapping[str, Column]) -> "Formula":
        """Give a copy that has terms for the new levels of groups in some data, or else itself."""
        groups = {k: x if self.is_new else x.covering(columns) for k, x in self.groups.items()}
        if groups == self.groups:
            return self
        other = copy.copy(self)
        other.groups = groups
        other._list_terms()
        return other

    def only_effects(self) -> "Formula":
        """Give a copy of an evaluated formula that has only the columns of random effects."""
        other = copy.copy(self)
        other.functions = []
        other._products = [
            x for x in self._products if any(self._coders[text].whole.is_spline for text in x[0])
        ]
        other._plain = [x for x in self._plain if x.effect]
        other._list_terms()
        return other

    def _list_terms(self) -> None:
        """List the terms without groups, and then those of each level."""
        by_level = (x.for_levels(self.groups[x.group].effects(x.correlated)) for x in self._varying)
        self.terms = [*self._plain, *(term for own in by_level for term in own)]

    def _takes_function(self, term: ParsedTerm, functions: Mapping[str, RowFunction]) -> bool:
        """Add a term to `functions` if it is the name of one, which may stand nowhere else."""
        factors = [x for x in term.factors if x.eval_method.value != "literal" and functions]
        for factor in factors:
            if factor.expr in functions and len(term.factors) == 1:
                self.functions.append(functions[factor.expr])
                return True
            called = factor.expr.partition("(")[0]
            for name in (
                [called] if called in functions else columns_in(expression_of(factor, self.use))
            ):
                if name in functions:
                    raise SpecificationError(
                        f"{show(str(term))} in {self.use} has {show(name)} of terms=, which can "
                        f'only be added by its bare name, as in "cost + {name}". Do the rest '
                        "inside its function, which can read any column as data[name]."
                    )
        return False

    def refuse_functions(self) -> None:
        """Refuse a function of ``terms=``, in a formula that is no index of its own."""
        if names := [x.name for x in self.functions]:
            raise SpecificationError(
                f"{listing(names)} of terms= cannot stand in {self.use}. Put it in a utility, the "
                "formula of an outcome, the causes of a latent, or membership."
            )

    def _scan(self, term: ParsedTerm, latents: Collection[str]) -> tuple[Term, float]:
        """Add a term's names to `latents` and `variables`, and describe it for `_written`."""
        parts, multiplier = [], 1.0
        for parsed in term.factors:
            if parsed.eval_method.value == "literal":
                multiplier *= float(parsed.expr)
                continue
            expression = expression_of(parsed, self.use)
            if (names := multiplied_names(parsed)) and set(names) <= set(latents):
                part = Part(parsed.expr, latents=tuple(names))
            else:
                columns = columns_in(expression)
                factor = next(iter(columns)) if list(columns.values()) == [True] else None
                part = Part(parsed.expr, frozenset(columns), factor=factor)
                part = replace(part, is_spline=is_spline(expression))
                for name, as_factor in columns.items():
                    self.variables[name] = as_factor and self.variables.get(name, True)
            coder = (SplineCoder if part.is_spline else Coder)(expression, part)
            self._coders.setdefault(part.text, coder)
            parts.append(part)
        found = tuple(name for part in parts for name in part.latents)
        variables = frozenset(name for part in parts for name in part.variables)
        if any(name in latents for name in variables):
            raise SpecificationError(
                f"{show(str(term))} in {self.use} is a function of a latent. A latent may stand "
                'alone, multiply columns or latents ("time:safety"), or have a whole power '
                '("I(safety**2)").'
            )
        self.latents = list(dict.fromkeys([*self.latents, *found]))
        return Term(str(term), found, variables, parts=tuple(parts)), multiplier

    def sparse_matrix(self, columns: Mapping[str, Column], rows: int) -> sparse.csr_array:
        """Make the (rows, terms) design matrix, without a constant, with 1 for each latent."""
        if self._is_empty:
            return sparse.csr_array((rows, 0))
        frame = self._frame(columns, rows)
        if self.is_new:
            self._fix_coding(frame)
        blocks = [
            multiplier * reduce(interaction, factors.values())
            for factors, multiplier in self._factors(frame)
        ]
        return _side_by_side(blocks, rows)

    def slopes(
        self, columns: Mapping[str, Column], rows: int, direction: Direction
    ) -> sparse.csr_array:
        """Differentiate `sparse_matrix` as some variables change at the speeds in `direction`."""
        frame = self._frame(columns, rows)
        moving = {
            text: coder.slopes(frame, direction)
            for text, coder in self._coders.items()
            if not coder.is_categorical and not coder.whole.variables.isdisjoint(direction)
        }
        return self._product_rule(frame, moving, lambda text, is_reduced: moving[text])

    def slopes_in_part(
        self, columns: Mapping[str, Column], rows: int, part: Part
    ) -> sparse.csr_array:
        """Differentiate `sparse_matrix` in one column of one of its expressions."""

        def slopes(text: str, is_reduced: bool) -> sparse.csr_array:
            row = sparse.csr_array(self._coders[text].slopes_in_part(part, is_reduced)[None])
            return row[np.zeros(rows, dtype=int)]

        return self._product_rule(self._frame(columns, rows), [part.text], slopes)

    def _product_rule(
        self,
        frame: pd.DataFrame,
        moving: Collection[str],
        slopes: Callable[[str, bool], sparse.csr_array],
    ) -> sparse.csr_array:
        """Differentiate each product, given the `slopes` of the `moving` expressions' codings."""
        blocks = []
        for factors, multiplier in self._factors(frame):
            total = sparse.csr_array((len(frame), math.prod(x.shape[1] for x in factors.values())))
            for key in (key for key in factors if key[0] in moving):
                total += reduce(interaction, (factors | {key: slopes(*key)}).values())
            blocks.append(multiplier * total)
        return _side_by_side(blocks, len(frame))

    def _frame(self, columns: Mapping[str, Column], rows: int) -> pd.DataFrame:
        """Join the columns, with the levels that the factors had in the first data."""
        data = {name: self._coded_as_fitted(name, column).array for name, column in columns.items()}
        return pd.DataFrame(data, index=range(rows))

    def _factors(
        self, frame: pd.DataFrame
    ) -> Iterator[tuple[dict[tuple[str, bool], sparse.csr_array], float]]:
        """Yield the matrices that each product multiplies, and the number that multiplies it.

        A matrix goes by its expression's text and whether its coding is reduced. The dummies of a
        group come first, with an empty text.
        """
        products = [*(x for x, _ in self._products), *(x.expressions for x in self._varying)]
        needed = dict.fromkeys(x for expressions in products for x in expressions.items())
        with self._evaluating():
            coded = {(text, x): self._coders[text].columns(frame, x) for text, x in needed}
        for expressions, multiplier in self._products:
            yield {x: coded[x] for x in expressions.items()}, multiplier
        dummies = {k: x.dummies({name: frame[name] for name in k}) for k, x in self.groups.items()}
        for own in self._varying:
            factors = {x: coded[x] for x in own.expressions.items()}
            yield {("", False): dummies[own.group]} | factors, own.multiplier

    def coder(self, text: str) -> Coder:
        """Give the coder of one of its expressions, which has the fitted tree."""
        return self._coders[text]

    def multiplier(self, term: Term) -> float:
        """Give the number that a term is multiplied by, as in "2:cost"."""
        is_of_group = term.effect and term.effect.group
        written = [x for _, own in self._by_group for x in own] if is_of_group else self._written
        return next((number for x, number in written if x.text == term.text), 1.0)

    def steps(self, name: str, values: Array) -> list[str]:
        """List the expressions that jump in a variable, over the range of some of its values."""
        found = [text for text, coder in self._coders.items() if coder.jumps(name, values)]
        return found + [x.name for x in self.functions if x.jumps(name, values)]

    def has_dummy(self, text: str) -> bool:
        """Tell whether it has an expression of this text that is categorical or a comparison."""
        coder = self._coders.get(text)
        return coder is not None and (coder.is_categorical or coder.expression.is_flat)

    def base_of(self, text: str) -> Hashable:
        """Give the base level of a categorical expression."""
        return next(part.level for part in self._coders[text].parts[False] if part.is_base)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Turn whatever goes wrong in the analyst's expressions into a `DataError`."""
        try:
            yield
        except Exception as error:
            raise DataError(
                f"Could not evaluate {self.use}: {error} If that is not a slip, compute the term "
                "as a column of the table."
            ) from error

    def _fix_coding(self, frame: pd.DataFrame) -> None:
        """Learn the coding from the first data, and list the terms that it makes."""
        with self._evaluating():
            for coder in self._coders.values():
                coder.learn(frame)
        categorical = {text for text, coder in self._coders.items() if coder.is_categorical}
        texts = ([part.text for part in term.parts] for term, _ in self._written)
        terms: list[Term] = []
        products: list[tuple[Product, float]] = []
        for (term, multiplier), own in zip(
            self._written, full_rank(texts, categorical), strict=True
        ):
            # For each of the term's products, the columns of each of its expressions.
            parts = [[self._coders[text].parts[x] for text, x in each.items()] for each in own]
            self._check_size(term, sum(math.prod(map(len, each)) for each in parts), len(terms))
            term = replace(term, effect=Effect()) if any(x.is_spline for x in term.parts) else term
            terms += [x for each in own for x in columns_of(term, each, self._coders)]
            products += [(each, multiplier) for each in own]
        self._plain, self._products = terms, products
        self._fix_groups(frame)
        self._list_terms()
        self._is_evaluated = True

    def _fix_groups(self, frame: pd.DataFrame) -> None:
        """Learn the levels of the groups, and code what varies between them."""
        for columns, group in self.groups.items():
            group.learn({name: frame[name] for name in columns})
        self._varying = []
        for k, (term, written) in enumerate(self._by_group):
            key = f"{k} in {self.use}" * term.is_correlated
            alternatives = self._alternatives if set(term.columns) <= set(self._of_task) else ()
            self._varying += varying_columns(
                written, term.has_constant, term.columns, key, self._coders, alternatives
            )
        pools = Counter((term.name, x.group) for x in self._varying for term in x.terms)
        for name, columns in (pool for pool, count in pools.items() if count > 1):
            raise SpecificationError(
                f"{show(name)} varies by {show(':'.join(columns))} twice in {self.use}. Keep it in "
                'one term: "(x | group)" has a constant too, and "(0 + x | group)" has none.'
            )
        if (count := sum(len(self.groups[columns].levels) for _, columns in pools)) > MOST_EFFECTS:
            raise SpecificationError(
                f"The groups in {self.use} would have {count:,} effects, and the limit is "
                f"{MOST_EFFECTS:,}. Merge levels. For effects of persons, use person= and random=."
            )

    def _check_size(self, term: Term, columns: int, earlier: int) -> None:
        """Refuse a term that has no columns, or too many with those of the `earlier` terms."""
        if not columns:
            raise DataError(
                f"The term {show(term.text)} of {self.use} has one level only, or repeats "
                "another term, so it has no coefficient. Take it out."
            )
        if earlier + columns > MOST_PARAMETERS:
            raise SpecificationError(
                f"With the term {show(term.text)}, {self.use} would have {earlier + columns:,} "
                f"parameters, and the limit is {MOST_PARAMETERS:,}. Merge the levels of a factor, "
                "or use fewer interactions."
            )

    def _coded_as_fitted(self, name: str, column: Column) -> Column:
        """Give a factor the levels of the first data, and refuse a column that cannot match."""
        levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else None
        before = self._levels.setdefault(name, levels)
        if (before is None) != (levels is None):
            kind = "numbers" if before is None else f"the levels {listing(before)}"
            raise DataError(f"Column {show(name)} held {kind} in the fitted data. Make it so here.")
        if levels is None or before is None or name not in self._in_matrix:
            return column
        if len(levels) > MOST_LEVELS:
            raise DataError(
                f"Column {show(name)} in {self.use} is a factor of {len(levels):,} levels "
                f"({listing(levels, 3)}), and the limit is {MOST_LEVELS}. Merge levels, or make "
                'it numeric. If it holds ids, use person= and random={"Intercept": "normal"}, or '
                f'the term "(1 | {name})".'
            )
        if unseen := [level for level in levels if level not in before]:
            raise DataError(
                f"Column {show(name)} has the level {spellings(unseen)}, which has no coefficient: "
                f"the fitted data had {listing(before)}. Recode or drop those rows."
            )
        return column.cat.set_categories(before)

    @property
    def is_new(self) -> bool:
        """Whether it has terms whose coding no data have fixed yet."""
        return not self._is_empty and not self._is_evaluated

    @property
    def _is_empty(self) -> bool:
        return not (self._written or self.functions or self.groups)

    def is_factor(self, name: str) -> bool:
        """Tell whether a variable is to be read as levels, whatever its dtype."""
        return self.variables[name] or self._levels.get(name) is not None

    def levels(self, name: str) -> pd.Index | None:
        """Give the levels that a variable had in the first data, or None if it held numbers."""
        return self._levels.get(name)

    def check_finite(self, table: Table, matrix: Array | sparse.sparray, rows: Ints) -> None:
        """Refuse a term that is not finite, such as the log of zero.

        `rows` has the row of the table that each row of the evaluated `matrix` came from.
        """
        entries = sparse.coo_array(matrix)
        bad = ~np.isfinite(entries.data)
        for k in np.unique(entries.col[bad]):
            count, where = table.rows(rows[entries.row[bad & (entries.col == k)]])
            raise DataError(
                f"The term {show(self.terms[k].name)} of {self.use} is NaN or infinite in {count} "
                f"{where}. Change the term, or correct {listing(sorted(self.terms[k].variables))}."
            )


def _side_by_side(blocks: list[sparse.csr_array], rows: int) -> sparse.csr_array:
    """Join the columns of some matrices. A formula that names only functions has none."""
    return sparse.hstack(blocks, format="csr") if blocks else sparse.csr_array((rows, 0))
