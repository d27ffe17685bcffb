"""NUTS on the whitened posterior, by nutpie or by PyMC's own sampler."""

from numbers import Real
from typing import Any

import numpy as np

from hcm_pymc.errors import SpecificationError, check_option, counted
from hcm_pymc.core.model import Graph
from hcm_pymc.inference.chains import Chain, by_nutpie, by_pymc
from hcm_pymc.inference.diagnostics import diagnose
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.settings import Settings, check_counts
from hcm_pymc.inference.whitened import VARIABLE, Whitened
from hcm_pymc.kernels.threads import available_cores


def fit_nuts(
    graph: Graph,
    settings: Settings,
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.8,
    nuts_sampler: str | None = None,
    mp_ctx: Any = None,
) -> Estimate:
    """Sample. nutpie runs chains on threads, so `mp_ctx` implies PyMC's sampler."""
    cores = available_cores() if cores is None else cores
    if tune is None:  # sampled latents are not whitened, so their scales must be learnt
        tune = 1000 if graph.is_augmented else 300
    check_counts(draws=draws, tune=tune, chains=chains, cores=cores)
    sampler = nuts_sampler or ("nutpie" if mp_ctx is None else "pymc")
    check_option("nuts_sampler", sampler, ["nutpie", "pymc"])
    if sampler == "nutpie" and mp_ctx is not None:
        raise SpecificationError('nutpie starts no processes. Drop mp_ctx, or use "pymc".')
    if sampler == "pymc" and settings.executor is not None:
        raise SpecificationError("executor= runs nutpie's chains. Drop nuts_sampler= and mp_ctx=.")
    if not isinstance(target_accept, Real) or not 0 < target_accept < 1:
        raise SpecificationError(f"target_accept={target_accept!r} must lie between 0 and 1.")

    whitened = Whitened(graph, settings)
    shared: Any = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
    if sampler == "nutpie":
        each = by_nutpie(whitened, settings, cores=min(cores, chains), **shared)
    else:
        each = by_pymc(whitened, settings, cores=min(cores, chains), mp_ctx=mp_ctx, **shared)
    sample_stats, interrupted = _gathered(each, (chains, draws))
    sampled = whitened.parameters(sample_stats.pop(VARIABLE))
    diagnostics, problems = diagnose(graph.parameters, sampled, sample_stats["diverging"])
    return Estimate.from_draws(
        "nuts",
        sampled,
        likelihood=whitened.likelihood,
        problems=interrupted + problems,
        notes=(*whitened.notes, f"{sampler} drew {len(sampled)} chains of {sampled.shape[1]}."),
        diagnostics=diagnostics,
        sample_stats=sample_stats,
    )


def _gathered(chains: list[Chain], asked: tuple[int, int]) -> tuple[Chain, tuple[str, ...]]:
    """Stack chains. After an interrupt, keep the most draws that make chains of one length."""
    lengths = sorted((len(x[VARIABLE]) for x in chains), reverse=True)
    if not (length := max(lengths, key=lambda n: n * sum(x >= n for x in lengths), default=0)):
        raise KeyboardInterrupt(
            "NUTS was interrupted in its warm-up, so there are no draws to keep."
        )
    kept = [x for x in chains if len(x[VARIABLE]) >= length]
    problem = (
        f"NUTS was interrupted, and this fit has {counted(len(kept), 'chain')} of {length} draws. "
        "Fit again for all of them."
    )
    stacked = {name: np.array([x[name][:length] for x in kept]) for name in kept[0]}
    return stacked, (problem,) * ((len(kept), length) != asked)
