"""Run the chains of NUTS. What an interrupt leaves of each is still returned."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from hcm_pymc import compat
from hcm_pymc.arrays import Array
from hcm_pymc.inference.parallel import run_all
from hcm_pymc.inference.settings import Settings
from hcm_pymc.inference.whitened import VARIABLE, Whitened
from hcm_pymc.kernels.threads import available_cores, use_threads

# The draws of one chain under VARIABLE, and the sampler's statistics, all with a row a draw.
Chain = dict[str, Any]
_PATIENCE = 0.02  # seconds


def _split(trace: Any) -> list[Chain]:
    if "posterior" not in compat.group_names(trace) or VARIABLE not in trace["posterior"]:
        return []
    stats = compat.group(trace, "sample_stats").items()
    each = {k: x.to_numpy() for k, x in stats if x.ndim == 2 and x.dtype.kind in "bfiu"}
    draws = each[VARIABLE] = trace["posterior"][VARIABLE].to_numpy()
    return [
        {k: x[c][np.isfinite(own).all(axis=1)] for k, x in each.items()}
        for c, own in enumerate(draws)
    ]


def _start(
    whitened: Whitened,
    threads: int,
    options: dict[str, Any],
    seed: int,
    tick: Callable[[], Any] = int,
) -> Any:
    """Start one chain. nutpie gets the density as a function, which leaves nothing to compile."""
    compat.arviz()
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def density(z: Array) -> tuple[float, Array]:
        with use_threads(threads):
            return whitened(z)

    def kept(z: Array) -> dict[str, Array]:
        tick()
        return {VARIABLE: np.array(z[: whitened.free])}

    model = from_pyfunc(
        whitened.size,
        lambda: density,
        lambda *_: kept,
        [np.dtype(float)],
        [(whitened.free,)],
        [VARIABLE],
        make_initial_point_fn=lambda seed: whitened.scattered(np.random.default_rng(seed)),
    )
    quiet = {"progress_bar": False, "save_warmup": False, "blocking": False}
    return nutpie.sample(model, seed=seed, chains=1, cores=1, **quiet, **options)


def _whole(whitened: Whitened, options: dict[str, Any], seed: int) -> Chain:
    return _split(_start(whitened, 1, options, seed).wait())[0]


def by_nutpie(
    whitened: Whitened, settings: Settings, chains: int, cores: int, **options: Any
) -> list[Chain]:
    """Give each chain a seed and a sampler of its own, so that it may run anywhere."""
    seeds = [settings.seed() for _ in range(chains)]
    if settings.executor is not None:
        title = "Chains" if settings.progressbar else None
        return run_all(partial(_whole, whitened, options), seeds, settings.executor, title, True)
    threads, total = (
        min(cores, available_cores()) // cores,
        chains * (options["draws"] + options["tune"]),
    )
    waiting, running, done = list(enumerate(seeds)), dict[int, Any](), dict[int, list[Chain]]()
    with tqdm(desc="NUTS", total=total, unit=" draws", disable=not settings.progressbar) as bar:
        try:
            while waiting or running:
                while waiting and len(running) < cores:
                    k, seed = waiting.pop(0)
                    running[k] = _start(whitened, threads, options, seed, bar.update)
                for k in list(running):
                    with suppress(TimeoutError):
                        done[k] = _split(running[k].wait(timeout=_PATIENCE))
                        del running[k]
        except KeyboardInterrupt:
            done = {k: _rest(sampler) for k, sampler in running.items()} | done
    return [chain for k in sorted(done) for chain in done[k]]


def _rest(sampler: Any) -> list[Chain]:
    try:
        return _split(sampler.abort())
    except (ValueError, IndexError, KeyError):  # nutpie cannot lay out a chain with no draws
        return []


def by_pymc(
    whitened: Whitened, settings: Settings, target_accept: float, **arguments: Any
) -> list[Chain]:
    """Use PyMC's own sampler, which runs chains in processes."""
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
            trace = pm.sample(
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
    except ValueError as error:  # as PyMC reports an interrupt in the warm-up
        if "Not enough samples" not in str(error):
            raise
        return []
    finally:
        logger.setLevel(level)
    return _split(trace)
