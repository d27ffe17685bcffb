"""Multinomial probit: every other available utility, less the chosen one, is below zero.

The other available alternatives are called the rivals. The probability of a choice is a normal
distribution function in their differences from the chosen one, whose covariance follows from that
of the errors in `probit_errors`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.probit_checks import check_covariance
from hcm_pymc.core.outcomes.probit_errors import ProbitErrors
from hcm_pymc.core.outcomes.representation import NONE, Factors, Linear, Rows, constant
from hcm_pymc.core.outcomes.scale import distinct_scales, inverse_scales
from hcm_pymc.core.outcomes.utility import UtilityModel
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Block, Derived, Values
from hcm_pymc.core.parameters.parameter_set import ParameterSet
from hcm_pymc.core.parameters.triangular import dot
from hcm_pymc.core.structure.latents import Structure
from hcm_pymc.design.equation import Equation
from hcm_pymc.kernels.factors.normal import normal_work, orthant

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# The antithetic pairs of errors, over all tasks, that simulate the expected highest utility.
_SIMULATED = 50_000
# The full likelihood has a quantity for each distinct scale.
_MOST_SCALES = 100


class ProbitChoiceModel(UtilityModel):
    """A choice with normal errors."""

    # The sd of the first difference of two errors.
    unit = 1.0

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.errors = ProbitErrors(self.name, self.spec.covariance, equation.levels)

    @cached_property
    def distinct_scales(self) -> tuple[Array, Ints]:
        """Give the distinct rows of the scale's predictors, and which one each task has."""
        return distinct_scales(self.equation)

    @property
    def is_normal(self) -> bool:
        """Whether it has few enough distinct scales for the likelihoods of normal errors."""
        return len(self.distinct_scales[0]) <= _MOST_SCALES

    def blocks(self, latent_means: Mapping[str, Derived]) -> list[Block]:
        """Add the parameters of the errors."""
        return [*super().blocks(latent_means), *self.errors.blocks()]

    def check(self, parameters: ParameterSet, structure: Structure) -> None:
        """Also refuse a covariance of the errors that the data do not identify."""
        super().check(parameters, structure)
        check_covariance(self, self.errors, parameters)

    @cached_property
    def _entries(self) -> list[tuple[int, int, int]]:
        """List each chosen alternative with its pairs of rivals i >= j; none under "iid"."""
        chosen = np.unique(self.contests().winners.argmax(axis=1)).tolist()
        pairs = [(i, j) for i in range(self.index.width) for j in range(i + 1)]
        is_iid = self.errors.kind == "iid"
        return [] if is_iid else [(c, i, j) for c in chosen for i, j in pairs if c not in (i, j)]

    def derived(self, values: Values) -> dict[str, Scalar]:
        """Give the covariances of the rivals' errors less the chosen one's."""
        return self.scaled_covariances(values, "", 1.0)

    def scaled_covariances(
        self, values: Values, scale: object, factor: Scalar
    ) -> dict[str, Scalar]:
        """Give those covariances times a factor, under names that hold the number of a scale."""
        if not self._entries:
            return {f"{self.name} variance {scale}": factor}
        root = self.errors.root(values)
        cov = [[factor * dot(x, y) for y in root] for x in root]
        return {
            f"{self.name} variance {scale} {c} {i} {j}": cov[i][j]
            - cov[i][c]
            - cov[c][j]
            + cov[c][c]
            for c, i, j in self._entries
        }

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Divide the errors by each scale, in place of multiplying the utilities."""
        found: dict[str, Scalar] = {}
        for k, factor in enumerate(inverse_scales(self, values)):
            found |= self.scaled_covariances(values, k, factor * factor)
        return found

    def _lookup(
        self, position: Mapping[str, int], scales: Sequence[object], *where: ArrayLike
    ) -> Linear:
        """Find covariances by the number of the scale, the chosen alternative and two rivals."""
        k, c, i, j = np.broadcast_arrays(*where)
        if not self._entries:
            places = np.array([position[f"{self.name} variance {x}"] for x in scales])
            return Linear(places[k], 0.5 * (1 + (i == j)))
        table = np.zeros((len(scales), *[self.index.width] * 3), dtype=int)
        for entry in self._entries:
            suffix = " ".join(map(str, entry))
            table[:, *entry] = [position[f"{self.name} variance {x} {suffix}"] for x in scales]
        return Linear(table[k, c, i, j], np.ones(k.shape))

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give the covariance of the differences within each task."""
        task, (scales, which) = rows.observation, self.distinct_scales
        # A task's rows are adjacent, and `place` counts them from 0. Each row pairs with itself and
        # with the rows up to `place` before it.
        place = np.arange(len(task)) - np.searchsorted(task, task)
        lags = [np.flatnonzero(place >= lag) for lag in range(self.index.width - 1)]
        pairs = np.concatenate([[later, later - lag] for lag, later in enumerate(lags)], axis=1)
        chosen, rivals = np.asarray(rows.minus), np.asarray(rows.plus)
        where = which[task[pairs[0]]], chosen[pairs[0]], *rivals[pairs]
        return pairs, self._lookup(position, range(len(scales)), *where)

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Describe the normal probability of each task, in groups by the number of rivals."""
        factors = []
        for task, chosen, rivals in self.contests().by_size():
            d = rivals.shape[1]
            # The inputs are the d differences, and then the lower triangle of their covariance.
            pairs = (rivals[:, k] for k in np.tril_indices(d))
            covariance = self._lookup(position, [""], 0, chosen, *pairs)
            plus, minus = (
                np.pad(x, [(0, 0), (0, d * (d + 1) // 2)], constant_values=NONE)
                for x in np.broadcast_arrays(rivals, chosen)
            )
            zeros = constant(np.zeros(rivals.shape), position)
            offset = Linear(
                np.hstack([zeros.position, covariance.position]),
                np.hstack([zeros.multiplier, covariance.multiplier]),
            )
            factors.append(Factors(orthant, task, plus, minus, offset, (d,), normal_work(d), d))
        return factors

    def expected_best(self, index: Array, values: Values) -> Array:
        """Simulate the expected highest utility, with errors that are the same in each call."""
        root = np.array(
            [[*row, *[0.0] * (len(index.T) - len(row))] for row in self.errors.root(values)]
        )
        pairs = max(1, _SIMULATED // len(index))
        errors = root @ np.random.default_rng(0).standard_normal((pairs, *index.T.shape))
        return np.asarray(
            sum((index.T + x).max(axis=1).mean(axis=0) for x in (errors, -errors)) / 2
        )

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add normal errors to the utilities, and find the answers that result."""
        normals = rng.standard_normal(index.shape)
        errors = [normals[:, : len(row)] @ np.array(row) for row in self.errors.root(values)]
        return self.answer(index + np.column_stack(errors), values)

    def error_cov(self, given: Given) -> "TensorVariable":
        """Give the covariance of the errors that the utilities of `given` still lack."""
        if given.error_cov is not None:
            return given.error_cov
        root = self.errors.root(given.values)
        return given.tensor([[dot(x, y) for y in root] for x in root])

    def distribution(self, given: Given) -> Conditional:
        """Give the probit among the alternatives that are available and considered."""
        from hcm_pymc.distributions import MultinomialProbit

        shared, options = {"cov": self.error_cov(given)}, {"method": given.mvncd}
        choice = Conditional(MultinomialProbit, {"utility": given.index}, shared, options)
        return choice.with_tensor("available", given.offered, 1)

    @property
    def error_names(self) -> list[str | None]:
        """Names like "mode@car". Under a "full" covariance the base has no error."""
        names = [f"{self.name}@{level}" for level in self.equation.levels]
        return [None if self.errors.kind == "full" else names[0], *names[1:]]

    def error_sds(self, values: Values) -> list[Scalar]:
        """Give the sd of each alternative's error."""
        return self.errors.sds(values)

    @property
    def correlations(self) -> dict[tuple[str, str], str]:
        """The labels of the correlations in a "full" covariance, by pair of errors."""
        pairs = combinations(self.equation.levels[1:] if self.errors.kind == "full" else (), 2)
        own = f"{self.name}@"
        return {(f"{own}{a}", f"{own}{b}"): f"{self.name}_error_corr[{a}, {b}]" for a, b in pairs}

    def usual_values(self) -> dict[str, float]:
        """Start from independent errors."""
        return self.errors.independent()
