"""Normal rectangles by expectation propagation (EP), with a third-cumulant correction.

EP replaces the limits on each variable by a normal-shaped factor, its *site*, so that the
truncated normal is approximated by a normal N(mu, S). The *cavity* N(m, c) of variable i is its
marginal without its own site. A *sweep* sets each site in turn so that the marginal has the mean
and variance of the cavity truncated to the limits, and sweeps are repeated until nothing moves.

Let tau be the precisions of the sites, and Z and s the mass and skewness of a truncated cavity.
Then

    log P = sum_i [log Z_i + log(p_i / r_i) / 2 - g_i m_i / 2] + sum_{i<j} s_i s_j R_ij^3 / 6,

where R is the correlation of S, r_i = S_ii / c_i, g = cov^-1 mu, and the product of the p_i
is |S| / |cov|. The first sum is that of Cunningham, Hennig and Lacoste-Julien (2011), and the
second that of Opper, Paquet and Winther (2013).

The sweeps carry r and g in place of the sites' natural parameters. The usual cavity,
1 / S_ii - tau_i, cancels entirely on a narrow interval; c = S_ii / r and m = mu - c g do not.
"""

from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, carve, fill, row, view
from hcm_pymc.kernels.lanes import any_lane, maximum, splat, sqrt, where
from hcm_pymc.kernels.mvncd.block import COV, EXTRA, LOWER, UPPER, Call
from hcm_pymc.kernels.mvncd.sites import (
    D_SKEW,
    INV_SD,
    MOST_SWEEPS,
    OWN,
    SKEW,
    TOLERANCE,
    cavity_adjoints,
    correct_limits,
    describe,
    movement,
    tilt,
)
from hcm_pymc.kernels.special import log

# The rows of the table of sites that hold mu, r, g, tau and p of the formula above.
_MU, _R, _G, _TAU, _P, _ROWS = range(OWN, OWN + 6)


@helper
def _converge(d: int, problem: LaneArray, s: LaneArray, site: LaneArray, slope: LaneArray) -> None:
    """Update the sites in turn until every lane has converged. `s` is the lower triangle of S."""
    for i in range(d):
        site[_MU, i] = site[_G, i] = site[_TAU, i] = 0.0
        site[_R, i] = site[_P, i] = 1.0
        for j in range(i + 1):
            s[i, j] = problem[COV + i, j]
    moving = splat(1.0) > 0.0
    for _ in range(MOST_SWEEPS if d > 1 else 1):
        change = splat(0.0)
        for i in range(d):
            old_variance, old_mean = s[i, i], site[_MU, i]
            c = old_variance / site[_R, i]
            m, sd = old_mean - c * site[_G, i], sqrt(c)
            inverse_sd, inverse = 1.0 / sd, 1.0 / old_variance
            t = tilt(problem, i, m, inverse_sd)
            # A converged lane stays as it is, so that it does not depend on its neighbours.
            variance = where(moving, c * t.variance, old_variance)
            mean = where(moving, m + sd * t.mean, old_mean)
            shift, shrink = mean - old_mean, old_variance - variance
            change = maximum(change, movement(shift, abs(mean) + abs(m), shrink, inverse))

            # Every variable follows the new marginal of i by its regression on i, of slope beta.
            for j in range(d):
                slope[j] = beta = (s[i, j] if j <= i else s[j, i]) * inverse
                tau_beta = site[_TAU, j] * beta
                site[_MU, j] += beta * shift
                if j != i:
                    site[_G, j] -= tau_beta * shift
                    site[_R, j] += tau_beta * beta * shrink
            # Row i is scaled and not subtracted from, which keeps it precise when it is tiny.
            for j in range(d):
                if j == i:
                    for k in range(i):
                        s[i, k] = where(moving, slope[k] * variance, s[i, k])
                    continue
                factor = slope[j] * shrink
                kept = s[j, min(i, j)]
                for k in range(j + 1):
                    s[j, k] -= factor * slope[k]
                if j > i:
                    s[j, i] = where(moving, slope[j] * variance, kept)
            s[i, i], site[_MU, i] = variance, mean
            site[_R, i] = where(moving, t.variance, site[_R, i])
            site[_G, i] = where(moving, t.mean * inverse_sd, site[_G, i])
            site[_TAU, i] = where(moving, (1.0 - t.variance) / variance, site[_TAU, i])
            site[_P, i] = where(moving, site[_P, i] * variance * inverse, site[_P, i])
        moving = change > TOLERANCE**2
        if not any_lane(moving):
            break


@helper
def _evaluate(d: int, problem: LaneArray, s: LaneArray, site: LaneArray, result: LaneArray) -> None:
    """Write the value, and the uncorrected gradient in the limits. `s` becomes R - I, in full."""
    value = splat(0.0)
    for i in range(d):
        c = s[i, i] / site[_R, i]
        m, inverse_sd = site[_MU, i] - c * site[_G, i], 1.0 / sqrt(c)
        t = tilt(problem, i, m, inverse_sd)
        value += log(t.mass * sqrt(site[_P, i] / site[_R, i])) + t.log_scale - 0.5 * site[_G, i] * m
        result[LOWER, i], result[UPPER, i] = -t.at_lower * inverse_sd, t.at_upper * inverse_sd
        describe(site, i, t)
        site[INV_SD, i] = 1.0 / sqrt(s[i, i])
        s[i, i] = site[D_SKEW, i] = 0.0
        for j in range(i):
            s[i, j] = s[j, i] = r = s[i, j] * site[INV_SD, i] * site[INV_SD, j]
            cube = r * r * r * (1 / 6)
            site[D_SKEW, i] += cube * site[SKEW, j]
            site[D_SKEW, j] += cube * site[SKEW, i]
        value += site[D_SKEW, i] * site[SKEW, i]
    result[EXTRA, 0] = value


@helper
def _converge_adjoint(
    d: int, r: LaneArray, site: LaneArray, source: LaneArray, adjoint: LaneArray
) -> None:
    """Iterate to the adjoints of EP's fixed point, in the terms of `sites.cavity_adjoints`.

    An adjoint is the derivative of the correction in a quantity, through all that depends on it.
    Rows 0 to 3 of `adjoint` get those of eta, omega, nu and tau. `r` is R - I, and `source` is the
    direct effect of tau on the correction.
    """
    fill(adjoint, 4 * d, 0.0)
    moving = splat(1.0) > 0.0
    for _ in range(MOST_SWEEPS):
        change = splat(0.0)
        for i in range(d):
            nu, tau = splat(0.0), source[i]
            for j in range(d):
                nu += r[i, j] * adjoint[0, j]
                tau += r[i, j] * r[i, j] * adjoint[1, j]
            eta, omega = cavity_adjoints(site, i, nu, tau)
            change = maximum(change, abs(eta - adjoint[0, i]) + abs(omega - adjoint[1, i]))
            adjoint[0, i], adjoint[1, i] = (
                where(moving, eta, adjoint[0, i]),
                where(moving, omega, adjoint[1, i]),
            )
            adjoint[2, i], adjoint[3, i] = (
                where(moving, nu, adjoint[2, i]),
                where(moving, tau, adjoint[3, i]),
            )
        moving = moving & (change > 0.1 * TOLERANCE)
        if not any_lane(moving):
            break


@helper
def _differentiate(
    d: int, r: LaneArray, site: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Write the gradient in the correlations, and correct that in the limits. `r` is R - I.

    The uncorrected value is stationary in the sites, so its gradient in the covariance is
    (g g' + T S T - T) / 2, where T = diag(tau). A change E of the covariance moves S by B E B' and
    mu by B E g, with B = I - S T. So the correction adds B' (G - diag(omega)) B + sym(B' eta g'),
    where G is its gradient in S, and eta and omega are the adjoints from `_converge_adjoint`.
    """
    h, work = carve(work, d, d)  # G, in sds
    product, work = carve(work, d, d)
    adjoint, work = carve(work, 4, d)
    source, work = carve(work, 1, d)
    own, work = carve(work, 1, d)  # B, in sds, is diag(own) - (R - I) diag(other)
    other, work = carve(work, 1, d)
    b_eta = view(work, 0, d)
    for i in range(d):
        diagonal = splat(0.0)
        for j in range(d):
            h[i, j] = entry = 0.25 * site[SKEW, i] * site[SKEW, j] * r[i, j] * r[i, j]
            diagonal -= entry * r[i, j]
        h[i, i] = diagonal
        own[i] = site[_R, i] * site[INV_SD, i]
        other[i] = (1.0 - site[_R, i]) * site[INV_SD, i]
    for k in range(d):  # product = (R - I) G, and source = -diag(R G R)
        total = h[k, k]
        for i in range(d):
            entry = splat(0.0)
            for j in range(d):
                entry += r[k, j] * h[i, j]
            product[k, i] = entry
            total += r[k, i] * (entry + 2.0 * h[k, i])
        source[k] = -total

    _converge_adjoint(d, r, site, source, adjoint)

    for k in range(d):  # product = B' (G - diag(omega)), and b_eta = B' eta
        for i in range(d):
            product[k, i] = own[k] * h[k, i] - other[k] * (product[k, i] - r[k, i] * adjoint[1, i])
        product[k, k] -= own[k] * adjoint[1, k]
        b_eta[k] = own[k] * adjoint[0, k] - other[k] * adjoint[2, k]
        correct_limits(result, site, k, adjoint[2, k], adjoint[3, k])
    d_corr, g = row(result, COV), row(site, _G)
    for i in range(d):
        for j in range(i):
            entry = splat(0.0)
            for k in range(d):
                entry += product[i, k] * r[j, k]
            plain = g[i] * (g[j] + b_eta[j]) + b_eta[i] * g[j] + other[i] * other[j] * r[i, j]
            d_corr[i, j] = 0.5 * plain + product[i, j] * own[j] - entry * other[j]


@inlined
def ep(
    call: Call, d: int, differentiate: bool, problem: LaneArray, result: LaneArray, work: LaneArray
) -> None:
    """Solve a block by expectation propagation. `block` describes the arguments."""
    s, work = carve(work, d, d)
    site, work = carve(work, _ROWS, d)
    _converge(d, problem, s, site, work)
    _evaluate(d, problem, s, site, result)
    if differentiate:
        _differentiate(d, s, site, result, work)
