"""The solver for a group of one part, by its whole covariance matrix.

Integrating the latents out leaves x ~ N(A mean, A psi A' + the errors' covariance). The likelihood
is the density of the observed propensities, times the probability of the rectangle of the bounded
ones given those. An MVNCD method computes that probability. The gradient retraces these steps
backwards.
"""

from hcm_pymc.kernels.gaussian.layout import VALUE
from hcm_pymc.kernels.jit import helper, inlined, uncompiled
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, carve, fill, row, view
from hcm_pymc.kernels.lanes import Lanes, splat
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call, solve, work_size
from hcm_pymc.kernels.special import LOG_SQRT_2PI, log


def dense_work(n: int, latents: int) -> int:
    """Return the scratch space that `dense` needs for n propensities."""
    return int(n * latents + uncompiled(work_size)(n))


@inlined
def _latent_part(block: LaneArray, n: int, latents: int) -> tuple[LaneArray, LaneArray, LaneArray]:
    """View the loadings A, and the latents' mean and covariance psi, in a block or its gradient."""
    loadings = view(block, (COV + n) * n, latents)
    return loadings, row(loadings, n), row(loadings, n + 1)


@helper
def _add_latents(n: int, latents: int, block: LaneArray, a_psi: LaneArray) -> None:
    """Subtract A mean from the limits, and add A psi A' to the covariance. Fills `a_psi`."""
    loadings, mean, psi = _latent_part(block, n, latents)
    for a in range(latents):
        for i in range(n):
            entry = splat(0.0)
            for b in range(latents):
                entry += loadings[i, b] * psi[a, b]
            a_psi[i, a] = entry
            block[LOWER, i] -= loadings[i, a] * mean[a]
            block[UPPER, i] -= loadings[i, a] * mean[a]
            for j in range(i + 1):
                block[COV + i, j] += entry * loadings[j, a]


@helper
def _add_latents_backward(
    n: int, latents: int, block: LaneArray, a_psi: LaneArray, bar: LaneArray
) -> None:
    """Write the gradient in A, the mean and psi, from that in the limits and the covariance."""
    loadings, mean, _ = _latent_part(block, n, latents)
    d_loadings, d_mean, d_psi = _latent_part(bar, n, latents)
    fill(d_mean, (1 + latents) * latents, 0.0)
    for a in range(latents):
        for i in range(n):
            through_a_psi = through_loadings = splat(0.0)
            for j in range(n):
                entry = bar[COV + max(i, j), min(i, j)]
                through_a_psi += entry * a_psi[j, a]
                through_loadings += entry * loadings[j, a]
            d_shift = bar[LOWER, i] + bar[UPPER, i]
            d_loadings[i, a] = 2.0 * through_a_psi - d_shift * mean[a]
            d_mean[a] -= d_shift * loadings[i, a]
            for b in range(latents):
                d_psi[a, b] += through_loadings * loadings[i, b]


@helper
def condition(n: int, d: int, block: LaneArray) -> Lanes:
    """Condition on the observed propensities, d to n - 1, and return their log-density.

    They are eliminated one at a time, the last first. The first d columns of `block` are left with
    the limits less the conditional mean, and with the conditional covariance.
    """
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
def condition_backward(n: int, d: int, block: LaneArray, bar: LaneArray) -> None:
    """Carry the gradient in the bounded propensities back through `condition`.

    The gradient of the log-density that `condition` returned is added on the way.
    """
    cov, d_cov = row(block, COV), row(bar, COV)
    for k in range(d, n):
        precision = 1.0 / cov[k, k]
        score = block[UPPER, k] * precision
        d_y, d_variance = -score, 0.5 * (score * score - precision)
        for i in range(k):
            d_cov_slope = splat(0.0)
            for j in range(k):
                d_cov_slope += d_cov[max(i, j), min(i, j)] * cov[k, j]
            d_cov_slope *= precision
            slope, d_shift = cov[k, i] * precision, bar[LOWER, i] + bar[UPPER, i]
            d_cov[k, i] = -0.5 * d_shift * score - d_cov_slope
            d_y -= d_shift * slope
            d_variance += slope * (d_shift * score + d_cov_slope)
        bar[LOWER, k], bar[UPPER, k], d_cov[k, k] = 0.0, d_y, d_variance


@inlined
def to_rectangle(n: int, d: int, latents: int, block: LaneArray, a_psi: LaneArray) -> Lanes:
    """Reduce a block to the rectangle given the observed values, and return their log-density."""
    for i in range(d):
        # The width is taken before the limits are shifted, which would cost it digits.
        block[EXTRA, i] = block[UPPER, i] - block[LOWER, i]
    _add_latents(n, latents, block, a_psi)
    return condition(n, d, block)


@inlined
def from_rectangle(
    n: int, d: int, latents: int, block: LaneArray, a_psi: LaneArray, bar: LaneArray
) -> None:
    """Turn the gradient in the rectangle of `to_rectangle` into that in the whole block."""
    condition_backward(n, d, block, bar)
    _add_latents_backward(n, latents, block, a_psi, bar)
    for i in range(n):
        for j in range(i):
            bar[COV + i, j] *= 2.0


@helper
def dense(
    call: Call,
    shape: Pointer,
    at: int,
    mode: int,
    inputs: LaneArray,
    out: LaneArray,
    work: LaneArray,
) -> None:
    """Solve a block of one part. Its shape is (L, n, d)."""
    latents, n, d = int(shape[at]), int(shape[at + 1]), int(shape[at + 2])
    block, bar = view(inputs, 0, n), view(out, 0, n)
    a_psi, rest = carve(work, n, latents)
    value = to_rectangle(n, d, latents, block, a_psi)
    if d > 0:
        solve(call, d, mode != VALUE, block, bar, rest)
        value += bar[EXTRA, 0]
    if mode != VALUE:
        from_rectangle(n, d, latents, block, a_psi, bar)
    work[0] = value
