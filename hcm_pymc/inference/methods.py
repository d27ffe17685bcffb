"""The fitting methods by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from hcm_pymc.errors import SpecificationError, check_keywords, check_option, show, silenced
from hcm_pymc.core.model import Graph
from hcm_pymc.inference.advi import fit_advi
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.mode import fit_mode
from hcm_pymc.inference.nuts import fit_nuts
from hcm_pymc.inference.settings import Settings, generator

_METHODS: dict[str, Callable[..., Estimate]] = {
    "ml": partial(fit_mode, "ml"),
    "map": partial(fit_mode, "map"),
    "advi": fit_advi,
    "nuts": fit_nuts,
}


def estimate(method: str, graph: Graph, settings: Settings, options: dict[str, Any]) -> Estimate:
    """Check the arguments of a method, and run it."""
    check_option("method", method, _METHODS)
    own = inspect.signature(_METHODS[method]).parameters.values()
    valid = [x.name for x in own if x.kind is x.KEYWORD_ONLY]
    check_keywords(
        f"fit({show(method)})",
        options,
        [*valid, "random_seed", "progressbar", "starts", "executor"],
    )
    if not graph.parameters.free:
        raise SpecificationError(
            "The model has no free parameter to fit. model.loglik({}) gives its log-likelihood."
        )
    # The matrices are small, and idle BLAS threads would spin on the cores that kernels need.
    with threadpool_limits(1, "blas"):
        return _METHODS[method](graph, settings, **options)


def refit(graph: Graph, method: str, start: Any, seed: int, options: dict[str, Any]) -> Estimate:
    """Estimate from a start, as one of many fits: without warnings or a progress bar."""
    few = {"draws": 2} if method in ("ml", "map") else {}
    with silenced():
        return estimate(method, graph, Settings(generator(seed), False, start), few | options)
