"""A Numba type for ``WIDTH`` doubles side by side, one problem in each lane.

A kernel is written as scalar code on `Lanes` values, and every operation is one LLVM vector
instruction. Nothing rests on the loop vectoriser, and lanes never mix, so the result for a
problem does not depend on its neighbours. A comparison gives a `Mask`, and `where` takes
the place of a branch.

Importing this module teaches Numba the operators. The functions here run in kernels only.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

# Two AVX-512 or four AVX2 registers: enough independent work to hide the latency of a polynomial.
WIDTH = 16

Lanes: TypeAlias = Any
Mask: TypeAlias = Any

VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


LANES, MASK = _LanesType("Lanes"), _MaskType("Mask")


@register_model(_LanesType)
@register_model(_MaskType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        vector = VECTOR if kind == LANES else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, vector)


def as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Lower a number to the same number in every lane; leave vectors as they are."""
    if kind == LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define(function: Any, result: Any, operands: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Give `function` a meaning in kernels. A number may stand for a `Lanes` operand."""
    is_operator = getattr(operator, function.__name__, None) is function or function is abs

    def typer(*given: Any) -> Any:
        fits = len(given) == len(operands) and all(
            types.unliteral(kind) == wanted or (wanted == LANES and isinstance(kind, types.Number))
            for kind, wanted in zip(given, operands, strict=True)
        )
        on_numbers = all(isinstance(kind, types.Number) for kind in given)
        return result if fits and not (is_operator and on_numbers) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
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


def _primitive(result: Any, *operands: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn a function that emits LLVM instructions into one that kernels can call."""
    return lambda emit: _define(emit, result, operands, emit)


def _llvm(builder: Any, name: str, x: Any) -> Any:
    signature = ir.FunctionType(VECTOR, [VECTOR])
    name = f"llvm.{name}.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [x])


def _arithmetic(name: str) -> Callable[..., Any]:
    # "contract" allows fused multiply-adds, and none of the other liberties of fastmath.
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.fcmp_ordered(symbol, x, y)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), LANES, (LANES, LANES), _arithmetic(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), MASK, (LANES, LANES), _comparison(_code))
_define(operator.neg, LANES, (LANES,), lambda builder, x: builder.fneg(x))
_define(abs, LANES, (LANES,), lambda builder, x: _llvm(builder, "fabs", x))
_define(operator.and_, MASK, (MASK, MASK), lambda builder, x, y: builder.and_(x, y))
_define(operator.or_, MASK, (MASK, MASK), lambda builder, x, y: builder.or_(x, y))
_define(operator.invert, MASK, (MASK,), lambda builder, x: builder.not_(x))


@_primitive(LANES, LANES)
def splat(builder: Any, x: Any) -> Any:
    """``splat(x)``: a number in every lane."""
    return x


@_primitive(LANES, MASK, LANES, LANES)
def where(builder: Any, mask: Any, x: Any, y: Any) -> Any:
    """``where(mask, x, y)``. A NaN on the side not taken does no harm."""
    return builder.select(mask, x, y)


@_primitive(types.boolean, MASK)
def any_lane(builder: Any, mask: Any) -> Any:
    """``any_lane(mask)``: whether the mask holds in at least one lane."""
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@_primitive(LANES, LANES, LANES)
def maximum(builder: Any, x: Any, y: Any) -> Any:
    """``maximum(x, y)``, which is `x` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", y, x), y, x)


@_primitive(LANES, LANES, LANES)
def minimum(builder: Any, x: Any, y: Any) -> Any:
    """``minimum(x, y)``, which is `x` where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", y, x), y, x)


@_primitive(LANES, LANES)
def sqrt(builder: Any, x: Any) -> Any:
    """``sqrt(x)``."""
    return _llvm(builder, "sqrt", x)


@_primitive(LANES, LANES)
def mantissa_to_exponent(builder: Any, x: Any) -> Any:
    """``mantissa_to_exponent(2**52 + 1023 + n)`` is ``2**n``, by a shift of the bits."""
    return builder.bitcast(builder.shl(builder.bitcast(x, _BITS), _BITS([52] * WIDTH)), VECTOR)


@_primitive(LANES, LANES)
def exponent_to_mantissa(builder: Any, x: Any) -> Any:
    """``exponent_to_mantissa(x)`` is ``2**52 + 1023 + floor(log2(x))``, for positive `x`."""
    exponent = builder.lshr(builder.bitcast(x, _BITS), _BITS([52] * WIDTH))
    return builder.bitcast(builder.or_(exponent, _BITS([0x433 << 52] * WIDTH)), VECTOR)


@_primitive(LANES, LANES, LANES)
def digital_shift(builder: Any, x: Any, y: Any) -> Any:
    """``digital_shift(x, y)``: add the binary digits of two numbers in [1, 2), without carry."""
    digits = builder.xor(builder.bitcast(x, _BITS), builder.bitcast(y, _BITS))
    return builder.bitcast(builder.or_(digits, _BITS([0x3FF << 52] * WIDTH)), VECTOR)


@_primitive(types.float64, LANES, types.intp)
def pick(builder: Any, x: Any, lane: Any) -> Any:
    """``pick(x, lane)``: the number in one lane."""
    return builder.extract_element(x, lane)


@_primitive(LANES, LANES, types.intp, types.float64)
def put(builder: Any, x: Any, lane: Any, number: Any) -> Any:
    """``put(x, lane, number)``: a copy of `x` with another number in one lane."""
    return builder.insert_element(x, number, lane)


@_primitive(types.float64, LANES)
def total(builder: Any, x: Any) -> Any:
    """``total(x)``: the sum of the lanes, by halves."""
    width = WIDTH
    while width > 1:
        width //= 2
        lanes = ir.VectorType(ir.IntType(32), width)
        low, high = (lanes(list(range(first, first + width))) for first in (0, width))
        x = builder.fadd(builder.shuffle_vector(x, x, low), builder.shuffle_vector(x, x, high))
    return builder.extract_element(x, ir.IntType(32)(0))
