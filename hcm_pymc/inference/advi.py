"""The method "advi": a normal approximation to the posterior, by PyMC's mean-field ADVI.

It runs on the `Whitened` posterior. Independent normals there are correlated normals in the
parameters, so the approximation keeps the correlations that the curvature at the mode shows.

The iterates are noisy, so they are averaged over windows of steps. Each window is twice as long as
the last and has half its learning rate, until two windows agree.
"""

import numpy as np
from tqdm import tqdm

from hcm_pymc.core.model import ModelCore
from hcm_pymc.errors import ApproximationWarning, warn
from hcm_pymc.inference.estimate import Estimate
from hcm_pymc.inference.private_apis import advi_mean_and_sd, advi_step
from hcm_pymc.inference.settings import Settings, check_counts
from hcm_pymc.inference.whitened import VARIABLE, Whitened

_FIRST_WINDOW, _FIRST_RATE = 200, 0.05
# ADVI has converged when no mean moves by more sds than this from one window to the next, nor any
# sd by a larger fraction. That test sees far smaller changes than the noisy ELBO itself would.
_TOLERANCE = 0.15
_TOO_NARROW = (
    'Under likelihood="augmented", ADVI takes the latents as independent of the parameters, which '
    'biases the estimates and makes the sds too small. Use "nuts", or likelihood="auto".'
)


def fit_advi(
    core: ModelCore, settings: Settings, *, draws: int = 2000, n: int = 20_000
) -> Estimate:
    """Fit by ADVI in at most `n` steps, and take `draws` draws from the approximation."""
    check_counts(draws=draws, n=n)
    whitened = Whitened(core, settings)
    model = whitened.pymc_model()
    import pymc as pm
    import pytensor

    rate = pytensor.shared(np.float64(_FIRST_RATE))
    start_sigma = {VARIABLE: np.ones(whitened.size)}
    advi = pm.ADVI(model=model, random_seed=settings.seed(), start_sigma=start_sigma)
    with model:
        step = advi_step(advi, rate)

    window, taken, change = _FIRST_WINDOW, 0, np.inf
    mean, sd = np.full(whitened.free_size, np.inf), np.ones(whitened.free_size)
    with tqdm(desc="ADVI", unit=" steps", disable=not settings.progressbar) as bar:
        while taken < n and not change < _TOLERANCE:
            length = min(window, n - taken)
            total = np.zeros((2, whitened.size))  # the sums of the means, and of the sds
            for _ in range(length):
                step()
                total += advi_mean_and_sd(advi)
                bar.update()
            new_mean, new_sd = total[:, : whitened.free_size] / length
            change = max(
                np.abs((new_mean - mean) / new_sd).max(), np.abs(np.log(new_sd / sd)).max()
            )
            mean, sd, taken, window = new_mean, new_sd, taken + length, 2 * window
            rate.set_value(rate.get_value() / 2)

    problems: tuple[str, ...] = ()
    if not change < _TOLERANCE:
        problems = (f'The ELBO had not settled after {taken} steps. Raise n=, or use "nuts".',)
    # Mirrored pairs, so that the draws have the mean of the approximation.
    noise = settings.rng.standard_normal(((draws + 1) // 2, whitened.free_size))
    z = mean + sd * np.stack([noise, -noise], axis=1).reshape(1, -1, whitened.free_size)[:, :draws]
    notes = (*whitened.notes, f"ADVI took {taken} steps.")
    if whitened.size > whitened.free_size:  # the latents' errors are in the approximation too
        warn(_TOO_NARROW, ApproximationWarning)
        notes += (_TOO_NARROW,)
    return Estimate.from_draws(
        "advi",
        whitened.parameters(z),
        likelihood=whitened.likelihood,
        problems=problems,
        notes=notes,
    )
