"""What the integrated and the generative form share: data, parameters, and the indices."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from hcm_pymc.arrays import Flags
from hcm_pymc.core.latent_class.model import LatentClassCore
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.outcomes.base import OutcomeModel
from hcm_pymc.core.outcomes.conditional import Given
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.structure.predictor import Predictor
from hcm_pymc.design.equation import Index
from hcm_pymc.design.offsets import Offset
from hcm_pymc.graphs.data.matrices import Data
from hcm_pymc.graphs.data.offsets import Offsets
from hcm_pymc.graphs.parameters.distributions import ParameterVariables
from hcm_pymc.graphs.parameters.scalars import Recorder

# Each person's latents, by name.
LatentValues: TypeAlias = Mapping[str, TensorVariable]


def used_terms(
    own: Index,
    matrix: sparse.csr_array,
    varying: Sequence[Offset],
    terms: Sequence[int] | None = None,
) -> Flags:
    """Flag the terms of an index that a copy keeps, from the copy's columns and varying columns.

    `terms` has the term of each column of `matrix`, if a term may have several.
    """
    numbers = np.arange(len(own.terms))
    is_kept = np.isin(numbers, (numbers if terms is None else np.array(terms))[_is_filled(matrix)])
    is_kept |= ~_is_filled(own.matrix)
    # A varying column may be 0 at the starting values, so its entries say nothing.
    every, kept = ({x.term for x in each} for each in (own.varying, varying))
    return np.array([k in kept if k in every else x for k, x in enumerate(is_kept)], dtype=bool)


def _is_filled(matrix: sparse.csr_array) -> Flags:
    return np.asarray(abs(matrix).sum(axis=0) > 0)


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
        self.core, self.recorder = core, recorder
        self.data = Data(core, is_layout_fixed, self.vector)
        self.values = core.parameters.named(parameters.values)
        self._offsets = Offsets(self.data, parameters.variables)
        self._explained: dict[str, TensorVariable] = {}

    def tensor(self, scalars: object) -> TensorVariable:
        """Give a scalar, or nested lists of scalars, as one tensor of that shape."""
        return self.recorder.tensor(scalars)

    def vector(self, labels: Sequence[str]) -> TensorVariable:
        """Give some parameters, by label or alias."""
        return self.tensor([self.values[x] for x in labels])

    def given(
        self,
        outcome: OutcomeModel,
        index: TensorVariable,
        latents: LatentValues | None = None,
        error_cov: TensorVariable | None = None,
    ) -> Given:
        """Gather what an outcome needs to give its distribution at an index."""

        def offset(of: Index) -> TensorVariable | float:
            return 0.0 if (found := self._offsets.of(of)) is None else found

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
            scale=self.scale(outcome, latents or {}),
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
            if (offsets := self._offsets.of(causes)) is not None:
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
        terms = [k for k, _ in index.columns]
        is_used = used_terms(own, outcome.matrix[:, : len(terms)], outcome.varying, terms)
        enters = index.enters[: 1 if index.enters.all() else None] & is_used[terms]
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

    def predictor(
        self, outcome: OutcomeModel, predictor: Predictor, own: Index | None, latents: LatentValues
    ) -> TensorVariable:
        """Compute a scale's log, an exponent or a taste's mean, as (observations, 1 or width).

        `own` is its index in the model's own equation, of which `outcome` may be a class's copy.
        """
        index, count = predictor.index, len(own.terms) if own else 0
        slopes = [1.0 if x is None else self.values[x] for x in predictor.labels]
        # A class's own scale is a last term, whose column is 1.
        rows = self.data.length(self.data.dim(outcome.equation))
        total = pt.full((rows, 1), self.tensor(sum(slopes[count:])))
        if own is None:
            return total
        if count:
            is_used = used_terms(own, index.matrix[:, :count], index.varying)
            products = list(dict.fromkeys(x.latents for x in own.terms))
            weights = np.zeros((1, count, len(products)), dtype=object)
            for k in np.flatnonzero(is_used):
                weights[0, k, products.index(own.terms[k].latents)] = slopes[k]
            sums = self.data.times(self.data.laid_out(own), self.tensor(weights))
            for j, names in enumerate(products):
                total += reduce(pt.mul, self._of_latents(outcome, names, latents), sums[:, :, j])
        offsets = self._offsets.of(own, index.offsets)
        return total if offsets is None else total + offsets

    def index(
        self, outcome: OutcomeModel, latents: LatentValues, tastes: Mapping[str, TensorVariable]
    ) -> TensorVariable:
        """Compute the (observations, width) index, times any scale.

        `tastes` has every random coefficient by term: one number, or one for each observation.
        """
        cost, money = outcome.equation.cost, None
        originals = self.data.original(outcome.equation).index.exponents
        exponentials = [
            pt.exp(self.predictor(outcome, x, own.index, latents))
            for (_, x), own in zip(outcome.exponents, originals, strict=True)
        ]
        # The index is a sum of products of the matrix, each times a factor by observation. Columns
        # with the same latents and exponents share a factor, unless their coefficients are random.
        factors: dict[object, TensorVariable | None] = {((), ()): None}
        weights: list[dict[int, Scalar]] = []
        for c, (name, k, own) in enumerate(outcome.columns):
            weight = 0.0 if k is None else self.values[outcome.coefficients[k]]
            raised = tuple(j for j, (terms, _) in enumerate(outcome.exponents) if k in terms)
            multiplicands = self._of_latents(outcome, own, latents)
            multiplicands += [exponentials[j] for j in raised]
            key: object = own, raised
            if name in tastes or c == cost:
                slope = tastes[name] if name in tastes else self.tensor(weight)
                multiplicands.append(pt.shape_padright(slope))
                weight, key = 1.0, c
            factor = reduce(pt.mul, multiplicands) if multiplicands else None
            if c == cost:
                money, factor, key = factor, None, ((), ())
            factors.setdefault(key, factor)
            weights.append({list(factors).index(key): weight})
        products = self.product(outcome, weights, len(factors))
        total = products[:, :, 0]
        for place, factor in enumerate(factors.values()):
            if factor is not None:
                total += products[:, :, place] * factor
        if money is not None:
            total *= money
        return self.completed(outcome, total, latents)

    def completed(
        self, outcome: OutcomeModel, index: TensorVariable, latents: LatentValues
    ) -> TensorVariable:
        """Add an outcome's offsets to the terms of its index, and multiply by its scale."""
        own = self.data.original(outcome.equation).index
        if (offsets := self._offsets.of(own, outcome.offsets)) is not None:
            index += offsets
        scale = self.scale(outcome, latents)
        return index if scale is None else index * scale[:, None]

    def scale(self, outcome: OutcomeModel, latents: LatentValues) -> TensorVariable | None:
        """Give the scale of each observation, or None if the outcome has none."""
        if outcome.log_scale is None:
            return None
        own = self.data.original(outcome.equation).scale
        return pt.exp(self.predictor(outcome, outcome.log_scale, own, latents)[:, 0])

    def _of_latents(
        self, outcome: OutcomeModel, names: Sequence[str], latents: LatentValues
    ) -> list[TensorVariable]:
        """Give some latents, each as (observations, 1)."""
        return [self.data.by_observation(outcome.equation, latents[x])[:, None] for x in names]

    def name_of(self, outcome: OutcomeModel, word: str) -> str:
        """Name a node "<outcome>_<word>", and add the class if the classes differ in it."""
        original, core = self.data.original(outcome.equation).name, self.core
        name = f"{original}_{word}"
        if isinstance(core, LatentClassCore):
            own = core.sharing.variants.get(original, ())
            for variant in (x for x in own if len(own) > 1 and x.name == outcome.name):
                name += f"_{core.classes.names[variant.classes[0]]}"
        return name.replace("/", " over ")

    def named(self, outcome: OutcomeModel, index: TensorVariable) -> TensorVariable:
        """Make an (observations, width) index a ``Deterministic``, and give it in that shape."""
        dim = self.data.dim(outcome.equation)
        if outcome.index.width == 1:
            return pm.Deterministic(self.name_of(outcome, "index"), index[:, 0], dims=dim)[:, None]
        dims = dim, self.data.level_dim(outcome.equation)
        return pm.Deterministic(self.name_of(outcome, "utility"), index, dims=dims)
