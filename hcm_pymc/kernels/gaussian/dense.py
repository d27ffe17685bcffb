"""A unit of one part: the density of what is seen, and one rectangle given that."""

from typing import Any

from hcm_pymc.kernels.gaussian.layout import VALUE
from hcm_pymc.kernels.lane_arrays import Grid, carve, fill, row, view
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lanes import Lanes, splat
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, solve, work_cells
from hcm_pymc.kernels.special import LOG_SQRT_2PI, log


def dense_work(n: Any, latents: Any) -> int:
    """Give the scratch space that `dense` needs."""
    return int(n * latents + work_cells.py_func(n))


@inlined
def _latent_part(block: Grid, n: int, latents: int) -> tuple[Grid, Grid, Grid]:
    loadings = view(block, (COV + n) * n, latents)
    return loadings, row(loadings, n), row(loadings, n + 1)


@helper
def _add_latents(n: int, latents: int, block: Grid, spread: Grid) -> None:
    """Move the limits by A mean, and add A psi A' to the covariance. Leaves A psi in `spread`."""
    loadings, mean, psi = _latent_part(block, n, latents)
    for a in range(latents):
        for i in range(n):
            entry = splat(0.0)
            for b in range(latents):
                entry += loadings[i, b] * psi[a, b]
            spread[i, a] = entry
            block[LOWER, i] -= loadings[i, a] * mean[a]
            block[UPPER, i] -= loadings[i, a] * mean[a]
            for j in range(i + 1):
                block[COV + i, j] += entry * loadings[j, a]


@helper
def _add_latents_backward(n: int, latents: int, block: Grid, spread: Grid, bar: Grid) -> None:
    loadings, mean, _ = _latent_part(block, n, latents)
    d_loadings, d_mean, d_psi = _latent_part(bar, n, latents)
    fill(d_mean, (1 + latents) * latents, 0.0)
    for a in range(latents):
        for i in range(n):
            through_spread = through_loadings = splat(0.0)
            for j in range(n):
                entry = bar[COV + max(i, j), min(i, j)]
                through_spread += entry * spread[j, a]
                through_loadings += entry * loadings[j, a]
            d_shift = bar[LOWER, i] + bar[UPPER, i]
            d_loadings[i, a] = 2.0 * through_spread - d_shift * mean[a]
            d_mean[a] -= d_shift * loadings[i, a]
            for b in range(latents):
                d_psi[a, b] += through_loadings * loadings[i, b]


@helper
def condition(n: int, d: int, block: Grid) -> Lanes:
    """Condition on the seen propensities, last first, and return their log-density."""
    cov, value = row(block, COV), splat(0.0)
    for k in range(n - 1, d - 1, -1):
        y, precision = block[UPPER, k], 1.0 / cov[k, k]
        value -= 0.5 * (log(cov[k, k]) + y * y * precision) + LOG_SQRT_2PI
        for i in range(k):
            slope = cov[k, i] * precision
            block[LOWER, i] -= slope * y
            block[UPPER, i] -= slope * y
            for j in range(i + 1):
                cov[i, j] -= slope * cov[k, j]
    return value


@helper
def condition_backward(n: int, d: int, block: Grid, bar: Grid) -> None:
    """Carry a gradient in the bounded propensities back through `condition`."""
    cov, d_cov = row(block, COV), row(bar, COV)
    for k in range(d, n):
        precision = 1.0 / cov[k, k]
        score = block[UPPER, k] * precision
        d_y, d_variance = -score, 0.5 * (score * score - precision)
        for i in range(k):
            pull = splat(0.0)
            for j in range(k):
                pull += d_cov[max(i, j), min(i, j)] * cov[k, j]
            pull *= precision
            slope, d_shift = cov[k, i] * precision, bar[LOWER, i] + bar[UPPER, i]
            d_cov[k, i] = -0.5 * d_shift * score - pull
            d_y -= d_shift * slope
            d_variance += slope * (d_shift * score + pull)
        bar[LOWER, k], bar[UPPER, k], d_cov[k, k] = 0.0, d_y, d_variance


@inlined
def to_rectangle(n: int, d: int, latents: int, block: Grid, spread: Grid) -> Lanes:
    """Leave the rectangle given what is seen, and return the log-density of that."""
    for i in range(d):
        block[EXTRA, i] = block[UPPER, i] - block[LOWER, i]
    _add_latents(n, latents, block, spread)
    return condition(n, d, block)


@inlined
def from_rectangle(n: int, d: int, latents: int, block: Grid, spread: Grid, bar: Grid) -> None:
    """Carry the gradient of the rectangle back, and add that of the density."""
    condition_backward(n, d, block, bar)
    _add_latents_backward(n, latents, block, spread, bar)
    for i in range(n):
        for j in range(i):
            bar[COV + i, j] *= 2.0


@helper
def dense(call: Any, shape: Any, at: int, mode: int, cells: Grid, out: Grid, work: Grid) -> None:
    """Solve a block of the shape (L, n, d)."""
    latents, n, d = int(shape[at]), int(shape[at + 1]), int(shape[at + 2])
    block, bar = view(cells, 0, n), view(out, 0, n)
    spread, rest = carve(work, n, latents)
    value = to_rectangle(n, d, latents, block, spread)
    if d > 0:
        solve(call, d, mode != VALUE, block, bar, rest)
        value += bar[EXTRA, 0]
    if mode != VALUE:
        from_rectangle(n, d, latents, block, spread, bar)
    work[0] = value
