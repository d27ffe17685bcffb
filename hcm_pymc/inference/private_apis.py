"""All that the fitting methods use of nutpie and PyMC beyond their documented interfaces.

A new release of either may change these parts. So each use is one small function, whose docstring
names what it relies on, and ``tests/inference/test_private_apis.py`` has a test for each. The
libraries are imported inside the functions, because a fit by "ml" should not wait for them.
"""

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


def unit_mass_matrix(size: int) -> "QuadPotential":
    """Make a diagonal mass matrix for ``pm.NUTS`` that starts as the identity, and then adapts.

    It stays the identity for about the first 100 draws of the warm-up. This relies on
    ``pymc.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt``.
    """
    from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

    return QuadPotentialDiagAdapt(size, np.zeros(size), np.ones(size))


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
