"""Change a variable in every design matrix of a `Design`, without reading the data again.

A `Change` either gives some entries of the variable other values, or moves each matrix along its
derivative in them. The second is for slopes: it crosses no step and leaves no spline's range,
however near they are. `Variable` says which entries are meant. Elasticities and marginal effects
compare the predictions on two such designs.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hcm_pymc.arrays import Array
from hcm_pymc.design.design import Design
from hcm_pymc.design.equation import Equation, Index
from hcm_pymc.design.functions import offsets_of
from hcm_pymc.design.inputs import Entries, Inputs, NewValues
from hcm_pymc.design.recursive_outcomes import RecursiveSystem
from hcm_pymc.errors import DataError, counted, listing, show


def inputs_of(design: Design) -> Iterator[Inputs]:
    """Yield the inputs of all the formulas of a design."""
    units = design.class_units
    indices: list[Index | None] = [*design.latents.values()]
    for equation in (*design.equations.values(), *(units.criteria if units else ())):
        indices += [equation.index, equation.scale, equation.thresholds]
    for rule in units.rules.values() if units else ():
        indices += rule.attributes
    return (inputs for index in indices if index for inputs in index.inputs)


@dataclass(frozen=True)
class Change:
    """A change in some entries of a variable.

    Attributes
    ----------
    entries : callable
        Finds those entries among a formula's inputs.
    values : callable
        Gives their new values from the old, or if `is_linear` the amounts by which they move.
    is_linear : bool
        Whether a matrix moves by its derivative times those amounts.
    """

    entries: Callable[[Inputs], Entries]
    values: NewValues
    is_linear: bool = False

    def of_design(self, design: Design) -> Design:
        """Change the outcomes, the causes of the latents, and the criteria and rules of classes."""
        if units := design.class_units:
            priorities = {name: list(each) for name, each in units.priorities.items()}
            rules = dict(units.rules)
            # A lexicographic rule is a step, and so has no slope.
            for (name, c), rule in () if self.is_linear else units.rules.items():
                attributes = tuple(map(self.of_index, rule.attributes))
                rules[name, c] = rule._replace(attributes=attributes)
                priorities[name][c] = rules[name, c].priorities()
            criteria = list(map(self.of_equation, units.criteria))
            units = replace(units, criteria=criteria, priorities=priorities, rules=rules)
        return replace(
            design,
            latents={name: self.of_index(x) for name, x in design.latents.items()},
            equations={name: self.of_equation(x) for name, x in design.equations.items()},
            class_units=units,
            chain=design.chain and _ChangedSystem(design.chain, self),
        )

    def of_equation(self, equation: Equation) -> Equation:
        """Change the index, the scale and the cut points of an outcome."""
        return replace(
            equation,
            index=self.of_index(equation.index),
            scale=equation.scale and self.of_index(equation.scale),
            thresholds=equation.thresholds and self.of_index(equation.thresholds),
        )

    def of_index(self, index: Index) -> Index:
        """Change one index. Its inputs get the new values, so another change may follow."""
        matrix, kept, offsets = index.matrix, list(index.inputs), index.offsets
        for k, inputs in enumerate(index.inputs):
            if not (entries := self.entries(inputs)):
                continue
            if self.is_linear:
                added = inputs.slopes(entries, self.values)
                offsets += inputs.offset_slopes(entries, self.values, matrix.shape[0])
            else:  # taking the old values off first leaves the new ones exact
                matrix = matrix - inputs.placed(inputs.matrix(), matrix.shape)
                kept[k] = inputs.with_values(entries, self.values)
                added = kept[k].matrix()
            self._check_finite(inputs, entries, added)
            matrix = matrix + inputs.placed(added, matrix.shape)
        if matrix is index.matrix:
            return index
        if self.is_linear:
            return replace(index, matrix=matrix, inputs=(), offsets=offsets)
        offsets = offsets_of(kept, matrix.shape[0])
        return replace(index, matrix=matrix, inputs=tuple(kept), offsets=offsets)

    def _check_finite(self, inputs: Inputs, entries: Entries, matrix: sparse.csr_array) -> None:
        """Refuse a term that has no finite value or slope in the changed entries."""
        columns = matrix.indices[~np.isfinite(matrix.data)]
        for k in columns[:1]:
            term = f"The term {show(inputs.formula.terms[k].name)} of {inputs.formula.use}"
            where = f"in {counted(int((columns == k).sum()), 'row')}"
            raise DataError(
                f"{term} has no finite slope in {listing(entries)} {where}, as a root has none at "
                '0. Use fit.elasticities, kind="count" or fit.scenario.'
                if self.is_linear
                else f"{term} is NaN or infinite {where} at the values of {listing(entries)} that "
                "this effect compares. Use another kind=, or fit.scenario."
            )


class _ChangedSystem(RecursiveSystem):
    """A recursive system whose outcomes keep a change, whatever the answers to their causes."""

    def __init__(self, system: RecursiveSystem, change: Change) -> None:
        self._system, self._change, self.causes = system, change, system.causes

    def read(self, name: str, answers: Mapping[str, Array], answered: bool) -> Equation:
        """Read an outcome as the unchanged system does, and change it."""
        return self._change.of_equation(self._system.read(name, answers, answered))
