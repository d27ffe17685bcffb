"""What expectation propagation does for one variable, whatever the form of the covariance.

`ep` explains the terms site, cavity and sweep. It uses these functions with a dense covariance,
and `kernels.gaussian.panel` with one of blocks plus low rank.

The argument `site` is a table with a column for each variable. At the fixed point, its first rows
describe the *tilted distribution*, which is the cavity truncated to the variable's limits.
"""

from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.lane_arrays import LaneArray
from hcm_pymc.kernels.lanes import Lanes, maximum, sqrt
from hcm_pymc.kernels.mvncd.block import EXTRA, LOWER, UPPER
from hcm_pymc.kernels.truncated import Truncated, truncate

# A lane stops when a sweep moves no marginal by more than this, in its own sds. What is left is
# some ten times less, and reaches the value only through the small correction.
TOLERANCE = 1e-6
MOST_SWEEPS = 200

# The rows of the table: 1 over the sd of the tilted distribution; its skewness, excess kurtosis and
# standardised fifth moment; the two limits, in sds from its mean; and the derivative of the
# third-cumulant correction in the skewness. The rows from OWN on are the caller's.
INV_SD, SKEW, KURT, FIFTH, TO_LOWER, TO_UPPER, D_SKEW, OWN = range(8)


@inlined
def tilt(problem: LaneArray, i: int, mean: Lanes, inverse_sd: Lanes) -> Truncated:
    """Give the tilted distribution of variable i, in sds from the mean of its cavity."""
    return truncate(
        (problem[LOWER, i] - mean) * inverse_sd,
        (problem[UPPER, i] - mean) * inverse_sd,
        problem[EXTRA, i] * inverse_sd,
    )


@inlined
def movement(shift: Lanes, size: Lanes, shrink: Lanes, precision: Lanes) -> Lanes:
    """Give the squared change of a marginal in its sds, for the test of convergence.

    Its mean moved by `shift` and its variance fell by `shrink`, from 1 / `precision`. A shift
    within the rounding error of numbers of magnitude `size` does not count.
    """
    step = maximum(abs(shift) - 1e-14 * size, 0.0)
    return (step * step + shrink * shrink * precision) * precision


@inlined
def describe(site: LaneArray, i: int, t: Truncated) -> None:
    """Write the standardised moments and limits of a tilted distribution into column i."""
    inverse_sd = 1.0 / sqrt(t.variance)
    square = inverse_sd * inverse_sd
    site[SKEW, i] = t.third * square * inverse_sd
    site[KURT, i] = t.fourth * square * square - 3.0
    site[FIFTH, i] = t.fifth * square * square * inverse_sd
    site[TO_LOWER, i], site[TO_UPPER, i] = t.to_lower * inverse_sd, t.to_upper * inverse_sd


@inlined
def cavity_adjoints(site: LaneArray, i: int, nu: Lanes, tau: Lanes) -> tuple[Lanes, Lanes]:
    """Give the adjoints of eta and omega from those of nu and tau, in units of the marginal's sd.

    Multiplying cavity i by exp(eta x - omega x^2 / 2) moves its site by nu = -omega s / 2 and
    tau = omega k / 2 - eta s (s is the skewness, and k the excess kurtosis). That moves the other
    cavities by eta_j = R_ij nu and omega_j = R_ij^2 tau. The adjoint of a quantity is the
    derivative of the third-cumulant correction in it.
    """
    skew, kurt, weight = site[SKEW, i], site[KURT, i], site[D_SKEW, i]
    direct = weight * (site[FIFTH, i] - skew * (7.0 + 1.5 * kurt))
    return weight * (kurt - 1.5 * skew * skew) - skew * tau, 0.5 * (kurt * tau - skew * nu - direct)


@inlined
def _limit_factor(x: Lanes, site: LaneArray, i: int, nu: Lanes, tau: Lanes) -> Lanes:
    """Give the corrected derivative in a limit over the uncorrected one. x is the limit in sds."""
    skew, excess = site[SKEW, i], x * x - 1.0
    d_skew = x * (x * x - 3.0) - skew * (1.0 + 1.5 * excess)
    return 1.0 + nu * x - tau * excess + site[D_SKEW, i] * d_skew


@inlined
def correct_limits(result: LaneArray, site: LaneArray, i: int, nu: Lanes, tau: Lanes) -> None:
    """Scale the gradient in the limits for the correction, given the adjoints of nu and tau."""
    result[LOWER, i] *= _limit_factor(site[TO_LOWER, i], site, i, nu, tau)
    result[UPPER, i] *= _limit_factor(site[TO_UPPER, i], site, i, nu, tau)
