"""The integrated form: means and covariances of the propensities, into `hcm.ops.mvn_logcdf`.

A propensity is an index plus its normal error (see `core.likelihoods.propensities`). The outcomes
describe their answers by the same `rows` and `covariance` as for the fused form.

- `indices` writes each index as a mean plus loadings on the latents' errors.
- `cases` turns sets of answers into propensities, and `rectangles` those into log-probabilities.
- `likelihood` gives each person's log-likelihood, with ties and classes summed out.
- `spatial` does that for the spatial model, whose units depend on each other.
- `answers` makes it the density of the observed variable.
"""

from hcm_pymc.graphs.integrated.answers import add_answers
from hcm_pymc.graphs.integrated.likelihood import check_integrable

__all__ = ["add_answers", "check_integrable"]
