"""PyMC's ADVI. Its mean field is in whitened coordinates, so it keeps the correlations."""

from typing import Any

import numpy as np
from tqdm import tqdm

from hcm_pymc import compat
from hcm_pymc.errors import ApproximationWarning, warn
from hcm_pymc.core.model import Graph
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.settings import Settings, check_counts
from hcm_pymc.inference.whitened import VARIABLE, Whitened

_FIRST_WINDOW, _FIRST_RATE = 200, 0.05
# The ELBO has settled when no mean moves by more sds than this from one window to the next, nor
# any sd by a larger fraction. It sees far smaller changes than the noisy ELBO itself would.
_SETTLED = 0.15
_TOO_NARROW = (
    'Under likelihood="augmented", ADVI takes the latents as independent of the parameters, which '
    'biases the estimates and makes the sds too small. Use "nuts", or likelihood="auto".'
)


def fit_advi(graph: Graph, settings: Settings, *, draws: int = 2000, n: int = 20_000) -> Estimate:
    """Average the iterates over windows that double in length, for at most `n` steps."""
    check_counts(draws=draws, n=n)
    whitened = Whitened(graph, settings)
    model = whitened.pymc_model()
    import pymc as pm
    import pytensor

    rate: Any = pytensor.shared(np.float64(_FIRST_RATE))
    start_sigma = {VARIABLE: np.ones(whitened.size)}
    advi = pm.ADVI(model=model, random_seed=settings.seed(), start_sigma=start_sigma)
    with model:
        optimiser = pm.adam(learning_rate=rate)
        # Without the score as an output, PyMC would use the same noise in every step.
        arguments = {"obj_optimizer": optimiser, "score": True, **compat.interpreted()}
        step = advi.objective.step_function(**arguments)
    mu, rho = (advi.approx.groups[0].shared_params[name] for name in ("mu", "rho"))

    window, taken, moved = _FIRST_WINDOW, 0, np.inf
    mean, sd = np.full(whitened.free, np.inf), np.ones(whitened.free)
    with tqdm(desc="ADVI", unit=" steps", disable=not settings.progressbar) as bar:
        while taken < n and not moved < _SETTLED:
            length, total = min(window, n - taken), np.zeros((2, whitened.size))
            for _ in range(length):
                step()
                total += mu.get_value(), np.logaddexp(0, rho.get_value())
                bar.update()
            new_mean, new_sd = total[:, : whitened.free] / length
            moved = max(np.abs((new_mean - mean) / new_sd).max(), np.abs(np.log(new_sd / sd)).max())
            mean, sd, taken, window = new_mean, new_sd, taken + length, 2 * window
            rate.set_value(rate.get_value() / 2)

    problems = (
        ()
        if moved < _SETTLED
        else (f'The ELBO had not settled after {taken} steps. Raise n=, or use "nuts".',)
    )
    # Mirrored pairs, so that the draws have the mean of the approximation.
    noise = settings.rng.standard_normal(((draws + 1) // 2, whitened.free))
    z = mean + sd * np.stack([noise, -noise], axis=1).reshape(1, -1, whitened.free)[:, :draws]
    notes = (*whitened.notes, f"ADVI took {taken} steps.")
    if whitened.size > whitened.free:
        warn(_TOO_NARROW, ApproximationWarning)
        notes += (_TOO_NARROW,)
    return Estimate.from_draws(
        "advi",
        whitened.parameters(z),
        likelihood=whitened.likelihood,
        problems=problems,
        notes=notes,
    )
