"""The undocumented parts of Numba and llvmlite that our generators of machine code rely on.

`lanes`, `lane_arrays` and `work_queue` extend Numba with functions that emit LLVM instructions.
Numba documents the decorators for that, but neither its `context` object nor `numba.core.cgutils`,
and llvmlite is retiring its typed pointers. Each such use is one function here, so that a change
in either library is mended in one place. The undocumented options of the compiler are in `jit`.
``tests/kernels/test_private_apis.py`` has a test for each.

All but `register_symbol` runs while a kernel compiles. An `ir.Value` stands for a value that the
compiled code will hold, and a `types.Type` is the Numba type of such a value.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from llvmlite import binding, ir
from numba import types

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.ccallback import CFunc
    from numba.core.typing import templates

Callback: TypeAlias = "CFunc"
Context: TypeAlias = "BaseContext"
Signature: TypeAlias = "templates.Signature"
Values: TypeAlias = Sequence[ir.Value]
# What an `@intrinsic` returns: its Numba signature, and the function that emits its instructions.
Emitter: TypeAlias = Callable[[Context, ir.IRBuilder, Signature, Values], ir.Value]
Intrinsic: TypeAlias = tuple[Signature, Emitter]


def convert(
    context: Context, builder: ir.IRBuilder, value: ir.Value, source: types.Type, target: types.Type
) -> ir.Value:
    """Convert a number from one Numba type to another. Relies on Numba's ``context.cast``."""
    return context.cast(builder, value, source, target)


def none_value(context: Context) -> ir.Value:
    """Give the value that stands for None. Relies on Numba's ``context.get_dummy_value``."""
    return context.get_dummy_value()


def array_data(
    context: Context, builder: ir.IRBuilder, array: ir.Value, array_type: types.Type
) -> ir.Value:
    """Give the pointer to an array's first element. Relies on Numba's ``context.make_array``."""
    return context.make_array(array_type)(context, builder, array).data


def tuple_items(builder: ir.IRBuilder, value: ir.Value) -> Values:
    """Give the items of a tuple. Relies on Numba's ``cgutils.unpack_tuple``."""
    from numba.core.cgutils import unpack_tuple

    return unpack_tuple(builder, value)


def make_struct(
    context: Context, builder: ir.IRBuilder, struct_type: types.Type, **fields: ir.Value
) -> ir.Value:
    """Make a struct. Relies on Numba's ``cgutils.create_struct_proxy`` and its ``_getvalue``."""
    from numba.core.cgutils import create_struct_proxy

    struct = create_struct_proxy(struct_type)(context, builder)
    for name, value in fields.items():
        setattr(struct, name, value)
    return struct._getvalue()


def struct_fields(
    context: Context, builder: ir.IRBuilder, struct: ir.Value, struct_type: types.Type, *names: str
) -> Values:
    """Read the named fields of a struct. Relies on Numba's ``cgutils.create_struct_proxy``."""
    from numba.core.cgutils import create_struct_proxy

    proxy = create_struct_proxy(struct_type)(context, builder, value=struct)
    return [getattr(proxy, name) for name in names]


def declare_function(builder: ir.IRBuilder, signature: ir.FunctionType, name: str) -> ir.Function:
    """Declare a function that is built into LLVM, or that the linker will find by its name.

    Relies on Numba's ``cgutils.get_or_insert_function``, which declares each name only once.
    """
    from numba.core.cgutils import get_or_insert_function

    return get_or_insert_function(builder.module, signature, name)


def pointer_as_integer(builder: ir.IRBuilder, pointer: ir.Value) -> ir.Value:
    """Give the address that a pointer holds. Relies on Numba's ``cgutils.intp_t``."""
    from numba.core.cgutils import intp_t

    return builder.ptrtoint(pointer, intp_t)


def element_pointer(
    builder: ir.IRBuilder, start: ir.Value, element: ir.Type, index: ir.Value
) -> ir.Value:
    """Point to item `index` of the memory at `start`, taken as an array of `element`.

    Relies on llvmlite's typed pointers, from which ``gep`` and ``load`` learn the element's type.
    """
    return builder.gep(builder.bitcast(start, element.as_pointer()), [index], inbounds=True)


def call_procedure(builder: ir.IRBuilder, address: ir.Value, arguments: Values) -> None:
    """Call the function at an integer address, which must return nothing.

    Relies on llvmlite's typed pointers, and on Numba passing the arguments of a ``cfunc`` in the
    form in which compiled code holds them, tuples and structs included.
    """
    signature = ir.FunctionType(ir.VoidType(), [value.type for value in arguments])
    builder.call(builder.inttoptr(address, signature.as_pointer()), arguments)


def without_literal(numba_type: types.Type) -> types.Type:
    """Turn the type of a constant, such as 3, into its plain type.

    Relies on Numba's ``types.unliteral``.
    """
    return types.unliteral(numba_type)


def register_symbol(name: str, address: int) -> None:
    """Make compiled code that declares the function `name` find it at `address`.

    Relies on Numba's linker looking names up among those given to llvmlite's ``add_symbol``.
    """
    binding.add_symbol(name, address)
