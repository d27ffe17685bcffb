"""Pieces are called by address, so that a model compiles only those that it uses."""

import functools
from typing import Any

import numpy as np
from numba import types

from hcm_pymc.arrays import Ints
from hcm_pymc.kernels.lane_arrays import GRID, POINTER
from hcm_pymc.kernels.jit import callback
from hcm_pymc.kernels.mvncd.methods import CALL

MASS, LOG_SCALE, WORK = range(3)
# The columns of a table of pieces: the kind, the first row, how many, and the place of the shape.
KIND, FIRST_ROW, ROWS, SHAPE = range(4)

_SIGNATURE = types.void(CALL, POINTER, types.intp, types.intp, GRID, GRID, GRID)


@functools.cache
def _compiled(piece: Any) -> Any:
    return callback(_SIGNATURE, piece)


@functools.cache
def addresses(pieces: tuple[Any, ...]) -> Ints:
    """Compile pieces, or read them from the disk cache."""
    return np.array([_compiled(piece).address for piece in pieces], dtype=np.intp)
