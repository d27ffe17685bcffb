"""What expectation propagation does at one site, whatever the form of the covariance.

A table of sites has a column a dimension. At the fixed point, its first rows describe the site's
cavity truncated to the limits, in units of its sd.
"""

from hcm_pymc.kernels.lane_arrays import Grid
from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.lanes import Lanes, maximum, sqrt
from hcm_pymc.kernels.mvncd.block import EXTRA, LOWER, UPPER
from hcm_pymc.kernels.truncated import Truncated, truncate

# A lane stops when a sweep moves no marginal by more than this, in its own sds. What is left is
# some ten times less, and reaches the value only through the small correction.
TOLERANCE = 1e-6
MOST_SWEEPS = 200

# D_SKEW is the derivative of the correction in SKEW. The rows from OWN on are the caller's.
INV_SD, SKEW, KURT, FIFTH, TO_LOWER, TO_UPPER, D_SKEW, OWN = range(8)


@inlined
def tilt(problem: Grid, i: int, mean: Lanes, inverse_sd: Lanes) -> Truncated:
    """Truncate a cavity to the limits of dimension i."""
    return truncate(
        (problem[LOWER, i] - mean) * inverse_sd,
        (problem[UPPER, i] - mean) * inverse_sd,
        problem[EXTRA, i] * inverse_sd,
    )


@inlined
def movement(shift: Lanes, size: Lanes, shrink: Lanes, precision: Lanes) -> Lanes:
    """Give the squared move of a marginal in its sds, less the rounding of means of that `size`."""
    step = maximum(abs(shift) - 1e-14 * size, 0.0)
    return (step * step + shrink * shrink * precision) * precision


@inlined
def describe(site: Grid, i: int, t: Truncated) -> None:
    """Write the shape of a truncated cavity."""
    unit = 1.0 / sqrt(t.variance)
    square = unit * unit
    site[SKEW, i] = t.third * square * unit
    site[KURT, i] = t.fourth * square * square - 3.0
    site[FIFTH, i] = t.fifth * square * square * unit
    site[TO_LOWER, i], site[TO_UPPER, i] = t.to_lower * unit, t.to_upper * unit


@inlined
def cavity_adjoints(site: Grid, i: int, nu: Lanes, tau: Lanes) -> tuple[Lanes, Lanes]:
    """Give the adjoints of eta and omega from those of nu and tau, in units of the marginal's sd.

    Multiplying cavity i by exp(eta x - omega x^2 / 2) moves its site by nu = -omega s / 2 and
    tau = omega k / 2 - eta s (k is the excess kurtosis), and that moves the other cavities by
    eta_j = R_ij nu and omega_j = R_ij^2 tau.
    """
    skew, kurt, weight = site[SKEW, i], site[KURT, i], site[D_SKEW, i]
    direct = weight * (site[FIFTH, i] - skew * (7.0 + 1.5 * kurt))
    return weight * (kurt - 1.5 * skew * skew) - skew * tau, 0.5 * (kurt * tau - skew * nu - direct)


@inlined
def _limit_factor(x: Lanes, site: Grid, i: int, nu: Lanes, tau: Lanes) -> Lanes:
    skew, excess = site[SKEW, i], x * x - 1.0
    d_skew = x * (x * x - 3.0) - skew * (1.0 + 1.5 * excess)
    return 1.0 + nu * x - tau * excess + site[D_SKEW, i] * d_skew


@inlined
def correct_limits(result: Grid, site: Grid, i: int, nu: Lanes, tau: Lanes) -> None:
    """Scale the gradient in the limits for the correction, given the adjoints of nu and tau."""
    result[LOWER, i] *= _limit_factor(site[TO_LOWER, i], site, i, nu, tau)
    result[UPPER, i] *= _limit_factor(site[TO_UPPER, i], site, i, nu, tau)
