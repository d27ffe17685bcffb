"""The methods by name. Each is compiled, or read from the disk cache, when first needed."""

import functools
import importlib
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.jit import callback
from hcm_pymc.kernels.mvncd.block import SIGNATURE

NAMES = ("auto", "ep")


class Method(NamedTuple):
    """A compiled method, as kernels take it."""

    address: int
    options: Array


def symbol(name: str) -> str:
    """Give the name under which cached code finds a method, once it has been resolved."""
    return f"hcm_pymc_mvncd_{name}"


@functools.cache
def _compiled(name: str) -> Any:
    compiled = callback(SIGNATURE, importlib.import_module(f"{__package__}.ep").method)
    binding.add_symbol(symbol(name), compiled.address)
    return compiled


@functools.cache
def resolve(name: str) -> Method:
    """Get a method ready."""
    return Method(_compiled(name).address, np.zeros(1))


def most_dimensions(name: str) -> int:
    """Give the largest problem that a method takes."""
    return 500


def seconds_per_problem(name: str, d: Any) -> Any:
    """Guess the cost of one problem, well enough to decide on threads."""
    return 1e-7 * (d + 1) + 1e-9 * d**3
