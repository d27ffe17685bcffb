"""All that the fitting methods use of nutpie and PyMC beyond their documented interfaces.

A new release of either may change these parts. So each use is one small function, whose docstring
names what it relies on, and ``tests/inference/test_private_apis.py`` has a test for each. The
libraries are imported inside the functions, because a fit by "ml" should not wait for them.
"""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from hcm_pymc import compat
from hcm_pymc.arrays import Array

if TYPE_CHECKING:
    import pymc as pm
    from arviz import InferenceData
    from nutpie.sample import CompiledModel
    from pymc.step_methods.hmc.quadpotential import QuadPotential
    from pytensor.compile import SharedVariable


class RunningSampler(Protocol):
    """What ``nutpie.sample(..., blocking=False)`` returns. Its class is private to nutpie."""

    def wait(self, *, timeout: float | None = None) -> "InferenceData":
        """Give the finished trace, or raise ``TimeoutError`` after `timeout` seconds."""

    def abort(self) -> "InferenceData":
        """Stop, and give the trace so far."""


def nutpie_model(
    density: Callable[[Array], tuple[float, Array]],
    size: int,
    initial_point: Callable[[int], Array],
    name: str,
    stored: int,
    on_draw: Callable[[], object],
) -> "CompiledModel":
    """Give nutpie a log-density as a Python function, which leaves it nothing to compile.

    This relies on ``nutpie.compiled_pyfunc.from_pyfunc``, and on nutpie calling the function that
    expands a draw once for every draw, those of the warm-up included.

    Parameters
    ----------
    density : callable
        Maps a vector of length `size` to its log-density and gradient.
    initial_point : callable
        Maps a seed to the start of a chain.
    name, stored : str, int
        The trace keeps the first `stored` entries of each draw, as the variable `name`.
    on_draw : callable
        Called after each draw.
    """
    compat.arviz()  # before nutpie imports it, with a notice
    from nutpie.compiled_pyfunc import from_pyfunc

    def expand(draw: Array) -> dict[str, Array]:
        on_draw()
        return {name: np.array(draw[:stored])}

    return from_pyfunc(
        size,
        lambda: density,
        lambda *_: expand,
        [np.dtype(float)],
        [(stored,)],
        [name],
        make_initial_point_fn=initial_point,
    )


def abort_nutpie(sampler: RunningSampler) -> "InferenceData | None":
    """Stop a sampler, and give its trace so far. A chain in its warm-up may give None.

    This relies on the ``abort`` of nutpie's ``_BackgroundSampler``, and on the errors that it
    raises when it cannot lay out a chain with no draws.
    """
    try:
        return sampler.abort()
    except (ValueError, IndexError, KeyError):
        return None


def nutpie_adaptation(mass_matrix: str) -> dict[str, object]:
    """Give the arguments by which ``nutpie.sample`` adapts a kind of mass matrix.

    The kinds are those of `Tuning`. Releases of nutpie spell them in two ways, and this relies on
    the function's signature to tell which.
    """
    import nutpie

    kind = "low_rank" if mass_matrix == "full" else mass_matrix
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": kind}
    if kind == "low_rank":
        return {"low_rank_modified_mass_matrix": True}
    return {"use_grad_based_mass_matrix": kind == "diag"}


def unit_mass_matrix(size: int, is_full: bool = False) -> "QuadPotential":
    """Make a mass matrix for ``pm.NUTS`` that starts as the identity, and then adapts.

    A diagonal one stays the identity for about the first 100 draws of the warm-up. This relies on
    ``QuadPotentialDiagAdapt`` and ``QuadPotentialFullAdapt`` in ``pymc.step_methods.hmc``.
    """
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt, QuadPotentialFullAdapt

    if not is_full:
        return QuadPotentialDiagAdapt(size, np.zeros(size), np.ones(size))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        # The identity counts as 10 draws, as in ``pm.init_nuts``.
        return QuadPotentialFullAdapt(size, np.zeros(size), np.eye(size), 10)


def is_interrupted_warm_up(error: ValueError) -> bool:
    """Tell whether an error of ``pm.sample`` means that it was interrupted before its first draw.

    This relies on the wording of the error that ``pymc.backends.base._choose_chains`` raises.
    """
    return "Not enough samples" in str(error)


def advi_step(advi: "pm.ADVI", learning_rate: "SharedVariable | float") -> Callable[[], object]:
    """Give a function that takes one Adam step on the ELBO. Call this inside the ``pm.Model``.

    This relies on ``ADVI.objective.step_function``, which ``pm.fit`` runs in its own loop.
    """
    import pymc as pm

    optimizer = pm.adam(learning_rate=learning_rate)
    # Without the score as an output, PyMC would use the same noise in every step.
    return advi.objective.step_function(obj_optimizer=optimizer, score=True, **compat.interpreted())


def advi_mean_and_sd(advi: "pm.ADVI") -> tuple[Array, Array]:
    """Read the current means and sds of a mean-field approximation, without evaluating a graph.

    This relies on ``approx.groups[0].shared_params``, where "mu" holds the means, and the softplus
    of "rho" is the sds.
    """
    shared = advi.approx.groups[0].shared_params
    return shared["mu"].get_value(), np.logaddexp(0, shared["rho"].get_value())


def full_rank_advi(model: "pm.Model", seed: int) -> "pm.ADVI":
    """Make a full-rank ADVI whose covariance starts as the identity, which PyMC does not offer.

    This relies on the layout that `advi_mean_and_root` reads.
    """
    import pymc as pm

    advi = pm.FullRankADVI(model=model, random_seed=seed)
    entries = advi.approx.groups[0].shared_params["L_tril"]
    # PyMC starts the diagonal at 1 before the softplus, and all other entries at 0.
    entries.set_value(entries.get_value() * np.log(np.expm1(1)))
    return advi


def advi_mean_and_root(advi: "pm.ADVI", size: int) -> tuple[Array, Array]:
    """Read the mean and the Cholesky factor of the first `size` entries of either approximation.

    This relies on the ``shared_params`` of a full-rank group, where "L_tril" holds the lower
    triangle row by row, with its diagonal before a softplus.
    """
    shared = advi.approx.groups[0].shared_params
    if "L_tril" not in shared:
        mean, sd = advi_mean_and_sd(advi)
        return mean[:size], np.diag(sd[:size])
    root = np.zeros((size, size))
    root[np.tri(size, dtype=bool)] = shared["L_tril"].get_value()[: size * (size + 1) // 2]
    np.fill_diagonal(root, np.logaddexp(0, root.diagonal()))
    return shared["mu"].get_value()[:size], root
