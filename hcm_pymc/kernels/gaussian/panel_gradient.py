"""The gradient of the `panel` solver's log-likelihood in every number of its block.

It is the gradient of `mvncd.ep`, with each matrix held as block-diagonal plus low rank. `panel`
defines A, c, U, D, P, V, R and zhat. The correction for skewness is not stationary in the sites, so
its gradient needs the adjoints eta and omega of their fixed point (see `sites.cavity_adjoints`).

G is the correction's gradient in the approximation's covariance, in sds, and H = G - diag(omega).
Of H, only its parts on the diagonal and Y = H V are formed. With J the Cholesky factor of P,
Q = J V'Y J' and zeta = J V' eta. For a part with error covariance C, in the propensities' units:

    N = C^-1 (A - U),  g = C^-1 (c + (U - A) zhat),  B' = C^-1 D,  X = B' Y J',
    p = B' eta - N zeta,
    dA = (g + p) (mean + zhat)' + g zeta' + 2 X - N (P + 2 Q),
    dC = sym((g / 2 + p) g' + N (P / 2 + Q) N' - 2 X N') + B' H B + (B' C^-1 - C^-1) / 2.
"""

from hcm_pymc.kernels.gaussian.layout import part_size
from hcm_pymc.kernels.gaussian.panel_state import (
    CENTRE,
    D_ETA,
    D_NU,
    D_OMEGA,
    D_TAU,
    SOURCE,
    Panel,
    Part,
    correlations,
    local,
    part_of,
)
from hcm_pymc.kernels.jit import helper, inlined
from hcm_pymc.kernels.lane_arrays import LaneArray, carve, fill, row, view
from hcm_pymc.kernels.lanes import Lanes, any_lane, maximum, splat, where
from hcm_pymc.kernels.mvncd.block import COV, UPPER
from hcm_pymc.kernels.mvncd.sites import (
    D_SKEW,
    INV_SD,
    MOST_SWEEPS,
    SKEW,
    TOLERANCE,
    cavity_adjoints,
    correct_limits,
)
from hcm_pymc.kernels.small import add_outer, congruence, dot, invert, quadratic


@inlined
def _g_entry(p: Part, i: int, j: int) -> Lanes:
    """Return entry (i, j) of G, within a part."""
    if i == j:
        return -1.5 * p.site[SKEW, i] * p.site[D_SKEW, i]
    whole = correlations(p, i, j)[0]
    return 0.25 * p.site[SKEW, i] * p.site[SKEW, j] * whole * whole


@helper
def _find_sources(s: Panel, inner: LaneArray) -> None:
    """Compute the constant terms of the adjoint equations.

    G V goes to `s.y`, V' G V to `inner`, and -diag(R G R) to the row `SOURCE` of the sites.
    """
    latents, offset, first = s.latents, 0, 0
    fill(inner, latents * latents, 0.0)
    for k in range(s.parts):
        p = part_of(s, k, offset, first)
        for i in range(p.d):
            y, quarter = row(p.y, i), 0.25 * p.site[SKEW, i]
            for a in range(latents):
                y[a] *= quarter
            for j in range(p.d):
                rest = (
                    _g_entry(p, i, j) - quarter * p.site[SKEW, j] * p.shared[i, j] * p.shared[i, j]
                )
                for a in range(latents):
                    y[a] += rest * p.v[j, a]
            add_outer(latents, inner, splat(1.0), row(p.v, i), y)
        offset, first = offset + part_size(p.n, latents), first + p.d
    offset = first = 0
    for k in range(s.parts):
        p = part_of(s, k, offset, first)
        for i in range(p.d):
            total = quadratic(latents, inner, row(p.v, i))
            for j in range(p.d):
                entry = 2.0 * dot(latents, row(p.y, j), row(p.v, i))
                for m in range(p.d):
                    entry += _g_entry(p, j, m) * local(p, m, i)
                total += local(p, i, j) * entry
            p.site[SOURCE, i] = -total
        offset, first = offset + part_size(p.n, latents), first + p.d


@helper
def _solve_adjoint(s: Panel, first_moment: LaneArray, second_moment: LaneArray) -> None:
    """Iterate to the adjoints eta and omega, which are left in the table of sites.

    `first_moment` receives V' eta, and `second_moment` receives V' diag(omega) V.
    """
    latents, moving = s.latents, splat(1.0) > 0.0
    fill(first_moment, latents, 0.0)
    fill(second_moment, latents * latents, 0.0)
    for _ in range(MOST_SWEEPS):
        change, offset, first = splat(0.0), 0, 0
        for k in range(s.parts):
            p = part_of(s, k, offset, first)
            for i in range(p.d):
                site, v = p.site, row(p.v, i)
                nu = dot(latents, v, first_moment)
                tau = site[SOURCE, i] + quadratic(latents, second_moment, v)
                for j in range(p.d):
                    whole, shared = correlations(p, i, j)
                    nu += (whole - shared) * site[D_ETA, j]
                    tau += (whole * whole - shared * shared) * site[D_OMEGA, j]
                eta, omega = cavity_adjoints(site, i, nu, tau)
                eta = where(moving, eta - site[D_ETA, i], 0.0)
                omega = where(moving, omega - site[D_OMEGA, i], 0.0)
                change = maximum(change, abs(eta) + abs(omega))
                site[D_ETA, i] += eta
                site[D_OMEGA, i] += omega
                site[D_NU, i] = where(moving, nu, site[D_NU, i])
                site[D_TAU, i] = where(moving, tau, site[D_TAU, i])
                for a in range(latents):
                    first_moment[a] += eta * v[a]
                add_outer(latents, second_moment, omega, v, v)
            offset, first = offset + part_size(p.n, latents), first + p.d
        moving = change > 0.1 * TOLERANCE
        if not any_lane(moving):
            break


@helper
def _differentiate_part(
    s: Panel, p: Part, zeta: LaneArray, middle: LaneArray, work: LaneArray
) -> None:
    """Write the gradient in one part, and add its share to the gradient in the latents' mean.

    `middle` is P / 2 + Q.
    """
    n, latents, cov = p.n, s.latents, row(p.state, COV)
    inverse, work = carve(work, n, n)
    b, work = carve(work, n, n)  # B', with each column divided by its marginal's sd
    n_matrix, work = carve(work, n, latents)  # N
    rests, work = carve(work, n, latents)  # N (P / 2 + Q) - X
    vectors, work = carve(work, 2, n)  # g and p
    invert(n, row(p.block, COV), inverse, work)
    d_loadings = view(p.bar, (COV + n) * n, latents)
    for i in range(n):
        g, p_entry = dot(n, row(inverse, i), row(p.state, CENTRE)), splat(0.0)
        for j in range(p.d):
            b[i, j] = dot(n, row(inverse, i), row(cov, j)) * p.site[INV_SD, j]
            p_entry += b[i, j] * p.site[D_ETA, j]
        for a in range(latents):
            n_entry = through = splat(0.0)
            for j in range(n):
                n_entry += inverse[i, j] * (p.a[j, a] - p.u[j, a])
            for j in range(p.d):
                through += b[i, j] * (p.y[j, a] - p.site[D_OMEGA, j] * p.v[j, a])
            n_matrix[i, a], work[a] = n_entry, through
            g, p_entry = g - n_entry * s.zhat[a], p_entry - n_entry * zeta[a]
        vectors[0, i], vectors[1, i] = g, p_entry
        for a in range(latents):
            rest = dot(latents, row(n_matrix, i), row(middle, a)) - dot(a + 1, work, row(s.root, a))
            rests[i, a] = rest
            d_loadings[i, a] = (g + p_entry) * (s.mean[a] + s.zhat[a]) + g * zeta[a] - 2.0 * rest
            s.d_mean[a] += (g + p_entry) * p.a[i, a]
        if i < p.d:
            correct_limits(p.bar, p.site, i, p.site[D_NU, i], p.site[D_TAU, i])
        else:
            p.bar[UPPER, i] = -g - p_entry
    for i in range(n):
        for j in range(p.d):  # row i of B' H + C^-1 / 2, in sds
            entry = 0.5 * inverse[i, j] / p.site[INV_SD, j] - b[i, j] * p.site[D_OMEGA, j]
            for m in range(p.d):
                entry += b[i, m] * _g_entry(p, m, j)
            work[j] = entry
        for j in range(i + 1):
            entry = vectors[0, i] * (vectors[0, j] + vectors[1, j]) + vectors[1, i] * vectors[0, j]
            entry = 0.5 * (entry - inverse[i, j]) + dot(p.d, work, row(b, j))
            for a in range(latents):
                entry += rests[i, a] * n_matrix[j, a] + n_matrix[i, a] * rests[j, a]
                entry -= n_matrix[i, a] * dot(latents, row(middle, a), row(n_matrix, j))
            p.bar[COV + i, j] = entry if i == j else 2.0 * entry


@helper
def differentiate(s: Panel) -> None:
    """Complete `s.bar`, which so far holds only the uncorrected gradient in the limits."""
    latents = s.latents
    inner, work = carve(s.spare, latents, latents)
    middle, work = carve(work, latents, latents)
    first_moment, work = carve(work, 1, latents)
    zeta, work = carve(work, 1, latents)
    _find_sources(s, inner)
    _solve_adjoint(s, first_moment, middle)
    for k in range(latents * latents):
        inner[k] -= middle[k]
    congruence(latents, s.root, inner, middle, work)
    for a in range(latents):
        zeta[a] = dot(latents, row(s.root, a), first_moment)
        for b in range(latents):
            middle[a, b] += 0.5 * s.p[a, b]

    fill(s.d_mean, latents, 0.0)
    offset = first = 0
    for k in range(s.parts):
        p = part_of(s, k, offset, first)
        _differentiate_part(s, p, zeta, middle, work)
        offset, first = offset + part_size(p.n, latents), first + p.d

    # The gradient in psi is psi^-1 middle psi^-1, once these terms are added.
    for a in range(latents):
        for b in range(latents):
            outer = s.zhat[a] * (s.zhat[b] + zeta[b]) + zeta[a] * s.zhat[b]
            middle[a, b] += 0.5 * (outer - s.psi[a, b])
    invert(latents, s.psi, inner, work)
    congruence(latents, inner, middle, row(s.d_mean, 1), work)
