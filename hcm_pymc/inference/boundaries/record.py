"""The record of a boundary that a fit ends on, and that of a way to reach one."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hcm_pymc.arrays import Array


class Boundary(NamedTuple):
    """A boundary of the parameter space on which a maximum lies.

    Attributes
    ----------
    kind : str
        One of "singular covariance", "variance", "skew", "response probability", "dispersion" and
        "bound".
    labels : tuple of str
        The parameters that it concerns.
    message : str
        What is on the boundary, what that means and what to do.
    """

    kind: str
    labels: tuple[str, ...]
    message: str


class Wording(NamedTuple):
    """The kind of a `Boundary`, and its message, in which ``{}`` stands for the subjects."""

    kind: str
    template: str


@dataclass(frozen=True)
class Limit:
    """A path from an unconstrained point to a boundary that it may be near.

    Attributes
    ----------
    wording, subject, labels
        What to say if the maximum is there. Limits with one wording make one `Boundary`.
    held : sequence of int
        The entries of the point that keep it on the boundary as long as they do not change.
    path : callable
        ``path(point, t)`` is the point whose distance from the boundary is exp(-t) times as large.
        The distance is one in which the log-density has a slope, such as a variance.
    depth : float
        Roughly minus the log of that distance, which is 0 for a typical value.
    probe : float
        The depth that stands for the boundary itself.
    margin : float
        How much deeper the point is held than where the log-density has visibly fallen.
    dependents : collection of str
        The parameters that may cease to matter on the boundary.
    infinite : collection of str
        The parameters that are infinite there.
    growing : sequence of int
        The entries of the point that grow like exp(depth / 2) along the path.
    """

    wording: Wording
    subject: str
    labels: Sequence[str]
    held: Sequence[int]
    path: Callable[[Array, float], Array]
    depth: float
    probe: float = 20.0
    margin: float = 16.0
    dependents: Collection[str] = ()
    infinite: Collection[str] = ()
    growing: Sequence[int] = ()


def shifted(positions: Sequence[int], rate: float, point: Array, t: float) -> Array:
    """Add ``rate * t`` to some entries of a point, as the `path` of many a limit."""
    moved = point.copy()
    moved[list(positions)] += rate * t
    return moved
