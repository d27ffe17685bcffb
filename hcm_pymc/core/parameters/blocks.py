"""Blocks of parameters. Each is one variable of the PyMC model, with its own kind of constraint."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from scipy.special import ndtri

from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.spec.prior import Prior

Values: TypeAlias = Mapping[str, Scalar]


class Derived(NamedTuple):
    """A function of the parameters of earlier blocks, and their labels."""

    of: Callable[[Values], Scalar]
    labels: Sequence[str]


# A sum of products of parameters: [(2.0, ("a", "b")), (1.0, ())] is 2 a b + 1.
Polynomial: TypeAlias = list[tuple[float, tuple[str | Derived, ...]]]

# The sd of a default normal prior, as the effect of one sd of a predictor on an outcome.
PRIOR_WIDTH = 2.5


@dataclass(frozen=True)
class Parameter:
    """One labelled number.

    Attributes
    ----------
    prior : Prior
        The default prior, which is on ``(value - shift) / stretch`` of the parameter's `Room`.
    described : str
        How the table of parameters words that prior; ``{}`` stands for it.
    scale : float
        A typical size, in which the optimiser measures the parameter.
    latents : tuple of str
        The latents whose reflection changes its sign. A random taste goes by the label of its sd.
    centre : Polynomial
        The value at which its equation has its usual level, given the other parameters.
    other_latents : tuple
        The other products of latents that it multiplies, in other alternatives.
    gain : Derived, optional
        Its ratio to the same coefficient of latents whose errors have variance 1.
    follows : bool
        Whether its centre reads slopes that may come later in its block.
    """

    label: str
    role: str
    prior: Prior
    described: str = "{}"
    scale: float = 1.0
    latents: tuple[str, ...] = ()
    centre: Polynomial = field(default_factory=list)
    other_latents: tuple[tuple[str, ...], ...] = ()
    gain: Derived | None = None
    follows: bool = False

    @property
    def depends(self) -> list[str]:
        """The labels that its centre and its gain read."""
        factors = [x for _, factors in self.centre for x in factors] + [self.gain or ""]
        return [y for x in factors if x for y in ([x] if isinstance(x, str) else x.labels)]


class Room(NamedTuple):
    """Where a parameter may lie, given those placed before it. None is no bound."""

    lower: Scalar = None
    upper: Scalar = None
    shift: Scalar = 0.0
    stretch: Scalar = 1.0
    gain: Scalar = None


class Block:
    """Unconstrained coefficients; subclasses constrain them. A scalar has no `coords`."""

    # The labels of earlier blocks that `room` reads, beside those in centres.
    depends: Sequence[str] = ()
    # Further names that stand for several of its labels.
    families: Mapping[str, list[str]] = {}

    def __init__(
        self, variable: str, coords: Sequence[object] | None, parameters: list[Parameter]
    ) -> None:
        self.variable, self.coords, self.parameters = variable, coords, parameters
        self.labels = [parameter.label for parameter in parameters]

    @property
    def dim(self) -> str:
        """The name of the variable's dimension."""
        return f"{self.variable}_dim"

    @property
    def order(self) -> list[int]:
        """The order of placing: what has a centre follows the slopes, and constants come last."""
        keys = [(p.role == "constant", p.follows) for p in self.parameters]
        return sorted(range(len(keys)), key=keys.__getitem__)

    def room(self, k: int, values: Values) -> Room:
        """Give the room of parameter k. `values` holds all that are fixed or already placed."""
        shift, gain = 0.0, self.parameters[k].gain
        for product, factors in self.parameters[k].centre:
            for x in factors:
                product = product * (values[x] if isinstance(x, str) else x.of(values))
            shift = shift + product
        return Room(shift=shift, gain=gain and gain.of(values))


class Positive(Block):
    """Numbers above zero."""

    def room(self, k: int, values: Values) -> Room:
        """Bound it by zero."""
        return Room(lower=0.0)


class StandardDeviation(Positive):
    """One positive number. Its prior vanishes at 0, which keeps a mode off that boundary."""

    def __init__(self, variable: str, scale: float) -> None:
        prior = Prior("Gamma", alpha=2, beta=2 / scale)
        super().__init__(variable, None, [Parameter(variable, "error sd", prior, scale=scale)])


class Shares(Block):
    """Groups of positive numbers that each leave a rest of 1, with a Dirichlet(2) prior."""

    def __init__(self, variable: str, groups: Sequence[Sequence[str]]) -> None:
        parameters, self._others = [], []
        for group in groups:
            labels = [f"{variable}[{coord}]" for coord in group]
            for k, label in enumerate(labels):
                prior = Prior("Beta", alpha=2, beta=2 * (len(group) - k))
                parameters.append(Parameter(label, "allocation", prior, "Dirichlet(2)"))
                self._others.append([other for other in labels if other != label])
        super().__init__(variable, [coord for group in groups for coord in group], parameters)

    def room(self, k: int, values: Values) -> Room:
        """Bound it by what the others of its group leave."""
        left = 1.0 - sum(values[label] for label in self._others[k] if label in values)
        return Room(0.0, left, stretch=left)


class CutPoints(Block):
    """Increasing numbers, with priors on the first and on each gap."""

    def __init__(self, variable: str, count: int, centre: Polynomial, unit: float) -> None:
        first = Prior("Normal", mu=1.5 * unit * ndtri(1 / (count + 1)), sigma=PRIOR_WIDTH * unit)
        gap = Prior("Gamma", alpha=2, beta=count / (2 * unit))
        coords = range(1, count + 1)
        parameters = [
            Parameter(
                f"{variable}[1]", "cut point", first, "{} above the mean index", centre=centre
            )
        ] + [
            Parameter(f"{variable}[{k}]", "cut point", gap, "{} above the cut below")
            for k in coords[1:]
        ]
        super().__init__(variable, coords, parameters)

    def room(self, k: int, values: Values) -> Room:
        """Bound it by the cut point below, and by the next that is fixed or tied."""
        upper = next((values[label] for label in self.labels[k + 1 :] if label in values), None)
        room = super().room(k, values)._replace(upper=upper)
        below = values[self.labels[k - 1]] if k else None
        return room._replace(lower=below, shift=below) if k else room
