import mpmath
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfcx

from hcm_pymc.kernels import special
from hcm_pymc.kernels.lane_arrays import view
from hcm_pymc.kernels.lanes import WIDTH
from hcm_pymc.kernels.truncated import FAR, log_mass, truncate


@numba.njit
def mapped(function, x):
    out = np.empty_like(x)
    for k in range(len(x) // WIDTH):
        view(out, k, 1)[0] = function(view(x, k, 1)[0])
    return out


@numba.njit
def described(a, b, width):
    out = np.empty((8, WIDTH))
    t = truncate(view(a, 0, 1)[0], view(b, 0, 1)[0], view(width, 0, 1)[0])
    moments = (t.mean, t.variance, t.third, t.fourth, t.fifth)
    for k, value in enumerate((log_mass(t), *moments, t.at_lower, t.at_upper)):
        view(out, k, 1)[0] = value
    return out[:, 0]


def test_the_elementary_functions_match_numpy_and_scipy():
    x = np.linspace(-699, 699, 100 * WIDTH)
    assert_allclose(mapped(numba.njit(lambda v: special.exp(v)), x), np.exp(x), rtol=2e-15)
    x = np.concatenate([np.exp(x), np.linspace(0.5, 2, 100 * WIDTH)])
    assert_allclose(mapped(numba.njit(lambda v: special.log(v)), x), np.log(x), rtol=2e-15)
    x = np.concatenate([np.linspace(0, 10, 100 * WIDTH), np.geomspace(10, 1e30, 100 * WIDTH)])
    expected = np.sqrt(np.pi / 2) * erfcx(x / np.sqrt(2))
    assert_allclose(mapped(numba.njit(lambda v: special.mills(v)), x), expected, rtol=1e-14)


@pytest.mark.parametrize("b", [-2000, -40, -6.01, -5.99, -1, 0.04, 3, 40])
@pytest.mark.parametrize("width", [1e-6, 0.099, 0.101, 0.23, 2, FAR])
def test_truncated_moments_match_80_digit_arithmetic(b, width):
    found = described(*(np.full(WIDTH, x, dtype=float) for x in (b - width, b, width)))
    with mpmath.workdps(80):
        b = mpmath.mpf(b)
        a = b - min(width, 1000)
        mass = mpmath.ncdf(b) - mpmath.ncdf(a) if a < 0 else mpmath.ncdf(-a) - mpmath.ncdf(-b)
        at_a, at_b = mpmath.npdf(a) / mass, mpmath.npdf(b) / mass
        raw = [1, at_a - at_b]
        for n in range(2, 6):
            raw.append((n - 1) * raw[n - 2] + a ** (n - 1) * at_a - b ** (n - 1) * at_b)
        central = [
            sum(mpmath.binomial(n, k) * raw[k] * (-raw[1]) ** (n - k) for k in range(n + 1))
            for n in range(2, 6)
        ]
        expected = np.array([mpmath.log(mass), raw[1], *central, at_a, at_b], dtype=float)
    assert_allclose(found[[0, 1, 2, 6, 7]], expected[[0, 1, 2, 6, 7]], rtol=1e-9, atol=1e-14)
    units = np.sqrt(expected[2]) ** np.arange(3, 6)
    assert_allclose(found[3:6] / units, expected[3:6] / units, atol=1e-4)
