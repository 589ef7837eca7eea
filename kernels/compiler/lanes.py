"""A vector type for kernels. Code that is written for one row then runs on LANES rows at once, in registers.

LLVM splits these vectors to fit any processor. Arithmetic, comparisons, `&`, `|` and `~` work as on numbers.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .simd import VECTOR_BYTES, intrinsic, splat

LANES = 32 if VECTOR_BYTES == 64 else 16  # two registers of float32: with more, a loop's values no longer fit in them
SQUARE = 16  # the side of the blocks that `transpose_square` turns
_FLAGS = ("contract", "nsz")
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_extending: Any = extending


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@_extending.register_model(Lanes)
class _Model(_extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


MASK = Lanes(types.boolean)


def _common(*kinds: Any) -> Lanes | None:
    """The type of the vectors among these, if the rest are numbers."""
    vectors = {kind for kind in kinds if isinstance(kind, Lanes)}
    fitting = len(vectors) == 1 and all(isinstance(kind, Lanes | types.Number) for kind in kinds)
    return vectors.pop() if fitting else None


def _vectors(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    dtype = next(kind.dtype for kind in kinds if isinstance(kind, Lanes))
    return [
        value if isinstance(kind, Lanes) else splat(builder, context.cast(builder, value, kind, dtype), LANES)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _binary(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    def typer(a: Any, b: Any) -> Lanes | None:
        return _common(a, b) and (MASK if compares else _common(a, b))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature.args, values))

    _extending.type_callable(function)(lambda _: typer)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        _extending.lower_builtin(function, *kinds)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _binary(_function, lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=_FLAGS))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _binary(getattr(operator, _name), lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b), True)
_binary(operator.and_, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, lambda builder, a, b: builder.or_(a, b))
_binary(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_binary(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_extending.type_callable(operator.invert)(lambda _: lambda a: MASK if a == MASK else None)
_extending.lower_builtin(operator.invert, Lanes)(lambda _, builder, __, values: builder.not_(values[0]))


def _call(builder: Any, name: str, returns: Any, *args: Any, flags: tuple[str, ...] = ()) -> Any:
    bits = 32 if isinstance(args[-1].type.element, ir.FloatType) else 64
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f{bits}")
    return builder.call(function, args, fastmath=flags)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, width: int) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(kind.dtype), width)
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, i: Any) -> Any:
    """The i-th run of LANES numbers in a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _pointer(context, builder, array, values[0], builder.mul(values[1], _I64(LANES)), LANES)
        return builder.load(place, align=1, typ=context.get_value_type(signature.return_type))

    return Lanes(array.dtype)(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, i: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _pointer(context, builder, array, values[0], builder.mul(values[1], _I64(LANES)), LANES)
        builder.store(values[2], place, align=1)

    return types.none(array, types.int64, Lanes(array.dtype)), generate


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Of the array's type."""
    return Lanes(array.dtype)(array), lambda context, _, signature, __: context.get_constant_null(signature.return_type)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_vectors(context, builder, signature.args[1:], values[1:]))

    kind: Any = _common(a, b)
    return kind(mask, a, b), generate


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(mask), generate


@intrinsic
def lane_sum(_: Any, a: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = values[0].type.element
        return _call(builder, "vector.reduce.fadd", real, real(0), values[0], flags=("reassoc", "nsz"))

    return a.dtype(a), generate


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return a(a), lambda _, builder, __, values: _call(builder, "sqrt", values[0].type, values[0])


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return a(a), lambda _, builder, __, values: _call(builder, "fabs", values[0].type, values[0])


def _constant(kind: Any, value: Any) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = _constant(x.type, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = builder.fadd(builder.fmul(total, x, flags=_FLAGS), _constant(x.type, coefficient), flags=_FLAGS)
    return total


def _layout(a: Lanes) -> tuple[Any, Any]:
    """The integer vectors of the same width, and the width of the mantissa."""
    whole = ir.VectorType(ir.IntType(a.dtype.bitwidth), LANES)
    return whole, _constant(whole, 23 if a.dtype.bitwidth == 32 else 52)


def _split(builder: Any, kind: Lanes, value: Any) -> tuple[Any, Any]:
    (whole, mantissa), real = _layout(kind), value.type
    bits = builder.bitcast(value, whole)
    exponent = builder.ashr(builder.sub(bits, builder.bitcast(_constant(real, 0.5**0.5), whole)), mantissa)
    rest = builder.bitcast(builder.sub(bits, builder.shl(exponent, mantissa)), real)
    narrow = builder.trunc(exponent, ir.VectorType(_I32, LANES))  # AVX2 converts no wider integers
    return rest, builder.sitofp(narrow, real)


@intrinsic
def frexp(_: Any, a: Any) -> Any:
    """Of positive numbers: a factor between √½ and √2, and the power of two that is left."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, _split(builder, a, values[0]))

    return types.UniTuple(a, 2)(a), generate


@intrinsic
def log(_: Any, a: Any) -> Any:
    """Of positive numbers, to 1e-9: the exponent from the bits, and the rest by the series of artanh."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest, exponent = _split(builder, a, values[0])
        one = _constant(rest.type, 1.0)
        s = builder.fdiv(builder.fsub(rest, one), builder.fadd(rest, one))
        series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / odd for odd in (1, 3, 5, 7, 9)]))
        return builder.fadd(series, builder.fmul(exponent, _constant(rest.type, math.log(2))))

    return a(a), generate


@intrinsic
def exp(_: Any, a: Any) -> Any:
    """To 1e-7, of numbers whose power does not overflow."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (whole, mantissa), real = _layout(a), values[0].type
        exponent = _call(builder, "rint", real, builder.fmul(values[0], _constant(real, 1 / math.log(2))))
        rest = builder.fsub(values[0], builder.fmul(exponent, _constant(real, math.log(2))))
        series = builder.bitcast(_polynomial(builder, rest, [1 / math.factorial(i) for i in range(7)]), whole)
        return builder.bitcast(builder.add(series, builder.shl(builder.fptosi(exponent, whole), mantissa)), real)

    return a(a), generate


@intrinsic
def transpose_square(_: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, target_stride: Any) -> Any:
    """A block of SQUARE × SQUARE numbers. Offsets and row strides count numbers.

    The off-diagonal quarters change places, and so on within each quarter. Only the first rounds of these swaps move
    numbers across the 128-bit parts of a register, which is slow.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def place(kind: Any, operands: list[Any], i: int) -> Any:
            array, first, step = operands
            return _pointer(context, builder, kind, array, builder.add(first, builder.mul(step, _I64(i))), SQUARE)

        vector, side = ir.VectorType(context.get_value_type(source.dtype), SQUARE), SQUARE
        rows = [builder.load(place(source, values[:3], i), align=1, typ=vector) for i in range(SQUARE)]
        while side := side // 2:
            upper = [SQUARE + j - side if j & side else j for j in range(SQUARE)]
            masks = [ir.Constant(ir.VectorType(_I32, SQUARE), [j + shift for j in upper]) for shift in (0, side)]
            rows = [builder.shuffle_vector(rows[i & ~side], rows[i | side], masks[i & side > 0]) for i in range(SQUARE)]
        for i, row in enumerate(rows):
            builder.store(row, place(target, values[3:], i), align=1)

    return types.none(source, types.int64, types.int64, target, types.int64, types.int64), generate
