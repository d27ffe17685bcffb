"""The methods by name. Each is compiled, or read from the disk cache, when first needed."""

import functools
import importlib
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding
from numba import types

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.lane_arrays import GRID, POINTER
from hcm_pymc.kernels.jit import callback

# What `block.solve` takes: the address of "exact", the most dimensions that go to it, the address
# of the method for the rest, and that method's options.
CALL = types.Tuple((types.intp, types.intp, types.intp, POINTER))
SIGNATURE = types.void(CALL, types.intp, types.boolean, GRID, GRID, GRID)
_MOST_DIMENSIONS = 500

SCRAMBLES, POINTS = 8, 4096


class _Kind(NamedTuple):
    module: str  # also the name of its function
    exact_up_to: int
    seconds: float  # roughly, for each dimension
    seconds_a_pair: float


_KINDS = {
    "auto": _Kind("ep", 3, 6e-8, 3e-8),
    "exact": _Kind("exact", 3, 6e-8, 3e-8),
    "ep": _Kind("ep", 0, 6e-8, 3e-8),
    "macml": _Kind("macml", 2, 2e-8, 2e-7),
    "me": _Kind("me", 0, 3e-8, 5e-9),
    "ovus": _Kind("ovus", 2, 2e-7, 5e-9),
    "qmc": _Kind("qmc", 0, 6e-5, 2e-6),
}
NAMES = tuple(_KINDS)


class Method(NamedTuple):
    """A method that is ready to run. Code that is cached finds its addresses under `symbols`."""

    name: str
    addresses: tuple[int, int, int]
    options: Array
    symbols: tuple[str, str]


def _symbol(module: str) -> str:
    return f"hcm_pymc_mvncd_{module}"


@functools.cache
def _compiled(module: str) -> Any:
    source = importlib.import_module(f"{__package__}.{module}")
    compiled = callback(SIGNATURE, getattr(source, module))
    binding.add_symbol(_symbol(module), compiled.address)
    return compiled


@functools.lru_cache(maxsize=128)
def resolve(
    name: str,
    least: int = 1,
    most: int = _MOST_DIMENSIONS,
    seed: int = 0,
    points: int = POINTS,
    scrambles: range = range(SCRAMBLES),
    apart: bool = False,
    exact_where_possible: bool = False,
    at_nodes: bool = False,
) -> Method:
    """Compile what a method needs for problems of `least` to `most` dimensions.

    `at_nodes` lets "auto" approximate tiny probabilities. The other arguments are for "qmc", whose
    `points` all `SCRAMBLES` share.
    """
    module, exact_up_to = _KINDS[name].module, _KINDS["exact" if exact_where_possible else name][1]
    large = module if most > exact_up_to else "exact"
    small = "exact" if least <= exact_up_to or module in ("macml", "ovus") else large
    if at_nodes and name == "auto" and least <= exact_up_to and most > 1:
        small, large = "at_nodes", module
    options = np.zeros(1)
    if name == "qmc":
        from hcm_pymc.kernels.mvncd.qmc import sobol_options

        bits = (points // SCRAMBLES).bit_length() - 1
        options = sobol_options(seed, scrambles, bits, _MOST_DIMENSIONS, apart)
    addresses = (_compiled(small).address, exact_up_to, _compiled(large).address)
    return Method(name, addresses, options, (_symbol(small), _symbol(large)))


def each_scramble(seed: int, points: int) -> list[Method]:
    """Split "qmc" into its independent scrambles, whose results `pool` combines."""
    return [
        resolve("qmc", seed=seed, points=points, scrambles=range(k, k + 1))
        for k in range(SCRAMBLES)
    ]


def pool(logp: Array) -> tuple[Array, Array]:
    """Give the log of the mean of probabilities along the first axis, and its standard error."""
    top = logp.max(axis=0)
    with np.errstate(invalid="ignore"):
        ratios = np.where(top == -np.inf, 1.0, np.exp(logp - top))
    mean = ratios.mean(axis=0)
    return top + np.log(mean), ratios.std(axis=0, ddof=1) / mean / np.sqrt(len(logp))


def most_dimensions(name: str) -> int:
    """Give the largest problem that a method takes."""
    return _KINDS[name].exact_up_to if name == "exact" else _MOST_DIMENSIONS


def is_exact(name: str, d: Any) -> Any:
    """Tell whether a method makes no approximation in d dimensions."""
    return d <= max(1, _KINDS[name].exact_up_to)


def seconds_per_problem(name: str, d: Any) -> Any:
    """Guess the cost of one problem, well enough to decide on threads."""
    kind = _KINDS[name]
    return 2e-8 + kind.seconds * d + kind.seconds_a_pair * d * (d - 1) / 2
