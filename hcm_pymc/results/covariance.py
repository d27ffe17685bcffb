"""The covariance of a fit's parameters, and the curvature at its mode from which that comes.

A fit keeps only its standard errors. The Hessian is measured again at the estimate when it is first
needed, so a fit stays small, and one that is loaded from any file gives the same.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hcm_pymc.arrays import Array
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.core.symmetry import with_positive_sds
from hcm_pymc.errors import SpecificationError, check_option, show, silenced
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.mode import covariance_roots
from hcm_pymc.inference.optimizer import Iterate, Mode
from hcm_pymc.inference.random_effects.joint import JointPosterior, posterior_of
from hcm_pymc.inference.search import MAXITER, polish, refine_rule
from hcm_pymc.inference.skewness import AroundSkews
from hcm_pymc.results.state import FitState, once_per_fit


class Curvature(NamedTuple):
    """The log-density of a fit by "ml" or "map", and its mode.

    `roots` has, for each kind of standard error, a root of the unconstrained covariance.
    """

    posterior: Posterior
    mode: Mode
    roots: dict[str, Array]


@once_per_fit
def curvature_of(state: FitState) -> Curvature:
    """Measure the Hessian and the sandwich at the estimate."""
    posterior = posterior_of(state.core, use_priors=state.estimate.method == "map")
    with np.errstate(over="ignore", invalid="ignore"), silenced():
        point = posterior.locate(state.estimate.point, is_start=False)
        posterior.adapt_to(point)
        if isinstance(posterior, JointPosterior):
            posterior.adapt_power(point)
        mode = polish(posterior, Iterate(point, *posterior(point)), MAXITER)
        mode = refine_rule(posterior, mode, MAXITER)[0]
        return Curvature(posterior, mode, covariance_roots(posterior, mode))


def is_sandwich(state: FitState, kind: str) -> bool:
    """Tell whether a kind of standard error is from a sandwich in this fit."""
    return kind == "robust" or curvature_of(state).posterior.likelihood.is_composite


def draws_with_skews(state: FitState, kind: str) -> Array:
    """Give the (draws, labels) from which all that moves with a skew has its sd.

    Far from normal as that is, no gradient could give it; see `inference.skewness`.
    """
    posterior, mode, roots = curvature_of(state)
    around = AroundSkews(posterior, mode, roots[kind], is_sandwich(state, kind))
    return with_positive_sds(state.core, around.moment_matched_draws())


def own_kind(estimate: Estimate) -> str:
    """Tell whether the `sd` of a fit by "ml" or "map" is the "classical" or the "robust" one."""
    return "robust" if "classical_sd" in estimate.diagnostics else "classical"


def kind_of(estimate: Estimate, se: str | None) -> str:
    """Check the argument ``se=``, and give the kind of standard error that it stands for."""
    if se is None:
        return own_kind(estimate)
    check_option("se", se, ["classical", "robust"])
    if not estimate.is_mode:
        raise SpecificationError(
            f'se={show(se)} is for a fit by "ml" or "map". This one is by {show(estimate.method)}, '
            "and its uncertainty is that of its draws. Leave se= out."
        )
    return se


def sds_of(estimate: Estimate, kind: str) -> Array:
    """Give the standard errors of one kind, as the summary has them."""
    return estimate.diagnostics.get(f"{kind}_sd", estimate.sd)


def covariance(state: FitState, se: str | None) -> pd.DataFrame:
    """Tabulate the covariance by label; see `Fit.cov`."""
    estimate, kind = state.estimate, kind_of(state.estimate, se)
    sds = sds_of(estimate, kind)
    # The rows of `root` have inner products in proportion to the covariances.
    if estimate.shaped:
        draws = draws_with_skews(state, kind)
        root = (draws - draws.mean(axis=0)).T
    elif estimate.is_mode:
        posterior, mode, roots = curvature_of(state)
        root = posterior.jacobian(mode.point) @ roots[kind]
    else:
        root = (estimate.draws.reshape(-1, len(sds)) - estimate.point).T
    lengths = np.linalg.norm(root, axis=1)
    root = root * (sds / np.where(lengths > 0, lengths, np.inf))[:, None]
    matrix = root @ root.T
    matrix[sds == 0] = matrix[:, sds == 0] = 0.0
    np.fill_diagonal(matrix, sds**2)
    return pd.DataFrame(matrix, state.params.index, state.params.index)
