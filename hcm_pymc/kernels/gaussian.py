"""The log-likelihood of jointly normal propensities, of which some are seen and some bounded.

A unit has n propensities x = A z + e, with z ~ N(mean, psi) and e ~ N(0, cov). The first d lie
between limits, and the rest equal their upper limit. The log-likelihood is the density of
those, plus the rectangle probability of the first d given them.

All of these inputs are linear in one vector of quantities, so a model reaches the kernel as a
sparse matrix, and no change of a formula compiles anything. A block holds one unit in each lane:
a rectangle problem of n columns, then A (n, L), the mean (L) and psi (L, L).
"""

from typing import Any

from hcm_pymc.arrays import Array, Ints
from hcm_pymc.kernels.claims import claim, wait_for
from hcm_pymc.kernels.grid import Grid, carve, fill, keep_alive, pointer, row, scratch, view
from hcm_pymc.kernels.jit import entry, helper, inlined
from hcm_pymc.kernels.lanes import WIDTH, Lanes, splat
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, solve, work_cells
from hcm_pymc.kernels.special import LOG_SQRT_2PI, log


def block_cells(n: Any, latents: Any) -> Any:
    """Give the size of a block."""
    return (COV + n) * n + (n + 1 + latents) * latents


_block_cells = inlined(block_cells)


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
def _condition(n: int, d: int, block: Grid) -> Lanes:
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
def _condition_backward(n: int, d: int, block: Grid, bar: Grid) -> None:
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


@entry
def evaluate(
    addresses: tuple[int, int, int],
    options: Array,
    tables: Any,
    quantities: Array,
    weights: Array,
    logp: Array,
    gradient: Array,
    progress: Ints,
) -> None:
    """Evaluate chunks of blocks until all are done.

    `tables` is ``(chunk_start, shape, entry_start, slot, position, factor)``. Block b has
    ``shape[b] = (n, d, L)``, and entry e adds ``factor[e] * quantities[position[e]]`` to its
    double number ``slot[e]``. `weights` and `logp` are (blocks, lanes). The weighted gradient is
    added to a row of `gradient` for each chunk, or for each lane of each block; without rows,
    it is not computed.
    """
    chunk_start, shape, entry_start, slot, position, factor = tables
    call = (*addresses, pointer(options))
    by_lane = len(gradient) == len(shape) * WIDTH
    most_n = most_latents = 0
    for b in range(len(shape)):
        most_n, most_latents = max(most_n, shape[b, 0]), max(most_latents, shape[b, 2])
    most = _block_cells(most_n, most_latents)
    inputs, outputs = scratch(most), scratch(most)
    memory = scratch(most_n * most_latents + work_cells(most_n))
    chunk = claim(progress, 0)
    while chunk < len(chunk_start) - 1:
        for b in range(chunk_start[chunk], chunk_start[chunk + 1]):
            n, d, latents = shape[b, 0], shape[b, 1], shape[b, 2]
            block, bar = view(inputs, 0, n), view(outputs, 0, n)
            spread, work = carve(view(memory, 0, n), n, latents)
            cells = _block_cells(n, latents)
            fill(block, cells, 0.0)
            entries = range(entry_start[b], entry_start[b + 1])
            for e in entries:
                inputs[slot[e]] += factor[e] * quantities[position[e]]

            for i in range(d):
                block[EXTRA, i] = block[UPPER, i] - block[LOWER, i]
            _add_latents(n, latents, block, spread)
            value = _condition(n, d, block)
            if d > 0:
                solve(call, d, len(gradient) > 0, block, bar, work)
                value += bar[EXTRA, 0]
            view(logp, b, 1)[0] = value
            if len(gradient) == 0:
                continue

            _condition_backward(n, d, block, bar)
            _add_latents_backward(n, latents, block, spread, bar)
            for i in range(n):  # an entry below the diagonal stands for its mirror image too
                for j in range(i):
                    bar[COV + i, j] *= 2.0
            weight = view(weights, b, 1)[0]
            for k in range(cells):
                bar[k] *= weight
            for e in entries:
                target = b * WIDTH + slot[e] % WIDTH if by_lane else chunk
                gradient[target, position[e]] += factor[e] * outputs[slot[e]]
        chunk = claim(progress, 1)
    keep_alive((inputs, outputs, memory))
    wait_for(progress, len(chunk_start) - 1)
