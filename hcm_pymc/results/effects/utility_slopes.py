"""Differentiate the design matrix of an outcome in what the analyst names: a variable or a term.

==========================  ======================================================================
The name                    Each column of the matrix becomes
==========================  ======================================================================
a numeric variable          its derivative in the variable
a 0/1 variable              its change from 0 to 1
the term of a level         its change from the factor's base to that level, so interactions count
any other term              1 if it is that term, and otherwise 0
==========================  ======================================================================

Each alternative's row has the slope in its own attribute. Offsets are differentiated alike, and
have no slope in a term. A variable may also move a coefficient, through the mean of a random one
or through an exponent. That part of the slope is a difference of two utilities.
`MarginalUtilities` evaluates the results.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.design.changes import Change
from hcm_pymc.design.design import Design, Designer
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.spelling import respelled
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.inputs import set_to
from hcm_pymc.design.new_levels import aligned
from hcm_pymc.design.offsets import Offset
from hcm_pymc.design.tables.table import Data
from hcm_pymc.design.variables import Variable, columns_of, entries_of
from hcm_pymc.errors import SpecificationError, listing, show, suggest

# Half the width of a central difference in a variable that moves a coefficient, in its own sds.
_STEP = 1e-5


class Difference(NamedTuple):
    """The index of `first` less that of `second`, times a weight for each alternative."""

    weights: Array
    first: Equation
    second: Equation


@dataclass(frozen=True)
class Named:
    """A numeric variable or a term of an outcome.

    Attributes
    ----------
    equation : Equation
        The data of the outcome.
    variables : list of Variable
        The variable, or those that the term is computed from.
    term : int or None
        The position of the term, or None for a variable.
    """

    equation: Equation
    variables: list[Variable]
    term: int | None

    @classmethod
    def find(
        cls, designer: Designer, data: Data, design: Design, outcome: str, name: str
    ) -> "Named":
        """Look a name up. A term may go by its name, by its coefficient's label or by an alias."""
        equation, known = design.equations[outcome], columns_of(designer)
        if known.get(name) is False:
            return cls(equation, [Variable(designer, data, outcome, name, design)], None)
        terms, labels = equation.index.terms, outcome_model(equation).coefficients
        name = respelled(name, {*labels}.union(*(x.aliases for x in terms)))
        found = [k for k, x in enumerate(terms) if name in (x.name, labels[k])]
        found = found or [k for k, x in enumerate(terms) if name in x.aliases]
        if len(found) != 1:
            valid = [*(x for x in known if not known[x]), *(x.name for x in terms)]
            advice = f"Name one of {listing(terms[k].name for k in found)}."
            raise SpecificationError(
                f"{show(name)} is no numeric variable and no term of {show(outcome)}. "
                + (advice if found else suggest(name, valid))
            )
        responses = {x for reader in designer.readers.values() for x in reader.spec.columns}
        own = sorted(terms[found[0]].variables - responses)
        return cls(equation, [Variable(designer, data, outcome, x, design) for x in own], found[0])

    @property
    def is_absent(self) -> Flags:
        """Flag the (width,) alternatives that lack the attribute, or have a placeholder for it."""
        equation, names = self.equation, {x.name for x in self.variables}
        absent = [equation.levels[j] for j, name in equation.index.absent if name in names]
        return _flags(equation, absent + [x.label for y in self.variables for x in y.placeholders])

    @property
    def steps(self) -> list[str]:
        """The expressions whose jumps the slopes leave out."""
        if self.term is not None or self.variables[0].is_dummy:
            return []
        indices = (self.equation.index, *_of_coefficients(self.equation))
        return self.variables[0].steps(x for index in indices for x in index.inputs)

    @property
    def _compared(self) -> tuple[Hashable, Hashable] | None:
        """The two values of the variable that a dummy or the term of a level compares."""
        if self.term is None:
            return (0.0, 1.0) if self.variables[0].is_dummy else None
        index = self.equation.index
        part, *others = index.terms[self.term].parts or [None]
        if not (part and part.factor and part.contrast == "T" and self.variables) or others:
            return None
        own = (x.formula for x in index.inputs if x.formula.has_dummy(part.text))
        return next(((x.base_of(part.text), part.level) for x in own), None)

    @cached_property
    def slopes(self) -> Index:
        """The derivatives of the design matrix and of the offsets."""
        index = self.equation.index
        if self.term is not None:
            return self._slopes_in_term(index.terms[self.term])
        variable = self.variables[0]
        if self._compared:
            return _difference(index, variable, *self._compared)
        return variable.change(variable.parts, np.ones_like).slopes_of(index)

    def through_coefficients(self) -> Iterator[Difference]:
        """Yield what is added to `slopes` because the variable moves some coefficients."""
        equation, compared = self.equation, self._compared
        if self.term is not None and not compared:
            return
        variable = self.variables[0]
        for part in variable.parts:
            change = partial(variable.change, [part])
            if not any(map(change(np.ones_like).reaches, _of_coefficients(equation))):
                continue
            is_attribute = part.label != variable.name
            weights = np.ones(equation.index.width)
            weights *= _flags(equation, [part.label]) if is_attribute else 1.0
            if compared:
                for sign, value in zip((-1.0, 1.0), compared, strict=True):
                    own = change(set_to(value))
                    columns = replace(equation, index=own.of_index(equation.index))
                    yield Difference(sign * weights, _with_coefficients(columns, own), columns)
            else:
                step = _STEP * (variable.values.std() or np.abs(variable.values).max() or 1.0)
                ends = (change(set_to(x), is_linear=True) for x in (step, -step))
                yield Difference(
                    weights / (2 * step), *(_with_coefficients(equation, x) for x in ends)
                )

    def _slopes_in_term(self, term: Term) -> Index:
        """Differentiate in a term, for the alternatives that have it."""
        equation, index = self.equation, self.equation.index
        size, part = index.matrix.shape[0], term.parts[0] if len(term.parts) == 1 else None
        own = [x for x in index.inputs if part and x.formula.has_dummy(part.text)]
        slopes = replace(index, offsets=(), varying=())
        if self._compared:
            slopes = _difference(index, self.variables[0], *self._compared)
        elif part and own:
            matrix = sum(x.placed(x.slopes_in_part(part), index.matrix.shape) for x in own)
            varying = tuple(y for x in own for y in x.varying_slopes_in_part(part, size))
            slopes = replace(slopes, matrix=matrix, varying=varying)
        else:
            places = np.arange(size), np.full(size, self.term)
            matrix = sparse.csr_array((np.ones(size), places), index.matrix.shape)
            slopes = replace(slopes, matrix=matrix)
        has_term = index.matrix[:, [self.term]].toarray().reshape(-1, index.width).any(axis=0)
        if not has_term.any():  # it is 0 throughout these data
            has_term = (
                ~has_term if term.alternative is None else _flags(equation, [term.alternative])
            )
        # A position in the flattened (observations, width) flags is a row of the design matrix.
        kept = 1.0 * (equation.available & has_term & ~self.is_absent).ravel()
        return _scaled(slopes, kept)

    def values(self, index: Index, parameters: Mapping[str, float]) -> Array:
        """Give its (observations, width) values in the outcome's design matrix for some data."""
        if self.term is not None:
            matrix = aligned(self.equation.index, index.at(parameters))[1].matrix
            return np.asarray(matrix[:, [self.term]].toarray().reshape(-1, index.width))
        values, variable = np.zeros(index.matrix.shape[0]), self.variables[0]
        for inputs in index.inputs:
            for name, flags in entries_of(variable.parts + variable.placeholders, inputs).items():
                values[inputs.rows[flags]] = inputs.values[name][flags]
        return values.reshape(-1, index.width)

    def has_other_changes(self, changed: Index, parameters: Mapping[str, float]) -> Flags:
        """Flag the (observations, width) rows in which `changed` differs, apart from in this.

        They differ in a term that does not depend on it, or in another variable of an offset.
        """
        index = self.equation.index
        parts = [part for x in self.variables for part in x.parts]
        names = {name for inputs in index.inputs for name in entries_of(parts, inputs)}
        others = [
            k for k, x in enumerate(index.terms) if k != self.term and not names & x.variables
        ]
        in_offsets = {x for own in index.offsets for x in own.function.variables} - names
        differs = [_by_row(index, x) != _by_row(changed, x) for x in in_offsets]
        index, changed = aligned(index.at(parameters), changed.at(parameters))
        differs.append(abs(changed.matrix - index.matrix)[:, others].sum(axis=1) > 0)
        return np.asarray(np.any(differs, axis=0).reshape(-1, index.width))


def _by_row(index: Index, name: str) -> NDArray[np.object_]:
    """Give a variable's number or level in each row of an index, or None where nothing reads it."""
    values = np.full(index.matrix.shape[0], None)
    for inputs in (x for x in index.inputs if name in x.values):
        values[inputs.rows] = inputs.values[name].to_numpy(object)
    return values


def _flags(equation: Equation, alternatives: Sequence[Hashable]) -> Flags:
    """Flag some alternatives, by name, among the (width,) indices of an outcome."""
    names = equation.levels if equation.index.width > 1 else [None]
    return np.array([name in alternatives for name in names])


def _difference(index: Index, variable: Variable, low: Hashable, high: Hashable) -> Index:
    """Give an index with a variable at one value for everybody, less that at another."""
    at_low, at_high = (
        variable.change(variable.parts, set_to(x)).of_index(index) for x in (low, high)
    )
    names = {name for inputs in index.inputs for name in entries_of(variable.parts, inputs)}
    at_low = _scaled(at_low, -np.ones(index.matrix.shape[0]))

    def moving(offsets: tuple[Offset, ...]) -> tuple[Offset, ...]:
        return tuple(x for x in offsets if not names.isdisjoint(x.function.variables))

    terms = {k for k, x in enumerate(index.terms) if not names.isdisjoint(x.variables)}
    return replace(
        index,
        matrix=sparse.csr_array(at_high.matrix + at_low.matrix),
        offsets=moving(at_high.offsets + at_low.offsets),
        varying=tuple(x for x in at_high.varying + at_low.varying if x.term in terms),
    )


def _scaled(index: Index, factors: Array) -> Index:
    """Multiply each row of an index by its factor."""
    return replace(
        index,
        matrix=sparse.csr_array(sparse.diags_array(factors) @ index.matrix),
        offsets=tuple(x.scaled(factors) for x in index.offsets),
        varying=tuple(x.scaled(factors) for x in index.varying),
    )


def _of_coefficients(equation: Equation) -> list[Index]:
    """List the predictors that move an outcome's coefficients: exponents, and tastes' means."""
    means = (x.mean for x in equation.tastes if x.mean)
    return [*(x.index for x in equation.index.exponents), *means]


def _with_coefficients(equation: Equation, change: Change) -> Equation:
    """Change the predictors of an outcome's coefficients, and nothing else."""
    own = _of_coefficients(equation)
    return equation.with_indices(lambda x: change.of_index(x) if any(x is y for y in own) else x)
