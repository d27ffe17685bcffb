"""Vectors and matrices of `Lanes`, as views of a flat scratch array.

``grid[i]`` and ``grid[i, j]`` load and store one `Lanes` value, with no check of bounds and no
reference count. A grid does not keep its array alive: call `keep_alive` on the array after
the last use of the grid.
"""

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    intrinsic,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from hcm_pymc.arrays import Array
from hcm_pymc.kernels.jit import inlined
from hcm_pymc.kernels.lanes import LANES, VECTOR, WIDTH, as_vector

Grid: TypeAlias = Any
POINTER = types.CPointer(types.float64)


class _GridType(types.Type):
    pass


GRID = _GridType("Grid")


@register_model(_GridType)
class _GridModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", POINTER), ("columns", types.intp)])


make_attribute_wrapper(_GridType, "columns", "columns")


def _cell(context: Any, builder: Any, grid: Any, index: Any, kind: Any) -> Any:
    fields = cgutils.create_struct_proxy(GRID)(context, builder, value=grid)
    if isinstance(kind, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, index), kind, strict=True)
        row, column = (context.cast(builder, *part, types.intp) for part in parts)
        offset = builder.add(builder.mul(row, fields.columns), column)
    else:
        offset = context.cast(builder, index, kind, types.intp)
    return builder.gep(builder.bitcast(fields.data, VECTOR.as_pointer()), [offset], inbounds=True)


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda grid, index: LANES if grid == GRID else None


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda grid, index, value: types.none if grid == GRID else None


@lower_builtin(operator.getitem, GRID, types.Integer)
@lower_builtin(operator.getitem, GRID, types.BaseTuple)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(context, builder, values[0], values[1], signature.args[1]), align=8)


@lower_builtin(operator.setitem, GRID, types.Integer, types.Any)
@lower_builtin(operator.setitem, GRID, types.BaseTuple, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    cell = _cell(context, builder, values[0], values[1], signature.args[1])
    builder.store(as_vector(context, builder, values[2], signature.args[2]), cell, align=8)
    return context.get_dummy_value()


def _data(context: Any, builder: Any, source: Any, kind: Any) -> Any:
    if kind == GRID:
        return cgutils.create_struct_proxy(GRID)(context, builder, value=source).data
    return context.make_array(kind)(context, builder, source).data


@intrinsic
def view(typing: Any, source: Any, offset: Any, columns: Any) -> Any:
    """``view(source, offset, columns)``: a grid `offset` cells into an array or a grid."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        grid = cgutils.create_struct_proxy(GRID)(context, builder)
        start = builder.mul(values[1], values[1].type(WIDTH))
        grid.data = builder.gep(_data(context, builder, values[0], source), [start], inbounds=True)
        grid.columns = values[2]
        return grid._getvalue()

    return GRID(source, types.intp, types.intp), emit


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """``pointer(array)``: the address of an array of doubles, which can be indexed."""
    return POINTER(array), lambda context, builder, _, values: _data(
        context, builder, values[0], array
    )


@intrinsic
def call_address(typing: Any, address: Any, arguments: Any) -> Any:
    """``call_address(address, arguments)``: call a `jit.callback` on a tuple of just its types."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lowered = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in lowered])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), lowered)
        return context.get_dummy_value()

    return types.none(types.intp, arguments), emit


@intrinsic
def symbol_address(typing: Any, name: Any) -> Any:
    """``symbol_address("name")``: an address left to the linker, so that code can be cached."""
    if not isinstance(name, types.StringLiteral):
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [])
        function = cgutils.get_or_insert_function(builder.module, kind, name.literal_value)
        return builder.ptrtoint(function, cgutils.intp_t)

    return types.intp(name), emit


@intrinsic
def keep_alive(typing: Any, arrays: Any) -> Any:
    """``keep_alive(arrays)``: count as a use, so that Numba frees them no sooner than here."""
    return types.none(arrays), lambda context, *_: context.get_dummy_value()


@inlined
def carve(work: Grid, rows: int, columns: int) -> tuple[Grid, Grid]:
    """Cut a matrix off the front of scratch space. Returns it, and the space that is left."""
    return view(work, 0, columns), view(work, rows * columns, 1)


@inlined
def row(grid: Grid, index: int) -> Grid:
    """View a matrix from one of its rows on."""
    return view(grid, index * grid.columns, grid.columns)


@inlined
def fill(grid: Grid, cells: int, value: float) -> None:
    """Set the first cells of a grid."""
    for k in range(cells):
        grid[k] = value


@inlined
def scratch(cells: int) -> Array:
    """Allocate room for `cells` values of `Lanes`, starting on a cache line."""
    memory = np.empty(cells * WIDTH + 8)
    return memory[-(np.int64(memory.ctypes.data) // 8) % 8 :]
