"""NUTS on the whitened posterior, by nutpie or by PyMC's own sampler."""

import logging
from numbers import Real
from typing import Any

import numpy as np

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.errors import SpecificationError, check_option
from hcm_pymc.graph.graph import Graph
from hcm_pymc.inference.diagnostics import diagnose
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.settings import Settings, check_counts
from hcm_pymc.inference.whitened import VARIABLE, Whitened
from hcm_pymc.kernels.threads import available_cores, use_threads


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
    if not isinstance(target_accept, Real) or not 0 < target_accept < 1:
        raise SpecificationError(f"target_accept={target_accept!r} must lie between 0 and 1.")

    whitened = Whitened(graph, settings)
    shared = {"draws": draws, "tune": tune, "chains": chains, "cores": min(cores, chains)}
    if sampler == "nutpie":
        threads = min(cores, available_cores()) // min(cores, chains)
        trace = _nutpie(whitened, settings, threads, target_accept=target_accept, **shared)
    else:
        trace = _pymc(whitened, settings, target_accept, mp_ctx=mp_ctx, **shared)

    sampled = whitened.parameters(trace["posterior"][VARIABLE].to_numpy())
    stats = compat.group(trace, "sample_stats").items()
    sample_stats = {k: x.to_numpy() for k, x in stats if x.ndim == 2 and x.dtype.kind in "bfiu"}
    diagnostics, problems = diagnose(graph.parameters, sampled, sample_stats["diverging"])
    return Estimate.from_draws(
        "nuts",
        sampled,
        likelihood=whitened.likelihood,
        problems=problems,
        notes=(*whitened.notes, f"{sampler} drew {chains} chains of {sampled.shape[1]}."),
        diagnostics=diagnostics,
        sample_stats=sample_stats,
    )


def _nutpie(whitened: Whitened, settings: Settings, threads: int, **arguments: Any) -> Any:
    """Hand nutpie the density as a function, which leaves nothing to compile."""
    compat.arviz()
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def density(z: Array) -> tuple[float, Array]:
        with use_threads(threads):
            return whitened(z)

    model = from_pyfunc(
        whitened.size,
        lambda: density,
        lambda *_: lambda z: {VARIABLE: np.array(z[: whitened.free])},
        [np.dtype(float)],
        [(whitened.free,)],
        [VARIABLE],
        make_initial_point_fn=lambda seed: whitened.scattered(np.random.default_rng(seed)),
    )
    return nutpie.sample(
        model,
        seed=settings.seed(),
        progress_bar=settings.progressbar,
        save_warmup=False,
        **arguments,
    )


def _pymc(whitened: Whitened, settings: Settings, target_accept: float, **arguments: Any) -> Any:
    model = whitened.pymc_model()
    import pymc as pm
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

    starts = [{VARIABLE: whitened.scattered(settings.rng)} for _ in range(arguments["chains"])]
    # The unit mass matrix is nearly right, so it outweighs the draws of a short warm-up.
    size = whitened.size
    potential = QuadPotentialDiagAdapt(size, np.zeros(size), np.ones(size), initial_weight=100)
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(level if settings.progressbar else logging.WARNING)
    try:
        with model:
            return pm.sample(
                step=pm.NUTS(
                    potential=potential, target_accept=target_accept, **compat.interpreted()
                ),
                nuts_sampler="pymc",
                initvals=starts,
                random_seed=settings.seed(),
                progressbar=settings.progressbar,
                compute_convergence_checks=False,
                **arguments,
            )
    finally:
        logger.setLevel(level)
