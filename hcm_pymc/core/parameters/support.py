"""The support of a random variable that the analyst made, as limits on one entry after another.

A constraint across entries is written as the library's own are. An entry of an increasing vector
lies above the one before it. Entries that sum to one each lie below what the others leave, and the
last is determined by them. PyMC's density of such a vector is that of its other entries.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from hcm_pymc.core.parameters.autodiff import Scalar, sqrt
from hcm_pymc.core.parameters.blocks import Derived, Values
from hcm_pymc.spec.variables import Limit, Variable


class Support:
    """Where the entries of a variable may lie.

    Parameters
    ----------
    variable : Variable
    labels : sequence of str
        The label of each entry. If the variable is a scalar, each of them has its limits.
    order : sequence of str, optional
        The order in which the labels get their values, if not the one given.

    Attributes
    ----------
    determined : dict
        For each label that the others leave no freedom, its value as a function of them.
    constants : dict
        The value of each label that is the same whatever the others are.
    depends : list of str
        The labels of other variables that the limits read.
    """

    def __init__(
        self, variable: Variable, labels: Sequence[str], order: Sequence[str] = ()
    ) -> None:
        self._variable, self.constants = variable, dict[str, float]()
        self._entry = {label: k if variable.axes else 0 for k, label in enumerate(labels)}
        limits = (*variable.lower, *variable.upper)
        self.depends = list(dict.fromkeys(x for limit in limits for x in limit or () if x))
        self.determined: dict[str, Derived] = {}
        # For each label, all those along its last axis.
        self._row: dict[str, list[str]] = {}
        if not variable.constraint:
            return
        array = np.array(order or labels, dtype=object).reshape(variable.shape)
        for axis in range(-variable.constrained_axes, 0):
            for k, row in enumerate(
                np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis]).tolist()
            ):
                self._row |= {label: list(row) for label in row}
                if variable.constraint in ("sum to zero", "sum to one"):
                    rest = partial(_remainder, float(variable.constraint == "sum to one"), row[:-1])
                    self.determined[row[-1]] = Derived(rest, list(row[:-1]))
                elif variable.constraint == "unit rows":
                    diagonal = k % len(row)
                    self.constants |= dict.fromkeys(row[diagonal + 1 :], 0.0)
                    if diagonal:
                        rest = partial(_unit_remainder, row[:diagonal])
                        self.determined[row[diagonal]] = Derived(rest, list(row[:diagonal]))
                    else:
                        self.constants[row[0]] = 1.0

    def limits(self, label: str, values: Values) -> tuple[Scalar, Scalar]:
        """Give the lower and the upper limit of a label, from the values so far; None for none."""
        k, constraint = self._entry[label], self._variable.constraint
        lower, upper = (_at(x[k], values) for x in (self._variable.lower, self._variable.upper))
        if label in self.determined or label in self.constants or not constraint:
            return lower, upper
        row = self._row[label][:: -1 if constraint == "decreasing" else 1]
        if constraint in ("increasing", "decreasing"):
            before, after = row[: row.index(label)], row[row.index(label) + 1 :]
            return (
                next((values[x] for x in reversed(before) if x in values), lower),
                next((values[x] for x in after if x in values), upper),
            )
        others = [x for x in row if x in values and x != label and x not in self.determined]
        if constraint == "sum to one":
            return lower, _remainder(1.0, others, values)
        if constraint == "unit rows":
            return -_unit_remainder(others, values), _unit_remainder(others, values)
        return lower, upper


def _at(limit: Limit, values: Values) -> Scalar:
    if limit is None:
        return None
    return sum((weight * values[x] if x else weight for x, weight in limit.items()), 0.0)


def _remainder(total: float, labels: Sequence[str], values: Mapping[str, Scalar]) -> Scalar:
    return total - sum(values[x] for x in labels)


def _unit_remainder(labels: Sequence[str], values: Mapping[str, Scalar]) -> Scalar:
    return sqrt(1.0 - sum(values[x] * values[x] for x in labels))
