"""Vectors and matrices of `Lanes`, as views of an array of doubles, and calls by address.

A `LaneArray` is such a view. (It has nothing to do with a grid of quadrature nodes.) Each of its
*elements* is one `Lanes` value, which is `WIDTH` doubles. They lie row after row, so lane l
of ``grid[i, j]`` is double number ``(i * grid.columns + j) * WIDTH + l`` from the grid's start.

A kernel allocates its memory once with `scratch`, makes a grid of it with `view`, and passes that
on as `work`. Each function takes the matrices that it needs from the front with `carve`.

There is no check of bounds and no reference count. So a grid does not keep its array alive: call
`keep_alive` on the array after the last use of the grid. The functions here run in kernels only.
"""

import operator
from collections.abc import Callable
from typing import Protocol, SupportsIndex

import numpy as np
from llvmlite import ir
from numba import types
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
from hcm_pymc.kernels.lanes import LANES, VECTOR, WIDTH, Lanes, as_vector
from hcm_pymc.kernels.numba_internals import (
    Context,
    Intrinsic,
    Signature,
    Values,
    array_data,
    call_procedure,
    convert,
    declare_function,
    element_pointer,
    make_struct,
    none_value,
    pointer_as_integer,
    struct_fields,
    tuple_items,
)


class LaneArray(Protocol):
    """A matrix of `Lanes`. This class only describes it to type checkers.

    ``grid[i, j]`` is the element in row i and column j, and ``grid[k]`` the k-th from the start.
    Storing a number puts it in every lane.
    """

    columns: int

    def __getitem__(self, index: SupportsIndex | tuple[int, int]) -> Lanes: ...
    def __setitem__(self, index: SupportsIndex | tuple[int, int], value: Lanes | float) -> None: ...


class Pointer(Protocol):
    """The address of some doubles, as `pointer` gives it. This only describes it to checkers."""

    def __getitem__(self, index: int) -> float: ...
    def __setitem__(self, index: int, value: float) -> None: ...


POINTER = types.CPointer(types.float64)


class _GridType(types.Type):
    """The Numba type of a `LaneArray`."""


LANE_ARRAY = _GridType("LaneArray")


@register_model(_GridType)
class _GridModel(models.StructModel):
    """Tells Numba to hold a grid as the address of its first element and the length of a row."""

    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, [("data", POINTER), ("columns", types.intp)])


make_attribute_wrapper(_GridType, "columns", "columns")


def _element_address(
    context: Context, builder: ir.IRBuilder, grid: ir.Value, index: ir.Value, kind: types.Type
) -> ir.Value:
    """Emit code for the address of ``grid[index]``, where `kind` is the type of the index."""
    data, columns = struct_fields(context, builder, grid, LANE_ARRAY, "data", "columns")
    if isinstance(kind, types.BaseTuple):
        parts = zip(tuple_items(builder, index), kind, strict=True)
        row, column = (convert(context, builder, *part, types.intp) for part in parts)
        offset = builder.add(builder.mul(row, columns), column)
    else:
        offset = convert(context, builder, index, kind, types.intp)
    return element_pointer(builder, data, VECTOR, offset)


@type_callable(operator.getitem)
def _type_load(context: object) -> Callable[..., types.Type | None]:
    return lambda grid, index: LANES if grid == LANE_ARRAY else None


@type_callable(operator.setitem)
def _type_store(context: object) -> Callable[..., types.Type | None]:
    return lambda grid, index, value: types.none if grid == LANE_ARRAY else None


@lower_builtin(operator.getitem, LANE_ARRAY, types.Integer)
@lower_builtin(operator.getitem, LANE_ARRAY, types.BaseTuple)
def _load(
    context: Context, builder: ir.IRBuilder, signature: Signature, values: Values
) -> ir.Value:
    return builder.load(
        _element_address(context, builder, values[0], values[1], signature.args[1]), align=8
    )


@lower_builtin(operator.setitem, LANE_ARRAY, types.Integer, types.Any)
@lower_builtin(operator.setitem, LANE_ARRAY, types.BaseTuple, types.Any)
def _store(
    context: Context, builder: ir.IRBuilder, signature: Signature, values: Values
) -> ir.Value:
    address = _element_address(context, builder, values[0], values[1], signature.args[1])
    builder.store(as_vector(context, builder, values[2], signature.args[2]), address, align=8)
    return none_value(context)


def _data(context: Context, builder: ir.IRBuilder, source: ir.Value, kind: types.Type) -> ir.Value:
    """Emit code for the address of the first double of a grid or of an array."""
    if kind == LANE_ARRAY:
        return struct_fields(context, builder, source, LANE_ARRAY, "data")[0]
    return array_data(context, builder, source, kind)


@intrinsic
def view(typing: object, source: types.Type, offset: types.Type, columns: types.Type) -> Intrinsic:
    """``view(source, offset, columns)``: a grid `offset` elements into an array or a grid."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        start = builder.mul(values[1], values[1].type(WIDTH))
        first = _data(context, builder, values[0], source)
        data = element_pointer(builder, first, ir.DoubleType(), start)
        return make_struct(context, builder, LANE_ARRAY, data=data, columns=values[2])

    return LANE_ARRAY(source, types.intp, types.intp), emit


@intrinsic
def pointer(typing: object, array: types.Type) -> Intrinsic:
    """``pointer(array)``: the address of an array of doubles, which can be indexed."""
    return POINTER(array), lambda context, builder, _, values: _data(
        context, builder, values[0], array
    )


@intrinsic
def call_address(typing: object, address: types.Type, arguments: types.Type) -> Intrinsic:
    """``call_address(address, arguments)``: call a `jit.callback` on a tuple of arguments.

    Nothing is converted or checked, so they must have exactly the types of its signature.
    """

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        call_procedure(builder, values[0], tuple_items(builder, values[1]))
        return none_value(context)

    return types.none(types.intp, arguments), emit


@intrinsic
def symbol_address(typing: object, name: types.Type) -> Intrinsic | None:
    """``symbol_address("name")``: the address that was registered with LLVM under a name.

    An address differs between processes, so code can be cached only if it leaves it to the linker.
    """
    if not isinstance(name, types.StringLiteral):
        return None

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        kind = ir.FunctionType(ir.VoidType(), [])
        return pointer_as_integer(builder, declare_function(builder, kind, name.literal_value))

    return types.intp(name), emit


@intrinsic
def keep_alive(typing: object, arrays: types.Type) -> Intrinsic:
    """``keep_alive(arrays)``: count as a use, so that Numba frees them no sooner than here."""
    return types.none(arrays), lambda context, *_: none_value(context)


@inlined
def carve(work: LaneArray, rows: int, columns: int) -> tuple[LaneArray, LaneArray]:
    """Take a matrix from the front of scratch space. Return it, and the space that is left."""
    return view(work, 0, columns), view(work, rows * columns, 1)


@inlined
def row(grid: LaneArray, index: int) -> LaneArray:
    """View a matrix from one of its rows on."""
    return view(grid, index * grid.columns, grid.columns)


@inlined
def fill(grid: LaneArray, size: int, value: float) -> None:
    """Set the first `size` elements of a grid to `value`, in every lane."""
    for k in range(size):
        grid[k] = value


@inlined
def scratch(size: int) -> Array:
    """Allocate memory for `size` values of `Lanes`, not initialised, starting on a cache line."""
    memory = np.empty(size * WIDTH + 8)
    # A cache line holds 8 doubles of 8 bytes. Skip the 0 to 7 that come before the next line.
    return memory[-(np.int64(memory.ctypes.data) // 8) % 8 :]
