"""Make an `Estimate` of draws that another sampler made, for `Model.from_idata`.

The draws get what those of ``fit("nuts")`` get: one sign for each latent, one order of the classes,
the diagnostics of the chains, and a rule of quadrature that is accurate where they lie.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from hcm_pymc.arrays import Array
from hcm_pymc.core.model import ModelCore
from hcm_pymc.core.symmetry import align, orient, with_positive_sds
from hcm_pymc.errors import ApproximationWarning, DataError, SpecificationError, counted, warn
from hcm_pymc.inference.diagnostics import depth_limit, diagnose
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.sample_stats import with_arviz_names
from hcm_pymc.results.exchange import reading
from hcm_pymc.results.idata import NOT_RESCALED, SAMPLE_DIMS, typical_draws

if TYPE_CHECKING:
    import xarray


def estimate_from(core: ModelCore, idata: object, name: str | None) -> Estimate:
    """Make the estimate of a model from a posterior; see `Model.from_idata`."""
    parameters = core.parameters
    if not parameters.free:
        raise SpecificationError(
            "The model has no free parameter to have draws of. model.loglik({}) gives its "
            "log-likelihood."
        )
    groups = reading.groups_in(idata, "from_idata")
    posterior = groups["posterior"]
    prefix = reading.prefix_in(parameters, posterior, name)
    draws = with_positive_sds(core, reading.read_parameters(parameters, posterior, prefix))
    reading.check_draws(parameters, draws)
    draws, stats = aligned(core, draws), _sample_stats(groups)
    # `Fit.idata` says which method made it.
    source = posterior.attrs.get("method")
    method = "nuts" if "diverging" in stats or source == "nuts" else "draws"
    method = "advi" if source == "advi" else method
    notes = [f"from_idata took {counted(len(draws), 'chain')} of {draws.shape[1]} draws."]

    diagnostics, problems = dict[str, Array](), tuple[str, ...]()
    if source not in ("ml", "map", "advi"):
        diverging = stats.get("diverging", np.zeros(draws.shape[:2])).astype(bool)
        diagnostics, problems = diagnose(parameters, draws, diverging)
    if diagnostics and len(draws) == 1 and method != "nuts":
        # These are no Markov chain, so more chains would not help. ADVI's draws are like this.
        problems = tuple(x for x in problems if not x.startswith("R-hat"))
        notes.append("One chain cannot show whether the method that made it has converged.")
    if {"reached_max_treedepth", "tree_depth"} <= stats.keys():
        reached, depth = stats["reached_max_treedepth"].astype(bool), stats["tree_depth"].max()
        of_depth, remarks = depth_limit(reached, int(depth))
        problems, notes = problems + of_depth, [*notes, *remarks]
    if _is_too_narrow(core, groups, prefix):
        warn(NOT_RESCALED, ApproximationWarning)
        notes.append(NOT_RESCALED)

    mean, *around = typical_draws(draws)
    likelihood = core.likelihood.adapted_to(mean, around=around)
    if not np.isfinite(likelihood.by_person(mean)).all():
        raise DataError(
            "At the mean of these draws, some answers in the data are impossible. Pass draws of "
            "this model, with the data in the same units."
        )
    return Estimate.from_draws(
        method, draws, likelihood, problems, tuple(notes), diagnostics, stats
    )


def aligned(core: ModelCore, draws: Array) -> Array:
    """Give each latent one sign, and each class one label, in (chains, draws, parameters) draws.

    They follow the conventions of a mode: a first loading is positive, and larger classes come
    first.
    """
    # Align the draws with one of them, and then a few times with their own mean.
    pivot = draws[0, -1]
    for _ in range(3):
        mean = np.mean(align(core, draws, pivot), axis=(0, 1))
        pivot = core.ordered(orient(core, mean, use_priors=True))
    return align(core, draws, pivot)


def _sample_stats(groups: Mapping[str, xarray.Dataset]) -> dict[str, NDArray[np.generic]]:
    """Give the sampler's statistics that are one number for each draw of the posterior."""
    if "sample_stats" not in groups:
        return {}
    posterior, stats = groups["posterior"], groups["sample_stats"]
    try:  # the posterior may have been thinned on its own
        stats = stats.sel({dim: posterior[dim].to_numpy() for dim in SAMPLE_DIMS})
    except (KeyError, ValueError):  # SMC's are by stage, and not by draw
        if any(stats.sizes.get(dim) != posterior.sizes[dim] for dim in SAMPLE_DIMS):
            return {}
    kept = {
        str(name): x.transpose(*SAMPLE_DIMS).to_numpy().copy()
        for name, x in stats.items()
        if set(x.dims) == set(SAMPLE_DIMS) and x.dtype.kind in "bfiu"
    }
    return with_arviz_names(kept)


def _is_too_narrow(core: ModelCore, groups: Mapping[str, xarray.Dataset], prefix: str) -> bool:
    """Tell whether the draws are from a pairwise likelihood that was not rescaled.

    Those of a fit were rescaled. The generative form has no pairwise likelihood, and is known by
    its observed variables, or by its latents.
    """
    posterior = groups["posterior"]
    if not core.likelihood.is_composite or core.likelihood.overcount <= 1 or core.is_augmented:
        return False
    if "method" in posterior.attrs:
        return "not_rescaled" in posterior.attrs
    if "observed_data" in groups and groups["observed_data"].data_vars:
        return not any(prefix + x in groups["observed_data"] for x in core.design.equations)
    return not any(prefix + x in posterior for x in core.design.latents)
