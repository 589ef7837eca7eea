"""The register-blocked inner loop of a matrix product, written in LLVM's vector instructions."""

from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from .jit import FEATURES

# Every 64-bit processor has vectors of 16 bytes: SSE2, NEON or VSX. No instruction here is any one processor's.
VECTOR_BYTES = 64 if "+avx512f" in FEATURES else 32 if {"+avx2", "+fma"} <= FEATURES else 16
# (vectors, rows) of a block: its sums and one row of B must fit in the registers.
BLOCKS = ((1, 8), (2, 10), (3, 8), (4, 6), (4, 5), (5, 5)) if VECTOR_BYTES == 64 else ((1, 8), (2, 6))
DOT_BLOCK = (4, 5) if VECTOR_BYTES == 64 else (2, 5)

intrinsic: Callable[[Any], Any] = extending.intrinsic
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def splat(builder: Any, value: Any, lanes: int) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, lanes), None)
    first = builder.insert_element(blank, value, _I32(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_I32, lanes), None))


class _Vectors:
    """Loads, stores and multiply-adds on rows of `count` vectors.

    The last vector steps back to end with the row. Only a row of a single vector needs a mask.
    """

    def __init__(self, builder: Any, real: Any, count: int, columns: Any) -> None:
        self.builder, self.real, self.count = builder, real, count
        self.bytes = 4 if isinstance(real, ir.FloatType) else 8
        self.lanes = VECTOR_BYTES // self.bytes
        self.type = ir.VectorType(real, self.lanes)
        self.zero = ir.Constant(self.type, None)
        lanes = ir.Constant(ir.VectorType(_I32, self.lanes), list(range(self.lanes)))
        self.mask = builder.icmp_signed("<", lanes, splat(builder, builder.trunc(columns, _I32), self.lanes))
        self.offsets = [_I64(j * self.lanes * self.bytes) for j in range(count)]
        if count > 1:
            self.offsets[-1] = builder.mul(builder.sub(columns, _I64(self.lanes)), _I64(self.bytes))

    def _call(self, name: str, returns: Any, *args: Any) -> Any:
        name = name.format(f"v{self.lanes}f{8 * self.bytes}")
        kind = ir.FunctionType(returns, [arg.type for arg in args])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), args)

    def at(self, base: Any, offset: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(base, [offset]), kind.as_pointer())

    def load(self, row: Any, j: int) -> Any:
        address = self.at(row, self.offsets[j], self.type)
        if self.count > 1:
            return self.builder.load(address, align=1, typ=self.type)
        return self._call("llvm.masked.load.{}.p0", self.type, address, _I32(1), self.mask, self.zero)

    def store(self, value: Any, row: Any, j: int) -> None:
        address = self.at(row, self.offsets[j], self.type)
        if self.count > 1:
            self.builder.store(value, address, align=1)
        else:
            self._call("llvm.masked.store.{}.p0", ir.VoidType(), value, address, _I32(1), self.mask)

    def prefetch(self, address: Any) -> None:
        """Into the second-level cache. No address can make it fault."""
        self._call("llvm.prefetch.p0", ir.VoidType(), _pointer(self.builder, address), _I32(0), _I32(2), _I32(1))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        return self._call("llvm.fmuladd.{}", self.type, a, b, c)


def _panel(builder: Any, v: _Vectors, height: int, args: list[Any]) -> None:
    a, a_row, a_step, b, b_step, c, c_row, rows, depth, add, ahead, pace = args
    sums = [[cgutils.alloca_once(builder, v.type) for _ in range(v.count)] for _ in range(height)]
    with cgutils.for_range_slice(builder, _I64(0), rows, _I64(height)) as (top, _):
        last = builder.sub(rows, _I64(1))
        wanted = [builder.add(top, _I64(i)) for i in range(height)]
        # A block that overhangs the matrix repeats its last row, and does not add the repeats.
        numbers = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in wanted]
        starts = [builder.gep(a, [builder.mul(i, a_row)]) for i in numbers]
        for slot in sum(sums, []):
            builder.store(v.zero, slot)
        fetched = builder.add(ahead, builder.mul(builder.mul(top, depth), pace))
        with cgutils.for_range(builder, depth) as loop:
            v.prefetch(builder.add(fetched, builder.mul(loop.index, builder.mul(pace, _I64(height)))))
            row = builder.gep(b, [builder.mul(loop.index, b_step)])
            right, offset = [v.load(row, j) for j in range(v.count)], builder.mul(loop.index, a_step)
            for start, slots in zip(starts, sums, strict=True):
                left = splat(builder, builder.load(v.at(start, offset, v.real), typ=v.real), v.lanes)
                for value, slot in zip(right, slots, strict=True):
                    builder.store(v.fma(left, value, builder.load(slot)), slot)
        with builder.if_else(builder.icmp_signed("!=", add, _I64(0))) as (adding, setting):
            with adding:
                for i, slots in zip(wanted, sums, strict=True):
                    with builder.if_then(builder.icmp_signed("<", i, rows), likely=True):
                        row = builder.gep(c, [builder.mul(i, c_row)])
                        before = [v.load(row, j) for j in range(v.count)]  # all of them first: two may overlap
                        for j, slot in enumerate(slots):
                            v.store(builder.fadd(before[j], builder.load(slot)), row, j)
            with setting:
                for i, slots in zip(numbers, sums, strict=True):
                    for j, slot in enumerate(slots):
                        v.store(builder.load(slot), builder.gep(c, [builder.mul(i, c_row)]), j)


def _lane_sums(builder: Any, v: _Vectors, vectors: list[Any]) -> Any:
    """One vector whose lane i is the sum of vectors[i], for at most `lanes` of them."""
    vectors, group = vectors + [v.zero] * (v.lanes - len(vectors)), v.lanes
    while len(vectors) > 1:
        group //= 2  # each vector holds runs of 2·group partial sums, whose halves are added
        low = [i for i in range(2 * v.lanes) if not i & group]
        halves = [ir.Constant(ir.VectorType(_I32, v.lanes), [i + shift for i in low]) for shift in (0, group)]
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.fadd(*(builder.shuffle_vector(a, b, half) for half in halves)) for a, b in pairs]
    return vectors[0]


def _dots(builder: Any, v: _Vectors, args: list[Any]) -> None:
    """For a narrow C the vectors run along the inner dimension, and are summed at the end."""
    a, a_row, _, b, b_row, c, c_row, rows, depth, columns = args
    height, width = DOT_BLOCK
    sums = [cgutils.alloca_once(builder, v.type) for _ in range(height * width)]
    buffer = builder.bitcast(cgutils.alloca_once(builder, v.type, size=len(sums) // v.lanes + 3), cgutils.voidptr_t)

    def starts(base: Any, stride: Any, first: Any, count: int, end: Any) -> list[Any]:
        numbers = [builder.add(first, _I64(i)) for i in range(count)]
        numbers = [builder.select(builder.icmp_signed("<", i, end), i, first) for i in numbers]
        return [builder.gep(base, [builder.mul(i, stride)]) for i in numbers]

    right_rows = starts(b, b_row, _I64(0), width, columns)
    with cgutils.for_range_slice(builder, _I64(0), rows, _I64(height)) as (top, _):
        left_rows = starts(a, a_row, top, height, rows)
        for slot in sums:
            builder.store(v.zero, slot)
        length = builder.mul(depth, _I64(v.bytes))
        with cgutils.for_range_slice(builder, _I64(0), length, _I64(v.lanes * v.bytes)) as (at, _):
            left, right = (
                [builder.load(v.at(r, at, v.type), align=1, typ=v.type) for r in side]
                for side in (left_rows, right_rows)
            )
            for slot, (x, y) in zip(sums, product(left, right), strict=True):
                builder.store(v.fma(x, y, builder.load(slot)), slot)
        for first in range(0, len(sums), v.lanes):
            totals = _lane_sums(builder, v, [builder.load(slot) for slot in sums[first : first + v.lanes]])
            builder.store(totals, v.at(buffer, _I64(first * v.bytes), v.type))
        for i, row in enumerate(starts(c, c_row, top, height, rows)):
            with builder.if_then(builder.icmp_signed("<", builder.add(top, _I64(i)), rows), likely=True):
                for j in range(width):
                    with builder.if_then(builder.icmp_signed("<", _I64(j), columns), likely=True):
                        total = builder.load(v.at(buffer, _I64((i * width + j) * v.bytes), v.real), typ=v.real)
                        target = v.at(row, _I64(j * v.bytes), v.real)
                        builder.store(builder.fadd(builder.load(target, typ=v.real), total), target)


def _operands(builder: Any, numbers: Any) -> list[Any]:
    for attribute in ("noinline", "optsize"):  # copies and unrolling would only lengthen the compilation
        builder.function.attributes.add(attribute)
    return [_pointer(builder, n) if i in (0, 3, 5) else n for i, n in enumerate(cgutils.unpack_tuple(builder, numbers))]


def _pointer(builder: Any, number: Any, kind: Any = cgutils.int8_t) -> Any:
    return builder.inttoptr(number, kind.as_pointer())


@intrinsic
def panel(_: Any, size: Any, columns: Any, numbers: Any) -> Any:
    """C = AB or C += AB, for B and C no wider than one of BLOCKS, with entries of `size` bytes.

    `numbers` is (A, its row stride, its column stride, B, its row stride, C, its row stride, rows of C,
    rows of B, whether to add, where to prefetch, how many bytes for each entry of A), with
    addresses and strides in bytes.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        args = _operands(builder, values[2])
        fives = builder.icmp_signed("<", *(builder.srem(builder.sub(_I64(30_000), args[7]), _I64(h)) for h in (5, 6)))
        for real, (count, height) in product((ir.FloatType(), ir.DoubleType()), BLOCKS):
            v = _Vectors(builder, real, count, values[1])
            needed = builder.sdiv(builder.add(values[1], _I64(v.lanes - 1)), _I64(v.lanes))
            fits = builder.icmp_signed("==", needed, _I64(count))
            if count == 4:  # the height whose last block overhangs less
                fits = builder.and_(fits, fives if height == 5 else builder.not_(fives))
            with builder.if_then(builder.and_(fits, builder.icmp_signed("==", values[0], _I64(v.bytes)))):
                _panel(builder, v, height, args)

    return types.none(types.int64, types.int64, types.UniTuple(types.int64, 12)), generate


@intrinsic
def dot_panel(_: Any, size: Any, numbers: Any) -> Any:
    """C += ABᵀ for at most DOT_BLOCK[1] rows of B. `numbers` is as for `panel`, but ends with that count.

    Whole vectors are read, so B's rows must go on with zeros, and A must go on with finite values.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        args = _operands(builder, values[1])
        for real in (ir.FloatType(), ir.DoubleType()):
            v = _Vectors(builder, real, 1, _I64(1))
            with builder.if_then(builder.icmp_signed("==", values[0], _I64(v.bytes))):
                _dots(builder, v, args)

    return types.none(types.int64, types.UniTuple(types.int64, 10)), generate


@intrinsic
def copy_entry(_: Any, size: Any, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for kind in (_I32, _I64):
            with builder.if_then(builder.icmp_signed("==", values[0], _I64(kind.width // 8))):
                value = builder.load(_pointer(builder, values[1], kind), typ=kind)
                builder.store(value, _pointer(builder, values[2], kind))

    return types.none(types.int64, types.int64, types.int64), generate


@intrinsic
def address(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, values[0]).data, _I64)

    return types.int64(array), generate


@intrinsic
def widest_vectors(_: Any) -> Any:
    """Lets LLVM vectorise the calling function's loops 512 bits wide, which by default it avoids."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.none(), generate
