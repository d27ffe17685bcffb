"""The maximum of a fit's likelihood, at which information criteria and likelihood ratios are taken.

A fit by "ml" is there already. Any other lies off the maximum by an amount that depends on its
priors and its method, so one search goes on from its estimate, without the priors.
"""

import copy

from threadpoolctl import threadpool_limits

from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.posterior import Posterior
from hcm_pymc.errors import ConvergenceWarning, EstimationError, HCMError, silenced, warn
from hcm_pymc.inference.accuracy import Accuracy, Checked, check
from hcm_pymc.inference.methods import refit
from hcm_pymc.inference.settings import Starts
from hcm_pymc.inference.starts.latent_class import has_collapsed
from hcm_pymc.results.state import FitState, once_per_fit


def maximised(core: ModelCore, starts: Starts, seed: int) -> FitState:
    """Fit by "ml" without warnings, and raise an `EstimationError` if there is no maximum."""
    if core.is_augmented:  # its own `likelihood` has the latents integrated out
        core = copy.copy(core)
        core.is_augmented = core.samples_latents = False
    estimate = refit(core, "ml", starts, seed, {})
    if core.spec.classes:
        posterior = Posterior(core, use_priors=False)
        if has_collapsed(posterior, posterior.locate(estimate.point, is_start=False)):
            raise EstimationError("The sd of a class vanishes, so the likelihood has no bound.")
    with silenced(), threadpool_limits(1, "blas"):
        if core.parameters.effects:
            checked = check(core, estimate)
        else:  # measuring the numerical error would take longer than many a fit
            likelihood = core.likelihood.adapted_to(estimate.point)
            checked = Checked(float(likelihood.by_person(estimate.point).sum()), Accuracy(), ())
    return FitState(core, estimate, checked, core.likelihood.name)


def at_maximum(state: FitState) -> FitState:
    """Give the state of the same model at the maximum of its likelihood."""
    return state if state.estimate.method == "ml" else _searched(state)


@once_per_fit
def _searched(state: FitState) -> FitState:
    try:
        found = maximised(state.core, state.params.to_dict(), 0)
    except HCMError as error:
        warn(
            "No maximum of the likelihood was found, so criteria and tests are taken at "
            f"fit.params. {error}",
            ConvergenceWarning,
        )
        return state
    checked = found.checked._replace(accuracy=state.checked.accuracy)
    return FitState(found.core, found.estimate, checked, state.likelihood_name)
