"""Map the real line into the interval that the analyst's ``bounds=`` leave to a parameter.

The interval is in the parameter's unconstrained units (see `transforms`), and either end may be
None. Both maps here are the identity far from the ends. So a bound that the estimate does not come
near changes nothing, however wide it is.

A sampler needs a map that is one to one. `squeezed` approaches each end exponentially.

A maximum may lie on a bound, which such a map reaches only at infinity. `folded` reaches it at a
finite point, along a parabola, and turns back there. The bound is then an ordinary maximum. The
parameter's derivative is 0 at it, so the Hessian gives the others' errors conditional on the bound.
"""

from hcm_pymc.core.parameters.autodiff import Scalar, exp, log, maximum, softplus, sqrt

# The most that each parabola of `folded` extends from its vertex.
_BEND = 0.25


def minimum(x: Scalar, y: Scalar) -> Scalar:
    """Give the smaller of two scalars."""
    return -maximum(-x, -y)


def clipped(x: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    """Move a scalar that lies beyond an end to that end."""
    x = x if lower is None else maximum(x, lower)
    return x if upper is None else minimum(x, upper)


def squeezed(u: Scalar, lower: Scalar, upper: Scalar) -> tuple[Scalar, Scalar]:
    """Map a real number into the open interval, and give the log of the derivative."""
    below = 0.0 if lower is None else softplus(lower - u)
    above = 0.0 if upper is None else softplus(u - upper)
    narrowness = 0.0 if lower is None or upper is None else log(1.0 - exp(lower - upper))
    return u + below - above, narrowness - below - above


def unsqueezed(x: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    """Invert `squeezed`."""
    below = 0.0 if lower is None else log(1.0 - exp(lower - x))
    return x + below - (0.0 if upper is None else log(1.0 - exp(x - upper)))


def _bend(lower: Scalar, upper: Scalar) -> Scalar:
    return _BEND if lower is None or upper is None else minimum(_BEND, (upper - lower) / 2)


def folded(u: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    """Map a real number onto the closed interval.

    Each vertex lies half a bend outside its end. A number beyond a vertex is first mirrored in it.
    """
    bend = _bend(lower, upper)
    first, last = (None if x is None else x + k * bend for x, k in ((lower, -0.5), (upper, 0.5)))
    for _ in range(1 if first is None or last is None else 2):
        u = u if first is None else maximum(u, 2 * first - u)
        u = u if last is None else minimum(u, 2 * last - u)
    u = clipped(u, first, last)
    below = 0.0 if first is None else maximum(first + bend - u, 0.0)
    above = 0.0 if last is None else maximum(u - last + bend, 0.0)
    return u + (below * below - above * above) / (2 * bend)


def unfolded(x: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    """Invert `folded`, between its vertices."""
    bend, u = _bend(lower, upper), x
    for end, side in ((lower, 1.0), (upper, -1.0)):
        if end is not None:
            gap = clipped(side * (x - end), 0.0, bend / 2)
            u = u + side * (sqrt(2 * bend * gap) - gap - bend / 2)
    return u
