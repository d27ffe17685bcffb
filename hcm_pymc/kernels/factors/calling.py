"""Compile factor functions, and name the fields by which other kernels call them.

`kernels.direct` and `kernels.quadrature` call a factor function by its address. Each function is
therefore compiled on its own, and a model pays only for those that it uses.
"""

import functools
from collections.abc import Callable

import numpy as np
from numba import types

from hcm_pymc.arrays import Ints
from hcm_pymc.kernels.jit import Callback, callback
from hcm_pymc.kernels.lane_arrays import LANE_ARRAY, POINTER, LaneArray, Pointer
from hcm_pymc.kernels.mvncd.block import Call
from hcm_pymc.kernels.mvncd.methods import CALL

# Positions in the argument `out` of a factor function.
MASS, LOG_SCALE, WORK = range(3)

# The columns of the array that has a row for each factor: which function it uses, where its inputs
# start, how many it has, and where its shape starts.
KIND, FIRST_INPUT, INPUTS, SHAPE = range(4)

# A function with the signature that the package's docstring describes.
FactorFunction = Callable[[Call, Pointer, int, int, LaneArray, LaneArray, LaneArray], None]

_SIGNATURE = types.void(CALL, POINTER, types.intp, types.intp, LANE_ARRAY, LANE_ARRAY, LANE_ARRAY)


@functools.cache
def _compiled(function: FactorFunction) -> Callback:
    """Compile a factor function. The cache also keeps its machine code alive."""
    return callback(_SIGNATURE, function)


@functools.cache
def addresses(functions: tuple[FactorFunction, ...]) -> Ints:
    """Compile factor functions, or read them from the disk cache, and return their addresses."""
    return np.array([_compiled(function).address for function in functions], dtype=np.intp)
