"""A Numba type for `WIDTH` doubles side by side, each of which belongs to a separate problem.

One of those positions is a *lane*. The problems may be persons, answers or quadrature nodes.
A kernel is written as scalar code on `Lanes` values, and every operation becomes one LLVM vector
instruction, so its speed does not depend on the compiler finding a loop to vectorise. Arithmetic
never mixes lanes, so the result for a problem does not depend on its neighbours. A comparison
gives a `Mask`, and ``where(mask, x, y)`` takes the place of a branch.

Importing this module teaches Numba the operators. The functions here run in kernels only. Each is
written as the code that emits its instructions, and its docstring shows how a kernel calls it.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from hcm_pymc.kernels.numba_internals import (
    Context,
    Signature,
    Values,
    convert,
    declare_function,
    without_literal,
)

# Two AVX-512 or four AVX2 registers: enough independent work to hide the latency of a polynomial.
WIDTH = 16


class Mask(Protocol):
    """A truth value for each lane. This class only describes it to type checkers."""

    def __and__(self, other: "Mask") -> "Mask": ...
    def __or__(self, other: "Mask") -> "Mask": ...
    def __invert__(self) -> "Mask": ...


class Lanes(Protocol):
    """A double for each lane. This class only describes it to type checkers."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __rsub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __rmul__(self, other: "Lanes | float") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __rtruediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __neg__(self) -> "Lanes": ...
    def __abs__(self) -> "Lanes": ...
    def __lt__(self, other: "Lanes | float") -> Mask: ...
    def __le__(self, other: "Lanes | float") -> Mask: ...
    def __gt__(self, other: "Lanes | float") -> Mask: ...
    def __ge__(self, other: "Lanes | float") -> Mask: ...
    def __eq__(self, other: "Lanes | float") -> Mask: ...  # type: ignore[override]


# A function that takes a builder and the operands, emits instructions, and returns their result.
_Emit: TypeAlias = Callable[..., ir.Value]

# The LLVM types of a `Lanes` value, and of its bits as integers.
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    """The Numba type of `Lanes`."""


class _MaskType(types.Type):
    """The Numba type of a `Mask`."""


LANES, MASK = _LanesType("Lanes"), _MaskType("Mask")


@register_model(_LanesType)
@register_model(_MaskType)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to hold `Lanes` and masks as LLVM vectors."""

    def __init__(self, manager: object, kind: types.Type) -> None:
        vector = VECTOR if kind == LANES else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, vector)


def as_vector(
    context: Context, builder: ir.IRBuilder, value: ir.Value, kind: types.Type
) -> ir.Value:
    """Emit code that repeats a number in every lane. A value whose `kind` is `LANES` is kept."""
    if kind == LANES:
        return value
    scalar = convert(context, builder, value, kind, types.float64)
    first = builder.insert_element(VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(
    function: Callable[..., object],
    result: types.Type,
    operands: tuple[types.Type, ...],
    emit: _Emit,
) -> _Emit:
    """Make a call of `function` in a kernel compile to the instructions of `emit`.

    `result` and `operands` are Numba types. A number may stand for a `Lanes` operand, but an
    operator on numbers alone keeps its usual meaning.
    """
    is_operator = getattr(operator, function.__name__, None) is function or function is abs

    def typer(*given: types.Type) -> types.Type | None:
        fits = len(given) == len(operands) and all(
            without_literal(kind) == wanted or (wanted == LANES and isinstance(kind, types.Number))
            for kind, wanted in zip(given, operands, strict=True)
        )
        on_numbers = all(isinstance(kind, types.Number) for kind in given)
        return result if fits and not (is_operator and on_numbers) else None

    def lower(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        lowered = (
            as_vector(context, builder, value, kind) if wanted == LANES else value
            for value, kind, wanted in zip(values, signature.args, operands, strict=True)
        )
        return emit(builder, *lowered)

    # Numba reads the number of arguments from the signature of the typer.
    typers = (lambda x: typer(x), lambda x, y: typer(x, y), lambda x, y, z: typer(x, y, z))
    type_callable(function)(lambda context: typers[len(operands) - 1])
    if not is_operator:
        lower_builtin(function, *[types.Any] * len(operands))(lower)
        return function
    lower_builtin(function, *operands)(lower)
    if operands == (LANES, LANES):
        lower_builtin(function, LANES, types.Number)(lower)
        lower_builtin(function, types.Number, LANES)(lower)
    return function


def _primitive(result: types.Type, *operands: types.Type) -> Callable[[_Emit], Callable[..., Any]]:
    """Turn a function that emits LLVM instructions into one that kernels can call."""
    return lambda emit: _define(emit, result, operands, emit)


def _llvm_function(builder: ir.IRBuilder, name: str, x: ir.Value) -> ir.Value:
    """Emit a call of one of LLVM's own functions of a vector, such as sqrt."""
    signature = ir.FunctionType(VECTOR, [VECTOR])
    name = f"llvm.{name}.v{WIDTH}f64"
    return builder.call(declare_function(builder, signature, name), [x])


def _arithmetic(name: str) -> _Emit:
    # "contract" allows fused multiply-adds, and none of the other liberties of fastmath.
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=("contract",))


def _comparison(symbol: str) -> _Emit:
    return lambda builder, x, y: builder.fcmp_ordered(symbol, x, y)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), LANES, (LANES, LANES), _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), MASK, (LANES, LANES), _comparison(_code))
_define(operator.neg, LANES, (LANES,), lambda builder, x: builder.fneg(x))
_define(abs, LANES, (LANES,), lambda builder, x: _llvm_function(builder, "fabs", x))
_define(operator.and_, MASK, (MASK, MASK), lambda builder, x, y: builder.and_(x, y))
_define(operator.or_, MASK, (MASK, MASK), lambda builder, x, y: builder.or_(x, y))
_define(operator.invert, MASK, (MASK,), lambda builder, x: builder.not_(x))


@_primitive(LANES, LANES)
def splat(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``splat(x)``: a number in every lane."""
    return x


@_primitive(LANES, MASK, LANES, LANES)
def where(builder: ir.IRBuilder, mask: ir.Value, x: ir.Value, y: ir.Value) -> ir.Value:
    """``where(mask, x, y)``: `x` where the mask holds, else `y`. A NaN not taken does no harm."""
    return builder.select(mask, x, y)


@_primitive(types.boolean, MASK)
def any_lane(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    """``any_lane(mask)``: whether the mask holds in at least one lane."""
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_primitive(LANES, LANES, LANES)
def maximum(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    """``maximum(x, y)``, which is `x` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", y, x), y, x)


@_primitive(LANES, LANES, LANES)
def minimum(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    """``minimum(x, y)``, which is `x` where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", y, x), y, x)


@_primitive(LANES, LANES)
def sqrt(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``sqrt(x)``: the square root in each lane."""
    return _llvm_function(builder, "sqrt", x)


@_primitive(LANES, LANES)
def mantissa_to_exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``mantissa_to_exponent(2**52 + 1023 + n)`` is ``2**n``, by a shift of the bits."""
    # A double has 52 bits of mantissa, and above them its exponent plus 1023.
    return builder.bitcast(builder.shl(builder.bitcast(x, _BITS), _BITS([52] * WIDTH)), VECTOR)


@_primitive(LANES, LANES)
def exponent_to_mantissa(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``exponent_to_mantissa(x)`` is ``2**52 + 1023 + floor(log2(x))``, for positive `x`."""
    exponent = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
    # 0x433 is the exponent field of 2**52, where the last bit of the mantissa is worth 1.
    return builder.bitcast(builder.or_(exponent, _BITS([0x433 << 52] * WIDTH)), VECTOR)


@_primitive(LANES, LANES, LANES)
def digital_shift(builder: ir.IRBuilder, x: ir.Value, y: ir.Value) -> ir.Value:
    """``digital_shift(x, y)``: add the binary digits of two numbers in [1, 2), without carry."""
    digits = builder.xor(builder.bitcast(x, _BITS), builder.bitcast(y, _BITS))
    # The equal exponents cancel in the xor, and 0x3FF restores that of [1, 2).
    return builder.bitcast(builder.or_(digits, _BITS([0x3FF << 52] * WIDTH)), VECTOR)


@_primitive(types.float64, LANES, types.intp)
def pick(builder: ir.IRBuilder, x: ir.Value, lane: ir.Value) -> ir.Value:
    """``pick(x, lane)``: the number in one lane."""
    return builder.extract_element(x, lane)


@_primitive(LANES, LANES, types.intp, types.float64)
def put(builder: ir.IRBuilder, x: ir.Value, lane: ir.Value, number: ir.Value) -> ir.Value:
    """``put(x, lane, number)``: a copy of `x` with another number in one lane."""
    return builder.insert_element(x, number, lane)


@_primitive(types.float64, LANES)
def total(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """``total(x)``: the sum of the lanes, found by adding the two halves until one is left."""
    width = WIDTH
    while width > 1:
        width //= 2
        lanes = ir.VectorType(ir.IntType(32), width)
        low, high = (lanes(list(range(first, first + width))) for first in (0, width))
        x = builder.fadd(builder.shuffle_vector(x, x, low), builder.shuffle_vector(x, x, high))
    return builder.extract_element(x, ir.IntType(32)(0))
