"""A random variable that the analyst made, described as plain data.

It is a PyMC variable of a function in ``terms=``, or a hyperparameter of a prior. The record says
how its entries are labelled and where they may lie. It holds no code, so a saved fit can show the
variable's draws without PyMC.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import TypeAlias

# A limit of one entry, as a weight for each label that it depends on. The key "" has the constant,
# so {"": 1.0, "a": 2.0} is 1 + 2 a. None is no limit.
Limit: TypeAlias = Mapping[str, float] | None


@dataclass(frozen=True)
class Variable:
    """The labels, the support and the typical values of one random variable.

    Attributes
    ----------
    name : str
    axes : mapping
        The coordinates along each dimension, by its name. It is empty for a scalar.
    described : str
        Its prior, for the table of parameters.
    start, scale : tuple of float
        The initial value and the typical size of each entry. Entries are in row-major order.
    lower, upper : tuple of Limit
        The limits of each entry.
    is_effect : bool
        Whether its entries are random effects, whose prior is part of the model.
    constraint : str
        What binds the entries along the last axis: "increasing", "decreasing", "sum to one",
        "sum to zero" or "unit rows" (the Cholesky factor of a correlation matrix). "" is nothing.
    constrained_axes : int
        The number of last axes along each of which the entries sum to zero.
    """

    name: str
    axes: Mapping[str, tuple[str | int | float, ...]]
    described: str
    start: tuple[float, ...]
    scale: tuple[float, ...]
    lower: tuple[Limit, ...]
    upper: tuple[Limit, ...]
    is_effect: bool = False
    constraint: str = ""
    constrained_axes: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(len, self.axes.values()))

    @property
    def labels(self) -> list[str]:
        """The label of each entry, such as ``"length"`` or ``"z[north]"``."""
        return entry_labels(self.name, self.axes)


def entry_labels(name: str, axes: Mapping[str, tuple[str | int | float, ...]]) -> list[str]:
    """Label the entries of a variable by their coordinates, in row-major order."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, coords))}]" for coords in product(*axes.values())]


def hyperparameter_name(owner: str, argument: str) -> str:
    """Name the random argument of a prior, such as ``"mode_coef_sigma"``.

    A label such as ``"y_coef[I(a / b)]"`` loses its slash, which xarray forbids in a name.
    """
    return f"{owner}_{argument}".replace("/", "over")


def typical_size(start: float, spread: float) -> float:
    """Give the unit of a search's steps from a prior's spread, which a vague prior overstates."""
    largest = max(1.0, abs(start))
    return spread if 0 < spread < largest else largest
