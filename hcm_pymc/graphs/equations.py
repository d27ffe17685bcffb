"""What the integrated and the generative form share: data, parameters, and the indices."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.design.equation import Index
from hcm_pymc.graphs.data import Data
from hcm_pymc.graphs.parameters import ParameterVariables
from hcm_pymc.graphs.scalars import Recorder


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

    def __init__(self, core: ModelCore, recorder: Recorder, parameters: ParameterVariables) -> None:
        self.core, self.recorder, self.data = core, recorder, Data(core)
        self.values = core.parameters.named(parameters.values)
        self._variables = parameters.variables
        self._explained: dict[str, TensorVariable] = {}

    def tensor(self, scalars: object) -> TensorVariable:
        """Give a scalar, or nested lists of scalars, as one tensor of that shape."""
        return self.recorder.tensor(scalars)

    def vector(self, labels: Sequence[str]) -> TensorVariable:
        """Give some parameters, by label or alias."""
        return self.tensor([self.values[x] for x in labels])

    def offsets(self, index: Index) -> TensorVariable | None:
        """Give the (observations, width) sum of an index's offsets, or None if it has none."""
        return None

    def explained(self, latent: str) -> TensorVariable:
        """Give each person's part of a latent that is due to its observed causes."""
        if latent not in self._explained:
            causes, labels = self.core.design.latents[latent], self.core.structure.labels[latent]
            total = pt.zeros((self.data.length(self.data.persons),))
            if any(term.variables for term in causes.terms):
                total = pt.dot(self.data.matrix(causes)[:, 0], self.vector(labels))
            if (offsets := self.offsets(causes)) is not None:
                total = total + offsets[:, 0]
            if causes.inputs:
                total = pm.Deterministic(f"{latent}_mean", total, dims=self.data.persons)
            self._explained[latent] = total
        return self._explained[latent]

    def columns(self, outcome: OutcomeModel) -> TensorVariable:
        """Give `OutcomeModel.matrix` as (observations, width, columns)."""
        index, own = outcome.index, self.data.original(outcome.equation).index
        matrix, terms = self.data.matrix(own), [k for k, _ in index.columns]
        # A class may ignore a term, and the propensity of a count has only the terms with latents.
        is_used = abs(outcome.matrix).sum(axis=0)[: len(terms)] > 0
        is_used |= abs(own.split).sum(axis=0) == 0
        if len(terms) > len(index.terms):
            matrix = matrix[:, :, terms]
        if not (enters := index.enters & is_used).all():
            matrix = matrix * enters
        if not outcome.effects:
            return matrix
        dummies = np.eye(index.width)[:, [x.alternative for x in outcome.effects]]
        shape = (matrix.shape[0], *dummies.shape)
        return pt.concatenate([matrix, pt.broadcast_to(dummies, shape)], axis=2)

    def index(
        self,
        outcome: OutcomeModel,
        latents: Mapping[str, TensorVariable],
        departures: Mapping[str, TensorLike],
    ) -> TensorVariable:
        """Compute the (observations, width) index, as `OutcomeModel.index_at` does on arrays."""
        columns, signs, matrix = outcome.columns, outcome.tastes.signs, self.columns(outcome)
        means = [0.0 if k is None else self.values[outcome.coefficients[k]] for _, k, _ in columns]
        varying = {}  # the slopes that are more than a parameter, by column
        for c, (name, k, own) in enumerate(columns):
            if own or name in departures or k in signs:
                slope = self.tensor(means[c]) + departures.get(name, 0.0)
                slope = signs[k] * pt.exp(slope) if k in signs else slope
                varying[c] = math.prod((latents[x] for x in own), start=slope)
        money = None
        if (cost := outcome.equation.cost) is not None:
            money, means[cost] = varying.pop(cost, self.tensor(means[cost])), 1.0
        shared = self.tensor([0.0 if c in varying else x for c, x in enumerate(means)])
        total = (matrix * shared).sum(axis=2)
        for c, slope in varying.items():
            total += matrix[:, :, c] * self._by_row(outcome, slope)
        if money is not None:
            total *= self._by_row(outcome, money)
        if outcome.offsets:
            total += self.offsets(self.data.original(outcome.equation).index)
        return self.scaled(outcome, total)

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
            return pm.Deterministic(name, index[:, 0], dims=dim)[:, None]  # type: ignore[no-any-return]
        return pm.Deterministic(name, index, dims=(dim, self.data.level_dim(equation)))  # type: ignore[no-any-return]
