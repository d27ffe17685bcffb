"""Check the shapes of a batch of rectangle problems, for `hcm_pymc.stats` and `hcm_pymc.ops`."""

import functools
from itertools import zip_longest

from hcm_pymc.errors import SpecificationError, check_option, show
from hcm_pymc.kernels.mvncd import methods

Shape = tuple[int | None, ...]


def check_shapes(method: str, *shapes: Shape) -> None:
    """Refuse an unknown method, shapes that do not fit, and too many dimensions.

    The shapes are those of lower, upper, cov and perhaps skew. A length of None fits anything.
    """
    check_option("method", method, methods.NAMES)
    _check_shapes(method, *shapes)


@functools.lru_cache(maxsize=256)
def _check_shapes(method: str, *shapes: Shape) -> None:
    """Check the shapes. The cache spares this work to repeated calls with the same ones."""
    lower, upper, cov, *skew = shapes
    limits = {*lower[-1:], *upper[-1:]}  # a limit of length 1 broadcasts with the other
    lengths = (*cov[-2:], *(limits - {1} or {1}), *(n for shape in skew for n in shape[-1:]))
    d = {n for n in lengths if n is not None}
    leading = [cov[:-2], *(shape[:-1] for shape in (lower, upper, *skew))]
    fault = None
    if len(cov) < 2 or not limits or len(d) > 1 or d == {0}:
        fault = "they must agree on a dimension d of 1 or more"
    elif any(len(set(axis) - {1, None}) > 1 for axis in zip_longest(*(x[::-1] for x in leading))):
        fault = "their leading axes do not broadcast"
    if fault:
        named = zip(("lower", "upper", "cov", "skew"), shapes, strict=False)
        given = ", ".join(f"{name} {shape}" for name, shape in named if shape or name != "lower")
        raise SpecificationError(
            f"The shapes {given} do not fit: {fault}. "
            "Give vectors as (..., d) and cov as (..., d, d)."
        )
    if d and max(d) > (most := methods.most_dimensions(method) - len(skew)):
        raise SpecificationError(
            f"method={show(method)} takes {most} dimensions at most here, not {max(d)}. "
            + ('Use method="auto".' if method == "exact" else "Split it into independent parts.")
        )
