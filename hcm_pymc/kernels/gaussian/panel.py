"""The solver for a group of many parts, by expectation propagation at a cost linear in the parts.

The value equals that of `mvncd.ep` on the whole covariance matrix, and that module explains the
method. But here the normal approximation of the posterior is never formed as one matrix. It is held
as z ~ N(zhat, P) for the latents and, for each part, x | z ~ N(c + U z, D). Updating a site then
changes zhat and P, and the c, U and D of its own part only.

The correlations of the approximation are R = V V', plus the scaled D within each part. Row i of V
is row i of U times the Cholesky factor of P, divided by the marginal sd. The correction to the
value is a sum of s_i s_j R_ij^3 over all pairs of sites, with the skewnesses s. It comes from the
tensor T = sum_i s_i V_i V_i V_i, without a loop over pairs.

In the loops over parts, `offset` is the part's first element in the block and `first` is its first
site.
"""

from hcm_pymc.kernels.gaussian.layout import VALUE, part_size
from hcm_pymc.kernels.gaussian.panel_gradient import differentiate
from hcm_pymc.kernels.gaussian.panel_state import (
    CENTRE,
    NU,
    PRIOR_MEAN,
    RATIO,
    ROWS,
    TAU,
    Panel,
    Part,
    correlations,
    lay_out,
    part_of,
)
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, Pointer, fill, row
from hcm_pymc.kernels.lanes import Lanes, any_lane, maximum, minimum, splat, sqrt, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call
from hcm_pymc.kernels.mvncd.sites import (
    D_SKEW,
    INV_SD,
    MOST_SWEEPS,
    SKEW,
    TOLERANCE,
    describe,
    movement,
    tilt,
)
from hcm_pymc.kernels.small import cholesky, dot
from hcm_pymc.kernels.special import LOG_SQRT_2PI, log
from hcm_pymc.kernels.truncated import FAR, log_mass


@inlined
def _marginal(s: Panel, p: Part, i: int) -> tuple[Lanes, Lanes]:
    """Return the mean and variance of propensity i. Its covariance with z goes to `s.spare`."""
    u, mean, variance = row(p.u, i), p.state[CENTRE, i], p.state[COV + i, i]
    for a in range(s.latents):
        s.spare[a] = entry = dot(s.latents, row(s.p, a), u)
        mean, variance = mean + u[a] * s.zhat[a], variance + u[a] * entry
    return mean, variance


@inlined
def _match(
    s: Panel, p: Part, i: int, old: tuple[Lanes, Lanes], mean: Lanes, variance: Lanes
) -> None:
    """Update the approximation so that propensity i has a new mean and variance.

    `old` is what `_marginal` has just returned for it. A variance of 0 conditions on its value.
    """
    shift, shrink, precision = mean - old[0], old[1] - variance, 1.0 / old[1]
    for a in range(s.latents):
        slope = s.spare[a] * precision
        s.zhat[a] += slope * shift
        slope *= shrink * precision
        for b in range(s.latents):
            s.p[a, b] -= slope * s.spare[b]
    cov = row(p.state, COV)
    inverse = 1.0 / (variance * old[1] + shrink * cov[i, i])
    gain = (old[1] * shift + shrink * (old[0] - p.state[CENTRE, i])) * inverse
    for j in range(p.n):
        p.state[CENTRE, j] += cov[j, i] * gain
        if j != i:
            slope = cov[j, i] * shrink * inverse
            for k in range(p.n):
                cov[j, k] -= slope * cov[i, k]
            for a in range(s.latents):
                p.u[j, a] -= slope * p.u[i, a]
    kept = where(shrink == 0.0, 1.0, variance * old[1] * inverse)
    for k in range(p.n):
        cov[i, k] *= kept
    for a in range(s.latents):
        p.u[i, a] *= kept


@helper
def _initialize(s: Panel) -> Lanes:
    """Start from the prior, condition on the observed propensities, and return their log-density.

    From here on the limits and the latents are measured from their prior means.
    """
    latents, value = s.latents, splat(0.0)
    for a in range(latents):
        s.zhat[a] = 0.0
        for b in range(latents):
            s.p[a, b] = s.psi[a, b]
    offset = first = 0
    for k in range(s.parts):
        p = part_of(s, k, offset, first)
        for i in range(p.n):
            shift = dot(latents, row(p.a, i), s.mean)
            p.block[EXTRA, i] = minimum(p.block[UPPER, i] - p.block[LOWER, i], FAR)
            p.block[LOWER, i] = maximum(p.block[LOWER, i] - shift, -FAR)
            p.block[UPPER, i] = minimum(p.block[UPPER, i] - shift, FAR)
            p.state[CENTRE, i] = 0.0
            for j in range(i + 1):
                p.state[COV + i, j] = p.state[COV + j, i] = p.block[COV + i, j]
            for a in range(latents):
                p.u[i, a] = p.a[i, a]
        for i in range(p.d, p.n):
            old = _marginal(s, p, i)
            gap = p.block[UPPER, i] - old[0]
            value -= 0.5 * (log(old[1]) + gap * gap / old[1]) + LOG_SQRT_2PI
            _match(s, p, i, old, p.block[UPPER, i], splat(0.0))
        offset, first = offset + part_size(p.n, latents), first + p.d
    fill(s.site, ROWS * s.site.columns, 0.0)
    offset = first = 0
    for k in range(s.parts):
        p = part_of(s, k, offset, first)
        for i in range(p.d):
            p.site[PRIOR_MEAN, i] = p.state[CENTRE, i] + dot(latents, row(p.u, i), s.zhat)
            p.site[RATIO, i] = 1.0
        offset, first = offset + part_size(p.n, latents), first + p.d
    return value


@inlined
def _cavity(site: LaneArray, i: int, marginal: tuple[Lanes, Lanes]) -> tuple[Lanes, Lanes]:
    """Return the mean and variance of propensity i with its own site taken out."""
    variance = marginal[1] / maximum(1.0 - site[TAU, i] * marginal[1], 1e-15)
    return marginal[0] + variance * (site[TAU, i] * marginal[0] - site[NU, i]), variance


@helper
def _converge(s: Panel) -> None:
    """Update the sites in turn, until no marginal moves."""
    moving = splat(1.0) > 0.0
    for _ in range(MOST_SWEEPS):
        change, offset, first = splat(0.0), 0, 0
        for k in range(s.parts):
            p = part_of(s, k, offset, first)
            for i in range(p.d):
                old = _marginal(s, p, i)
                m, c = _cavity(p.site, i, old)
                sd, precision = sqrt(c), 1.0 / old[1]
                inverse_sd = 1.0 / sd
                t = tilt(p.block, i, m, inverse_sd)
                # A converged lane stays as it is, so that it does not depend on its neighbours.
                mean = where(moving, m + sd * t.mean, old[0])
                variance = where(moving, c * t.variance, old[1])
                moved = movement(mean - old[0], abs(mean) + abs(m), old[1] - variance, precision)
                change, tau = maximum(change, moved), (1.0 - t.variance) / variance
                _match(s, p, i, old, mean, variance)
                p.site[TAU, i] = where(moving, tau, p.site[TAU, i])
                p.site[NU, i] = where(moving, tau * mean + t.mean * inverse_sd, p.site[NU, i])
                p.site[RATIO, i] *= where(moving, variance * precision, 1.0)
            offset, first = offset + part_size(p.n, s.latents), first + p.d
        moving = change > TOLERANCE**2
        if not any_lane(moving):
            break


@helper
def _uncorrected(s: Panel) -> Lanes:
    """Return the value before its correction. Writes the gradient in the limits, V and T."""
    latents, value, offset, first = s.latents, splat(0.0), 0, 0
    cholesky(latents, s.p, s.root)
    fill(s.tensor, latents**3, 0.0)
    for k in range(s.parts):
        p = part_of(s, k, offset, first)
        for i in range(p.d):
            marginal = _marginal(s, p, i)
            m, c = _cavity(p.site, i, marginal)
            inverse_sd = 1.0 / sqrt(c)
            t = tilt(p.block, i, m, inverse_sd)
            value += log_mass(t) + 0.5 * log(p.site[RATIO, i] * c / marginal[1])
            value -= 0.5 * (marginal[0] - m) / c * (m - p.site[PRIOR_MEAN, i])
            p.bar[LOWER, i], p.bar[UPPER, i] = -t.at_lower * inverse_sd, t.at_upper * inverse_sd
            describe(p.site, i, t)
            p.site[INV_SD, i] = unit = 1.0 / sqrt(marginal[1])
            v = row(p.v, i)
            for a in range(latents):
                entry = splat(0.0)
                for b in range(a, latents):
                    entry += p.u[i, b] * s.root[b, a]
                v[a] = entry * unit
            for a in range(latents):
                for b in range(a + 1):
                    entry = p.site[SKEW, i] * v[a] * v[b]
                    for e in range(latents):
                        s.tensor[a * latents + b, e] += entry * v[e]
        offset, first = offset + part_size(p.n, latents), first + p.d
    return value


@helper
def _correct(s: Panel) -> Lanes:
    """Return the correction for skewness. Leaves sum_j s_j (V_i . V_j)^2 V_j in row i of `s.y`."""
    latents, value, offset, first = s.latents, splat(0.0), 0, 0
    for k in range(s.parts):
        p = part_of(s, k, offset, first)
        for i in range(p.d):
            v, y = row(p.v, i), row(p.y, i)
            fill(y, latents, 0.0)
            for a in range(latents):
                for b in range(a + 1):
                    entry = v[a] * v[b] * (1.0 if a == b else 2.0)
                    for e in range(latents):
                        y[e] += entry * s.tensor[a * latents + b, e]
            # T counts every pair as if R were V V'. The loop puts the pairs of one part right.
            cubes = dot(latents, v, y)
            for j in range(p.d):
                p.shared[i, j] = dot(latents, v, row(p.v, j))
                whole, shared = correlations(p, i, j)
                cubes += p.site[SKEW, j] * (whole * whole * whole - shared * shared * shared)
            p.site[D_SKEW, i] = cubes * (1 / 6)
            value += p.site[SKEW, i] * cubes * (1 / 12)
        offset, first = offset + part_size(p.n, latents), first + p.d
    return value


@helper
def panel(
    call: Call,
    shape: Pointer,
    at: int,
    mode: int,
    inputs: LaneArray,
    out: LaneArray,
    work: LaneArray,
) -> None:
    """Solve a block of many parts. Its shape is (L, the number of parts, n and d of each)."""
    s = lay_out(shape, at, inputs, out, work)
    value = _initialize(s)
    _converge(s)
    value += _uncorrected(s)
    value += _correct(s)
    if mode != VALUE:
        differentiate(s)
    work[0] = value
