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
have no slope in a term. `MarginalUtilities` evaluates the result.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array, Flags
from hcm_pymc.core.outcomes import outcome_model
from hcm_pymc.design.design import Design, Designer
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.formulas.terms import Term
from hcm_pymc.design.inputs import set_to
from hcm_pymc.design.new_levels import aligned
from hcm_pymc.design.offsets import Offset
from hcm_pymc.design.tables.table import Data
from hcm_pymc.design.variables import Variable, columns_of, entries_of
from hcm_pymc.errors import SpecificationError, listing, show, suggest


class Named(NamedTuple):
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
        return self.variables[0].steps(self.equation.index.inputs)

    def slopes(self) -> Index:
        """Differentiate the design matrix and the offsets."""
        index = self.equation.index
        if self.term is not None:
            return self._slopes_in_term(index.terms[self.term])
        if (variable := self.variables[0]).is_dummy:
            return _difference(index, variable, 0.0, 1.0)
        total, offsets = sparse.csr_array(index.matrix.shape), list[Offset]()
        for inputs in index.inputs:
            if entries := entries_of(variable.parts, inputs):
                total += inputs.placed(inputs.slopes(entries, np.ones_like), total.shape)
                offsets += inputs.offset_slopes(entries, np.ones_like, total.shape[0])
        return replace(index, matrix=total, offsets=tuple(offsets))

    def _slopes_in_term(self, term: Term) -> Index:
        """Differentiate in a term, for the alternatives that have it."""
        equation, index = self.equation, self.equation.index
        size, part = index.matrix.shape[0], term.parts[0] if len(term.parts) == 1 else None
        own = [x for x in index.inputs if part and x.formula.has_dummy(part.text)]
        offsets: tuple[Offset, ...] = ()
        if part and own and part.factor and part.contrast == "T" and self.variables:
            base = own[0].formula.base_of(part.text)
            difference = _difference(index, self.variables[0], base, part.level)
            slopes, offsets = difference.matrix, difference.offsets
        elif part and own:
            slopes = sum(x.placed(x.slopes_in_part(part), index.matrix.shape) for x in own)
        else:
            places = np.arange(size), np.full(size, self.term)
            slopes = sparse.csr_array((np.ones(size), places), index.matrix.shape)
        has_term = index.matrix[:, [self.term]].toarray().reshape(-1, index.width).any(axis=0)
        if not has_term.any():  # it is 0 throughout these data
            has_term = (
                ~has_term if term.alternative is None else _flags(equation, [term.alternative])
            )
        # A position in the flattened (observations, width) flags is a row of the design matrix.
        kept = 1.0 * (equation.available & has_term & ~self.is_absent).ravel()
        matrix = sparse.csr_array(sparse.diags_array(kept) @ slopes)
        return replace(index, matrix=matrix, offsets=tuple(x.scaled(kept) for x in offsets))

    def values(self, index: Index) -> Array:
        """Give its (observations, width) values in the outcome's design matrix for some data."""
        if self.term is not None:
            matrix = aligned(self.equation.index, index)[1].matrix
            return np.asarray(matrix[:, [self.term]].toarray().reshape(-1, index.width))
        values, variable = np.zeros(index.matrix.shape[0]), self.variables[0]
        for inputs in index.inputs:
            for name, flags in entries_of(variable.parts + variable.placeholders, inputs).items():
                values[inputs.rows[flags]] = inputs.values[name][flags]
        return values.reshape(-1, index.width)

    def has_other_changes(self, changed: Index) -> Flags:
        """Flag the (observations, width) rows in which `changed` differs, apart from in this.

        They differ in a term that does not depend on it, or in another variable of an offset.
        """
        index = self.equation.index
        parts = [part for x in self.variables for part in x.parts]
        names = {name for inputs in index.inputs for name in entries_of(parts, inputs)}
        others = [
            k for k, x in enumerate(index.terms) if k != self.term and not names & x.variables
        ]
        index, changed = aligned(index, changed)
        change = abs(changed.matrix - index.matrix)[:, others].sum(axis=1)
        for before, after in zip(index.offsets, changed.offsets, strict=False):
            for name in (x for x in before.function.variables if x not in names):
                change += abs(
                    after.placement @ after.data[name] - before.placement @ before.data[name]
                )
        return np.asarray(change.reshape(-1, index.width) > 0)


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
    offsets = tuple(
        offset.scaled(np.full(index.matrix.shape[0], sign))
        for sign, own in ((1.0, at_high), (-1.0, at_low))
        for offset in own.offsets
        if not names.isdisjoint(offset.function.variables)
    )
    return replace(index, matrix=sparse.csr_array(at_high.matrix - at_low.matrix), offsets=offsets)
