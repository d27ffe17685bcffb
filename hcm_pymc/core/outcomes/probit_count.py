"""A count as an ordered probit, whose cut points are normal quantiles of its distribution function.

The observed terms make the mean of that distribution. The latents shift the propensity (Bhat 2015).
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri_exp

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.errors import DataError, show
from hcm_pymc.core.parameters.blocks import Derived, Polynomial, Values
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.outcomes.count import LARGEST_MEAN, CountModel
from hcm_pymc.core.outcomes.representation import NONE, ONE, Linear, Rows
from hcm_pymc.kernels.count_tails import D_LOG_MEAN, LOG_TAIL, SIGN, count_tails
from hcm_pymc.kernels.special import LOG_SQRT_2PI

# The cost of an answer is proportional to it.
_LARGEST_COUNT = 100_000


class ProbitCountModel(CountModel):
    """Without latents or correlations it is the Poisson or negative binomial regression."""

    is_normal = True
    needs_full = "is a count"

    @cached_property
    def _has_latents(self) -> Array:
        return np.array([bool(term.latents) for term in self.index.terms], dtype=float)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The terms of the propensity."""
        return self.index.matrix @ sparse.diags_array(self._has_latents)

    @cached_property
    def of_mean(self) -> sparse.csr_array:
        """The terms of the log of the mean."""
        return self.index.matrix @ sparse.diags_array(1.0 - self._has_latents)

    def _mean_index(self, means: Array, latent_means: Mapping[str, Derived]) -> Polynomial:
        return super()._mean_index(means * (1.0 - self._has_latents), latent_means)

    def main_effects(self, latent_means: Mapping[str, Derived]) -> dict[str, Polynomial]:
        """Give none, since the latents are not in the index of the observed terms."""
        return {}

    @property
    def own_limits(self) -> int:
        """Two for each answer."""
        return 2 * len(self.equation.answered)

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Bound each propensity by limits of its own."""
        counts = self.equation.answers[self.equation.answered]
        if counts.max(initial=0) > _LARGEST_COUNT:
            raise DataError(
                f"The count {show(self.name)} reaches {counts.max():g}, and the limit is "
                f"{_LARGEST_COUNT:,}. Model its log with hcm.Continuous."
            )
        places = position[f"{self.name} limits"] + 2 * np.arange(len(counts))
        lower = Linear(
            np.where(counts > 0, places, position[ONE]), np.where(counts > 0, 1, -np.inf)
        )
        return Rows(
            self.equation.answered, 0, NONE, lower, Linear(places + 1, np.ones(len(counts)))
        )

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the log of the dispersion."""
        return self.derived(values)

    @cached_property
    def _answered(self) -> tuple[Array, Array]:
        """Give the answers, and their terms with a last column of ones for a dispersion."""
        terms = self.of_mean[self.equation.answered].toarray()
        ones = np.ones((len(terms), int(bool(self.dispersion))))
        return self.equation.answers[self.equation.answered], np.hstack([terms, ones])

    def limit_terms(self, position: Mapping[str, int]) -> tuple[Ints, Array, Ints]:
        """Give the quantities that the limits depend on, and the answers' factor of each.

        Then, for each, whether it is in the log of the mean (0) or of the dispersion (1).
        """
        names = [*self.coefficients, *[f"log {self.dispersion}"] * bool(self.dispersion)]
        which = (np.arange(len(names)) == len(self.coefficients)).astype(int)
        return np.array([position[name] for name in names]), self._answered[1], which

    def limits(self, q: Array, position: Mapping[str, int]) -> tuple[Array, Array]:
        """Give the (answers, 2) limits, and their slopes in those two logs."""
        places, terms, which = self.limit_terms(position)
        with np.errstate(all="ignore"):
            dispersion = float(np.exp(q[places[-1]])) if self.dispersion else 0.0
            tails = count_tails(self._answered[0], terms @ (q[places] * (1 - which)), dispersion)
            limits = np.where(
                tails[..., SIGN], tails[..., SIGN] * ndtri_exp(tails[..., LOG_TAIL]), 0
            )
            factor = tails[..., SIGN] * np.exp(tails[..., LOG_TAIL] + limits**2 / 2 + LOG_SQRT_2PI)
        return limits, factor[..., None] * tails[..., D_LOG_MEAN:]

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add the error."""
        return self.answer(rng.normal(index[:, 0]), values)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Take the same quantile of the count's distribution."""
        from scipy import stats  # slow to import

        log_means = self.of_mean @ np.array([values[x] for x in self.coefficients])
        means = np.exp(np.minimum(log_means, np.log(LARGEST_MEAN) / 2))
        shares = np.clip(ndtr(propensity), 1e-300, 1 - 1e-12)
        if not self.dispersion:
            return np.asarray(stats.poisson.ppf(shares, means))
        dispersion = values[self.dispersion]
        return np.asarray(stats.nbinom.ppf(shares, 1 / dispersion, 1 / (1 + dispersion * means)))
