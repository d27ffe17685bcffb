"""What the integrated and the generative form share: data, parameters, and the indices."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.conditional import Given
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.design.equation import Index
from hcm_pymc.graphs.data.matrices import Data
from hcm_pymc.graphs.data.offsets import Offsets
from hcm_pymc.graphs.parameters.distributions import ParameterVariables
from hcm_pymc.graphs.parameters.scalars import Recorder


class Graph:
    """A model's data and parameters in the current ``pm.Model``, from which a form is built.

    Attributes
    ----------
    core : ModelCore
    data : Data
    recorder : Recorder
    values : dict
        The scalar of each label and alias. The scalar arithmetic of `core` works on them, and
        `tensor` turns its results into PyTensor.
    """

    def __init__(
        self,
        core: ModelCore,
        recorder: Recorder,
        parameters: ParameterVariables,
        is_layout_fixed: bool = False,
    ) -> None:
        self.core, self.recorder, self.data = core, recorder, Data(core, is_layout_fixed)
        self.values = core.parameters.named(parameters.values)
        self._offsets = Offsets(self.data, parameters.variables)
        self._explained: dict[str, TensorVariable] = {}

    def tensor(self, scalars: object) -> TensorVariable:
        """Give a scalar, or nested lists of scalars, as one tensor of that shape."""
        return self.recorder.tensor(scalars)

    def vector(self, labels: Sequence[str]) -> TensorVariable:
        """Give some parameters, by label or alias."""
        return self.tensor([self.values[x] for x in labels])

    def offsets(self, index: Index) -> TensorVariable | None:
        """Give the (observations, width) sum of an index's offsets, or None if it has none."""
        return self._offsets.of(index)

    def given(
        self, outcome: OutcomeModel, index: TensorVariable, error_cov: TensorVariable | None = None
    ) -> Given:
        """Gather what an outcome needs to give its distribution at an index."""

        def offset(of: Index) -> TensorVariable | float:
            return 0.0 if (found := self.offsets(of)) is None else found

        return Given(
            index,
            self.values,
            self.tensor,
            self.data.matrix,
            offset,
            partial(self.data.by_level, outcome.equation),
            self.core.spec.options.mvncd,
            self.data.available(outcome.equation),
            error_cov=error_cov,
        )

    def explained(self, latent: str, named: bool = True) -> TensorVariable:
        """Give each person's part of a latent that is due to its observed causes.

        If `named`, it is the ``Deterministic`` "<latent>_mean", unless there are no such causes.
        """
        if latent not in self._explained:
            causes, labels = self.core.design.latents[latent], self.core.structure.labels[latent]
            total = pt.zeros((self.data.length(self.data.persons),))
            if any(term.variables for term in causes.terms):
                total = self.data.times(causes, self.vector(labels)[None, :, None])[:, 0, 0]
            if (offsets := self.offsets(causes)) is not None:
                total = total + offsets[:, 0]
            if causes.inputs and named:
                total = pm.Deterministic(f"{latent}_mean", total, dims=self.data.persons)
            self._explained[latent] = total
        return self._explained[latent]

    def product(
        self, outcome: OutcomeModel, weights: Sequence[Mapping[int, Scalar]], count: int
    ) -> TensorVariable:
        """Multiply `OutcomeModel.matrix` by `count` vectors, to (observations, width, count).

        `weights` has, for each column of the matrix, its entry in each vector where that is not 0.
        """
        index, own = outcome.index, self.data.original(outcome.equation).index
        # A class may ignore a term, and the propensity of a count has only the terms with latents.
        is_used = abs(outcome.matrix).sum(axis=0)[: len(index.columns)] > 0
        is_used |= abs(own.split).sum(axis=0) == 0
        enters = index.enters[: 1 if index.enters.all() else None] & is_used
        by_term = np.zeros((len(enters), len(index.terms), count), dtype=object)
        for (k, _), entries, alternatives in zip(index.columns, weights, enters.T, strict=False):
            for vector, weight in entries.items():
                for j in np.flatnonzero(alternatives):
                    by_term[j, k, vector] = weight
        total = self.data.times(own, self.tensor(by_term))
        agents = np.zeros((index.width, count), dtype=object)
        for taste, entries in zip(outcome.effects, weights[len(index.columns) :], strict=True):
            for vector, weight in entries.items():
                agents[taste.alternative, vector] = weight
        return total + self.tensor(agents) if outcome.effects else total

    def index(
        self,
        outcome: OutcomeModel,
        latents: Mapping[str, TensorVariable],
        departures: Mapping[str, TensorLike],
    ) -> TensorVariable:
        """Compute the (observations, width) index, as `OutcomeModel.index_at` does on arrays."""
        signs, cost, money = outcome.tastes.signs, outcome.equation.cost, None
        # The index is a sum of products of the matrix, each times a factor by person. The columns
        # that have the same latents share a factor, unless their coefficients are random.
        factors: dict[object, TensorVariable | None] = {(): None}
        weights: list[dict[int, Scalar]] = []
        for c, (name, k, own) in enumerate(outcome.columns):
            weight = 0.0 if k is None else self.values[outcome.coefficients[k]]
            multiplicands = [latents[x] for x in own]
            key: object = own
            if name in departures or k in signs or c == cost:
                slope = self.tensor(weight) + departures.get(name, 0.0)
                multiplicands.append(signs[k] * pt.exp(slope) if k in signs else slope)
                weight, key = 1.0, c
            factor = reduce(pt.mul, multiplicands) if multiplicands else None
            if c == cost:
                money, factor, key = factor, None, ()
            factors.setdefault(key, factor)
            weights.append({list(factors).index(key): weight})
        products = self.product(outcome, weights, len(factors))
        total = products[:, :, 0]
        for place, factor in enumerate(factors.values()):
            if factor is not None:
                total += products[:, :, place] * self._by_row(outcome, factor)
        if money is not None:
            total *= self._by_row(outcome, money)
        return self.completed(outcome, total)

    def completed(self, outcome: OutcomeModel, index: TensorVariable) -> TensorVariable:
        """Add an outcome's offsets to the terms of its index, and multiply by its scale."""
        if outcome.offsets:
            index += self.offsets(self.data.original(outcome.equation).index)
        return self.scaled(outcome, index)

    def _by_row(self, outcome: OutcomeModel, x: TensorVariable) -> TensorVariable:
        """Give one number, or one for each person, so that it multiplies an index."""
        return self.data.by_observation(outcome.equation, x)[:, None] if x.ndim else x

    def scaled(self, outcome: OutcomeModel, x: TensorVariable) -> TensorVariable:
        """Multiply (observations, ...) utilities by each task's scale, if the outcome has one."""
        if not outcome.scales:
            return x
        own = self.data.original(outcome.equation).scale
        count = len(own.terms) if own else 0
        # A class's own scale is a last term, whose column is 1.
        log_scale = self.tensor(sum(self.values[label] for label in outcome.scales[count:]))
        if own:
            log_scale += pt.dot(self.data.matrix(own)[:, 0], self.vector(outcome.scales[:count]))
        return x * pt.shape_padright(pt.exp(log_scale), x.ndim - log_scale.ndim)

    def named(self, outcome: OutcomeModel, index: TensorVariable) -> TensorVariable:
        """Make an (observations, width) index a ``Deterministic``, and give it in that shape."""
        equation, core = self.data.original(outcome.equation), self.core
        name = f"{equation.name}_{'utility' if outcome.index.width > 1 else 'index'}"
        if (
            isinstance(core, LatentClassCore)
            and len(own := core.sharing.variants.get(equation.name, ())) > 1
        ):
            name += next(
                f"_{core.classes.names[x.classes[0]]}" for x in own if x.name == outcome.name
            )
        name, dim = name.replace("/", " over "), self.data.dim(equation)
        if outcome.index.width == 1:
            return pm.Deterministic(name, index[:, 0], dims=dim)[:, None]
        return pm.Deterministic(name, index, dims=(dim, self.data.level_dim(equation)))
