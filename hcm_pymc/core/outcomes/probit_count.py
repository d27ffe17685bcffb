"""A count as the GHDM takes it: an ordered probit with a cut point for every count (Bhat 2015).

The count is k when cut[k - 1] < propensity < cut[k], where cut[k] is the normal quantile of the
Poisson or negative binomial distribution function at k. The observed terms make the log of that
distribution's mean. The terms with latents, plus a standard normal error, make the propensity.
Without latents or correlations, the model is the plain Poisson or negative binomial regression.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri_exp

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.core.outcomes.base import Mean, OutcomeModel
from hcm_pymc.core.outcomes.conditional import Conditional, Given
from hcm_pymc.core.outcomes.count import LARGEST_MEAN, CountModel
from hcm_pymc.core.outcomes.representation import (
    NONE,
    ONE,
    Factors,
    LimitOffsets,
    Linear,
    Rows,
    independent_errors,
    row_quantity,
)
from hcm_pymc.core.parameters.autodiff import Scalar
from hcm_pymc.core.parameters.blocks import Derived, Polynomial, Values
from hcm_pymc.design.equation import Index
from hcm_pymc.design.offsets import Offset
from hcm_pymc.errors import DataError, show
from hcm_pymc.kernels.count_tails import D_LOG_MEAN, LOG_TAIL, SIGN, count_tails
from hcm_pymc.kernels.special import LOG_SQRT_2PI

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# The time that an answer takes is proportional to its count.
_LARGEST_COUNT = 100_000


class ProbitCountModel(CountModel):
    """A count with a normal propensity."""

    is_normal = True
    needs_full = "is a count"

    @property
    def reveals(self) -> Literal["interval"]:
        """A count puts its propensity between two cut points."""
        return "interval"

    @cached_property
    def _has_latents(self) -> Array:
        """1 for each term with latents, and 0 for the others."""
        return np.array([term.has_latents for term in self.index.terms], dtype=float)

    def _with_effects(self, index: Index) -> sparse.csr_array:
        """Give the design matrix of the propensity, with zeros for the observed terms."""
        return index.matrix @ sparse.diags_array(self._has_latents)

    def _mean_matrix(self, index: Index) -> sparse.csr_array:
        """Give the design matrix of the log of the mean, with zeros for the terms with latents."""
        return index.matrix @ sparse.diags_array(1.0 - self._has_latents)

    @property
    def varying(self) -> tuple[Offset, ...]:
        """The varying columns of the terms with latents."""
        return tuple(x for x in self.index.varying if self._has_latents[x.term])

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """None, since an offset belongs to the log of the mean, as the observed terms do."""
        return ()

    def mean_index(self, means: Array, latent_means: Mapping[str, Derived]) -> Polynomial:
        """Write the log of the mean at the columns' means, which involves no latents."""
        return super().mean_index(means * (1.0 - self._has_latents), latent_means)

    def main_effects(self, latent_means: Mapping[str, Derived]) -> dict[str, Polynomial]:
        """Give no centres, since the latents are not in the same index as the observed terms."""
        return {}

    def draw(self, index: Array, values: Values, rng: np.random.Generator) -> Array:
        """Add a standard normal error to each index, and find its count."""
        return self.answer(rng.normal(index[:, 0]), values)

    def answer(self, propensity: Array, values: Values) -> Array:
        """Take the quantile of the count's distribution at Phi(propensity)."""
        from scipy import stats  # slow to import

        slopes = np.array([values[x] for x in self.coefficients])
        log_means = self._mean_matrix(self.index.at(values)) @ slopes + self.index.offset_at(values)
        means = np.exp(np.minimum(log_means, np.log(LARGEST_MEAN) / 2))
        shares = np.clip(ndtr(propensity), 1e-300, 1 - 1e-12)
        if not self.dispersion:
            return np.asarray(stats.poisson.ppf(shares, means))
        dispersion = values[self.dispersion]
        return np.asarray(stats.nbinom.ppf(shares, 1 / dispersion, 1 / (1 + dispersion * means)))

    def limits_from_data(self, given: Given) -> "TensorVariable":
        """Give the cut points on either side of each count. A missing one counts as 0."""
        from hcm_pymc.distributions.count import cut_points

        arguments, counts = self.distribution(given).tensors, np.nan_to_num(self.equation.answers)
        sides = counts[:, None].astype(int) + np.array([-1, 0])
        cuts = cut_points(sides.clip(0), arguments["mu"][:, None], arguments.get("dispersion"))
        return cuts + np.where(sides < 0, -np.inf, 0.0)

    def distribution(self, given: Given) -> Conditional:
        """Give the count whose cut points follow from the observed terms."""
        from hcm_pymc.distributions import OrderedCount

        each = zip(self.coefficients, self._has_latents, strict=True)
        slopes = given.tensor([0.0 if is_latent else given.values[x] for x, is_latent in each])
        log_mean = (given.matrix(self.index) * slopes).sum(axis=-1) + given.offset(self.index)
        shared = {"sigma": given.error_sd(1.0)}
        if self.dispersion:
            shared["dispersion"] = given.tensor(given.values[self.dispersion])
        by_row = {"mu": log_mean[:, 0].exp(), "eta": given.index[:, 0]}
        return Conditional(OrderedCount, by_row, shared)

    def mean(self) -> Mean:
        """Refuse, since the mean is not exp(index). A GHDM sums it over the support."""
        raise self.left_out("a formula for its mean")

    def factors(self, position: Mapping[str, int]) -> list[Factors]:
        """Refuse, since quadrature has no kernel for these cut points."""
        raise self.left_out("a probability given the latents")

    def for_checks(self) -> OutcomeModel:
        """Give the plain count, whose rows involve all the terms."""
        return CountModel(self.equation)

    @property
    def own_limits(self) -> int:
        """Two cut points for each answer."""
        return 2 * len(self.equation.answered)

    def rows(self, position: Mapping[str, int]) -> Rows:
        """Bound each propensity by its own two cut points."""
        counts = self.equation.answers[self.equation.answered]
        if counts.max(initial=0) > _LARGEST_COUNT:
            raise DataError(
                f"The count {show(self.name)} reaches {counts.max():g}, and the limit is "
                f"{_LARGEST_COUNT:,}. Model its log with hcm.Continuous."
            )
        # The place of each answer's lower cut point among the quantities. Its upper one is next.
        places = position[f"{self.name} limits"] + 2 * np.arange(len(counts))
        lower = Linear(
            np.where(counts > 0, places, position[ONE]), np.where(counts > 0, 1, -np.inf)
        )
        upper = Linear(places + 1, np.ones(len(counts)))
        return Rows(self.equation.answered, 0, NONE, lower, upper)

    def variances(self, values: Values) -> dict[str, Scalar]:
        """Give the log of the dispersion, on which the cut points depend."""
        return self.derived(values)

    def covariance(self, rows: Rows, position: Mapping[str, int]) -> tuple[Ints, Linear]:
        """Give every row an independent error of variance 1."""
        return independent_errors(rows, position[ONE])

    def error_sds(self, values: Values) -> list[Scalar]:
        """Give 1."""
        return [1.0]

    @cached_property
    def _answered(self) -> tuple[Array, Array]:
        """The answers, and their fixed columns with a last one of ones for any dispersion."""
        terms = self._mean_matrix(self.index)[self.equation.answered].toarray()
        terms[:, [x.term for x in self.index.varying]] = 0.0
        ones = np.ones((len(terms), int(bool(self.dispersion))))
        return self.equation.answers[self.equation.answered], np.hstack([terms, ones])

    def limit_terms(self, position: Mapping[str, int]) -> tuple[Ints, Array, Ints]:
        """Describe the two predictors: the log of the mean (0), and that of the dispersion (1)."""
        names = [*self.coefficients, *[f"log {self.dispersion}"] * bool(self.dispersion)]
        which = (np.arange(len(names)) == len(self.coefficients)).astype(int)
        return np.array([position[name] for name in names]), self._answered[1], which

    def limit_offsets(self, position: Mapping[str, int]) -> list[LimitOffsets]:
        """List the offsets and the varying columns of the log of the mean."""
        found = []
        for k in dict.fromkeys(x.term for x in self.index.offsets + self.index.varying):
            if k is None or not self._has_latents[k]:
                own = tuple(x for x in self.index.offsets + self.index.varying if x.term == k)
                factor = position[ONE if k is None else self.coefficients[k]]
                found.append(LimitOffsets(row_quantity(self.name, k, factor), own, factor))
        return found

    def limits(self, q: Array, position: Mapping[str, int]) -> tuple[Array, Array]:
        """Compute each answer's two cut points, and their derivatives in the two predictors."""
        places, terms, which = self.limit_terms(position)
        log_means = terms @ (q[places] * (1 - which))
        for name, _, _ in self.limit_offsets(position):
            log_means += q[position[name] + self.equation.answered]
        with np.errstate(all="ignore"):
            dispersion = float(np.exp(q[places[-1]])) if self.dispersion else 0.0
            tails = count_tails(self._answered[0], log_means, dispersion)
            limits = np.where(
                tails[..., SIGN], tails[..., SIGN] * ndtri_exp(tails[..., LOG_TAIL]), 0
            )
            # The derivative of a cut point in the log of its tail is that tail over phi(cut).
            factor = tails[..., SIGN] * np.exp(tails[..., LOG_TAIL] + limits**2 / 2 + LOG_SQRT_2PI)
        return limits, factor[..., None] * tails[..., D_LOG_MEAN:]
