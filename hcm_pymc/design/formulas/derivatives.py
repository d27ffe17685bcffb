"""The chain rule for each elementwise function that a formula may use.

A rule takes a function's arguments and their slopes along some direction, and gives the slope of
its result. Functions go by their names in NumPy, to which `expression` maps operators and methods.

- A smooth function has a partial derivative in each argument.
- At a kink, such as that of ``np.maximum(x - 2, 0)`` at 2, the slope is that on the side to which
  the direction points.
- A step, such as a comparison or a rounding, has the slope 0 on both sides of its jump.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hcm_pymc.arrays import Array
from hcm_pymc.design.formulas import boxcox

# The functions that jump. Those that are not in `_PARTIALS` too are flat between their jumps.
STEPS = frozenset(
    {
        *("equal", "not_equal", "less", "less_equal", "greater", "greater_equal", "between"),
        *("logical_and", "logical_or", "logical_xor", "logical_not", "isin", "digitize"),
        *("bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_count", "invert"),
        *("left_shift", "right_shift", "gcd", "lcm", "isfinite", "isinf", "isnan", "isnat"),
        *("ceil", "floor", "rint", "round", "trunc", "floor_divide", "remainder", "fmod"),
        *("sign", "signbit", "copysign", "heaviside", "spacing", "int", "astype", "C"),
    }
)

# For each argument of a function, its partial derivative, given all the arguments.
_PARTIALS: dict[str, tuple[Callable[..., Array | float], ...]] = {
    "positive": (lambda x: 1.0,),
    "conjugate": (lambda x: 1.0,),
    "negative": (lambda x: -1.0,),
    "reciprocal": (lambda x: -1 / x**2,),
    "square": (lambda x: 2 * x,),
    "sqrt": (lambda x: 0.5 / np.sqrt(x),),
    "cbrt": (lambda x: 1 / (3 * np.cbrt(x) ** 2),),
    "exp": (np.exp,),
    "expm1": (np.exp,),
    "exp2": (lambda x: np.log(2) * 2**x,),
    "exp10": (lambda x: np.log(10) * 10**x,),
    "log": (lambda x: 1 / x,),
    "log1p": (lambda x: 1 / (1 + x),),
    "log2": (lambda x: 1 / (x * np.log(2)),),
    "log10": (lambda x: 1 / (x * np.log(10)),),
    "sin": (np.cos,),
    "cos": (lambda x: -np.sin(x),),
    "tan": (lambda x: 1 / np.cos(x) ** 2,),
    "arcsin": (lambda x: 1 / np.sqrt(1 - x**2),),
    "arccos": (lambda x: -1 / np.sqrt(1 - x**2),),
    "arctan": (lambda x: 1 / (1 + x**2),),
    "sinh": (np.cosh,),
    "cosh": (np.sinh,),
    "tanh": (lambda x: 1 / np.cosh(x) ** 2,),
    "arcsinh": (lambda x: 1 / np.hypot(x, 1),),
    "arccosh": (lambda x: 1 / np.sqrt(x**2 - 1),),
    "arctanh": (lambda x: 1 / (1 - x**2),),
    **dict.fromkeys(("deg2rad", "radians"), (lambda x: np.pi / 180,)),
    **dict.fromkeys(("rad2deg", "degrees"), (lambda x: 180 / np.pi,)),
    "add": (lambda x, y: 1.0, lambda x, y: 1.0),
    "subtract": (lambda x, y: 1.0, lambda x, y: -1.0),
    "multiply": (lambda x, y: y, lambda x, y: x),
    "divide": (lambda x, y: 1 / y, lambda x, y: -x / y**2),
    **dict.fromkeys(
        ("power", "float_power"),
        (
            lambda x, y: np.where(y == 0, 0.0, y * x ** (y - 1)),
            lambda x, y: np.where((x == 0) & (y > 0), 0.0, x**y * np.log(x)),
        ),
    ),
    "boxcox": (boxcox.slope_in_x, boxcox.slope_in_power),
    "hypot": (lambda x, y: x / np.hypot(x, y), lambda x, y: y / np.hypot(x, y)),
    "arctan2": (lambda x, y: y / (x**2 + y**2), lambda x, y: -x / (x**2 + y**2)),
    "logaddexp": (lambda x, y: 1 / (1 + np.exp(y - x)), lambda x, y: 1 / (1 + np.exp(x - y))),
    "logaddexp2": (lambda x, y: 1 / (1 + 2 ** (y - x)), lambda x, y: 1 / (1 + 2 ** (x - y))),
    "remainder": (lambda x, y: 1.0, lambda x, y: -np.floor(x / y)),
    "fmod": (lambda x, y: 1.0, lambda x, y: -np.trunc(x / y)),
    "copysign": (lambda x, y: np.sign(x) * np.copysign(1.0, y), lambda x, y: 0.0),
    "heaviside": (lambda x, y: 0.0, lambda x, y: 1.0 * (x == 0)),
    "ldexp": (lambda x, y: 2**y, lambda x, y: 0.0),
    "nextafter": (lambda x, y: 1.0, lambda x, y: 0.0),
}


def times(first: Array | float, second: Array | float) -> Array:
    """Multiply two factors of the chain rule. Where one is 0, the other may be infinite or NaN."""
    with np.errstate(invalid="ignore"):
        return np.where((first == 0) | (second == 0), 0.0, first * second)


def _of_larger(x: Array, y: Array, slope_x: Array, slope_y: Array) -> Array:
    """Give the slope of the larger of two numbers. Of two equal ones, the faster pulls ahead."""
    tied = np.maximum(slope_x, slope_y)
    return np.where((x > y) | np.isnan(y), slope_x, np.where(x == y, tied, slope_y))


def _of_smaller(x: Array, y: Array, slope_x: Array, slope_y: Array) -> Array:
    """Give the slope of the smaller of two numbers."""
    return -_of_larger(-x, -y, -slope_x, -slope_y)


def is_flat(function: str) -> bool:
    """Tell whether a function has the slope 0 wherever it has one."""
    return function in STEPS and function not in _PARTIALS


def partial_derivative(function: str, arguments: Sequence[Array], k: int) -> Array | float:
    """Differentiate a function in its argument `k`. At a kink, give the mean of the two sides."""
    if function in _PARTIALS:
        return _PARTIALS[function][k](*arguments)
    unit = list(np.eye(len(arguments))[k])
    up, down = (chain_rule(function, arguments, [x * y for y in unit]) for x in (1.0, -1.0))
    return (up - down) / 2


def chain_rule(function: str, arguments: Sequence[Array], slopes: Sequence[Array]) -> Array:
    """Give the slope of a function's result, from its arguments and the slope of each.

    The arguments of "clip" are the number and its two limits, with NaN for no limit. Those of
    "select" are the conditions, as many choices, and the default.
    """
    x, slope = arguments[0], slopes[0]
    match function:
        case "absolute" | "fabs":
            return _of_larger(x, -x, slope, -slope)
        case "maximum" | "fmax":
            return _of_larger(x, arguments[1], slope, slopes[1])
        case "minimum" | "fmin":
            return _of_smaller(x, arguments[1], slope, slopes[1])
        case "clip":
            raised = _of_larger(x, arguments[1], slope, slopes[1])
            return _of_smaller(np.fmax(x, arguments[1]), arguments[2], raised, slopes[2])
        case "nan_to_num":
            return np.where(np.isfinite(x), slope, 0.0)
        case "select":
            count = len(arguments) // 2
            conditions = [condition != 0 for condition in arguments[:count]]
            return np.select(conditions, slopes[count:-1], slopes[-1])
    parts = zip(_PARTIALS[function], slopes, strict=True)
    return np.asarray(sum(times(partial(*arguments), own) for partial, own in parts))
