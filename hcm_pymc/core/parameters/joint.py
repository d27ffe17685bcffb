"""Parameters whose prior PyMC computes: the variables of ``terms=``, and those with a PyMC prior.

Their bounds are plain data (`Variable`), and are recorded with all the others. Their density is a
`JointPrior`, which `Posterior` adds to the recorded one. `hcm_pymc.graphs` implements that class,
so nothing here imports PyMC.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from itertools import product

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.core.parameters.blocks import Block, Bounds, Parameter, Values
from hcm_pymc.core.parameters.support import Support
from hcm_pymc.errors import SpecificationError, listing
from hcm_pymc.spec.prior import Prior
from hcm_pymc.spec.variables import Variable

_SCALAR_TRIES = 100


class JointPrior(ABC):
    """The log-density of some parameters, as a sum of terms.

    Its methods may be called from several threads at once, and it can be pickled.

    Attributes
    ----------
    labels : sequence of str
        The parameters that it reads. An argument `values` has their values, in this order.
    terms : sequence of sequences of str
        For each term, the labels whose density it is. A term of a univariate distribution has one.
    first_potential : int
        The number of terms before those of any potentials, which have all the labels they read.
    """

    labels: Sequence[str]
    terms: Sequence[Sequence[str]]
    first_potential: int

    @abstractmethod
    def log_densities(self, values: Array) -> Array:
        """Give the value of each term."""

    @abstractmethod
    def with_gradient(self, values: Array, counted: Array) -> tuple[float, Array]:
        """Give the sum of the terms at which `counted` is 1, and its gradient."""

    @abstractmethod
    def draw(self, label: str, values: Values, rng: np.random.Generator) -> dict[str, float]:
        """Draw the whole variable that has a label, given those that it depends on, by label."""

    def parents(self, label: str) -> Sequence[str]:
        """Give the labels of the variables on which the distribution of a label depends."""
        return ()


class PriorSource(ABC):
    """A PyMC distribution in ``priors=``, before it is known which labels have it."""

    @abstractmethod
    def on(self, labels: Sequence[str]) -> JointPrior:
        """Give the density of its hyperparameters and of these labels."""


class MissingPrior(JointPrior):
    """Stands for a prior that was not given again when a fit was loaded, and says so if asked.

    `argument` is the argument of ``hcm.load`` that takes it.
    """

    def __init__(self, labels: Sequence[str], argument: str) -> None:
        self.labels, self.terms, self._argument = labels, [[x] for x in labels], argument
        self.first_potential = len(labels)

    def error(self) -> SpecificationError:
        """Say what is missing, and how to supply it."""
        return SpecificationError(
            f"This needs the prior of {listing(self.labels)}, which is made of PyMC objects, and a "
            f"saved file holds no code. Give them again: hcm.load(path, {self._argument}={{...}})."
        )

    def log_densities(self, values: Array) -> Array:
        """Refuse."""
        raise self.error()

    def with_gradient(self, values: Array, counted: Array) -> tuple[float, Array]:
        """Refuse."""
        raise self.error()

    def draw(self, label: str, values: Values, rng: np.random.Generator) -> dict[str, float]:
        """Refuse."""
        raise self.error()


class JointTerms:
    """Those terms of a `JointPrior` that count in a model, as a function of all its parameters.

    Attributes
    ----------
    prior : JointPrior
    positions : (labels of the prior,) int
        Where each label of the prior is in label order.
    owners : sequence of str or None
        For each term, an estimated label whose density it is, or None if it does not count.
    """

    def __init__(
        self, prior: JointPrior, positions: Sequence[int], owners: Sequence[str | None]
    ) -> None:
        self.prior, self.positions, self.owners = prior, np.array(positions), owners
        self._counted = np.array([owner is not None for owner in owners], dtype=float)

    def with_gradient(self, parameters: Array) -> tuple[float, Array]:
        """Give their sum at parameters in label order, and its gradient in those at `positions`."""
        return self.prior.with_gradient(parameters[self.positions], self._counted)


class OutOfRange(Exception):
    """No draw of `label` met its bounds, given the `values` drawn before it."""

    def __init__(self, label: str, values: Values) -> None:
        self.label, self.values = label, values


class JointDraws:
    """Draws labels one after another from joint priors, which draw a whole vector at once."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._drawn = rng, dict[str, float]()

    def forget(self) -> None:
        """Drop the entries of the vectors drawn so far."""
        self._drawn.clear()

    def between(
        self, lower: float, upper: float, prior: JointPrior, label: str, values: Values
    ) -> float:
        """Give a label a draw between two limits. A scalar may be drawn again, but not a vector."""
        for _ in range(0 if label in self._drawn else _SCALAR_TRIES):
            self._drawn |= (drawn := prior.draw(label, values, self._rng))
            if len(drawn) > 1 or lower < drawn[label] < upper:
                break
        if not lower < self._drawn[label] < upper:
            raise OutOfRange(label, values)
        return self._drawn[label]


class VariableBlock(Block):
    """The entries of a random variable that the analyst made.

    `prior` is their density. It is None for a hyperparameter of a `Prior`, which has one of those.
    `latents` is as in `Parameter`.
    """

    def __init__(
        self, record: Variable, prior: JointPrior | None, role: str, latents: tuple[str, ...] = ()
    ) -> None:
        self.record, self.prior, labels = record, prior, record.labels
        self._support = support = Support(record, labels)
        self.constants = support.constants
        self.depends = [*support.depends, *(prior.parents(labels[0]) if prior and labels else ())]
        described = record.described.replace("{", "{{").replace("}", "}}")
        flat = Prior("Flat")
        parameters = [
            Parameter(
                label,
                role,
                flat,
                described,
                scale,
                latents,
                is_effect=record.is_effect,
                determined_by=support.determined.get(label),
            )
            for label, scale in zip(labels, record.scale, strict=True)
        ]
        entries = product(*record.axes.values())
        coords = [x[0] if len(x) == 1 else ", ".join(map(str, x)) for x in entries]
        super().__init__(record.name, coords if record.axes else None, parameters)

    @property
    def dim(self) -> str:
        """The name of the variable's dimension, or if it has several, one for all its entries."""
        return next(iter(self.axes)) if len(self.axes) == 1 else super().dim

    @property
    def axes(self) -> Mapping[str, Sequence[object]]:
        """The coordinates along each of the variable's dimensions, by name."""
        return {name: list(coords) for name, coords in self.record.axes.items()}

    def bounds(self, k: int, values: Values) -> Bounds:
        """Give the limits of entry k, and measure it from its initial value."""
        return Bounds(*self._support.limits(self.labels[k], values), shift=self.record.start[k])


def variable_blocks(records: Iterable[Variable], prior: JointPrior | None) -> list[Block]:
    """Make a block of each PyMC variable of ``terms=``. `prior` is None if they were not loaded."""
    records = list(records)
    prior = prior or MissingPrior([x for record in records for x in record.labels], "terms")
    return [VariableBlock(x, prior, "term effect" if x.is_effect else "term") for x in records]
