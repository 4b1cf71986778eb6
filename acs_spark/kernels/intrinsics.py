"""Operations that numba has no name for. LLVM lowers each to whatever the processor offers."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LINE = 8
"""The doubles in a cache line."""
LANES = 16
"""The children of a node in the prefix-sum trees of `trees.py`: one vector holds them all."""


@intrinsic
def bits_of(typing_context: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda context, builder, _, given: builder.bitcast(given[0], ir.IntType(64))


@intrinsic
def float_of(typing_context: Any, bits: Any) -> Any:
    return types.float64(types.int64), lambda context, builder, _, given: builder.bitcast(given[0], ir.DoubleType())


def _extreme(name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.f64")
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate


@intrinsic
def lesser(typing_context: Any, left: Any, right: Any) -> Any:
    """Of two doubles that are not NaN. Unlike `min`, it lets a loop use vectors."""
    return _extreme("minnum")


@intrinsic
def greater(typing_context: Any, left: Any, right: Any) -> Any:
    return _extreme("maxnum")


@intrinsic
def popcount(typing_context: Any, word: Any) -> Any:
    """The number of set bits of a 64-bit word."""
    return types.int64(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def leading_zeros(typing_context: Any, word: Any) -> Any:
    """The number of clear bits above the highest set bit of a 64-bit word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.Constant(ir.IntType(1), 0))

    return types.int64(word), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading a contiguous array's entry into the second-level cache. The index may be out of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        int32 = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, int32, int32, int32])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, int32(0), int32(2), int32(1)],  # for reading, with moderate locality, into the data cache
        )
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


@intrinsic
def add_lines(typing_context: Any, out: Any, at: Any, first: Any, first_at: Any, others: Any, starts: Any) -> Any:
    """out[at:][:LINE] = first[first_at:][:LINE] + others[start:][:LINE] for each of `starts`. All are flat doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def line(place: int, index: Any) -> Any:
            data = context.make_array(signature.args[place])(context, builder, arguments[place]).data
            return builder.bitcast(builder.gep(data, [index]), ir.VectorType(ir.DoubleType(), LINE).as_pointer())

        total = builder.load(line(2, arguments[3]), align=8)
        for start in cgutils.unpack_tuple(builder, arguments[5]):
            total = builder.fadd(total, builder.load(line(4, start), align=8))
        builder.store(total, line(0, arguments[1]), align=8)
        return context.get_dummy_value()

    return types.void(out, types.int64, first, types.int64, others, types.UniTuple(types.int64, len(starts))), generate


def _add_to_higher(builder: Any, pointer: Any, position: Any, amount: Any) -> Any:
    """Add `amount` to the vector's lanes after `position` mod 16, with no branch. Returns the old vector."""
    int32, vector = ir.IntType(32), ir.VectorType(amount.type, LANES)
    rows = [vector([amount.type(int(lane > row)) for lane in range(LANES)]) for row in range(LANES)]
    table = cgutils.global_constant(
        builder.module, builder.module.get_unique_name("later"), ir.Constant.literal_array(rows)
    )
    table.align = 64
    later = builder.load(builder.gep(table, [int32(0), builder.and_(position, position.type(LANES - 1))]), align=64)
    first = builder.insert_element(vector(None), amount, int32(0))
    amounts = builder.shuffle_vector(first, vector(None), ir.VectorType(int32, LANES)(None))
    pointer = builder.bitcast(pointer, vector.as_pointer())
    old = builder.load(pointer, align=4)
    if isinstance(amount.type, ir.IntType):
        new = builder.add(old, builder.mul(later, amounts))
    else:
        new = builder.fadd(old, builder.fmul(later, amounts, flags=["contract"]), flags=["contract"])
    builder.store(new, pointer, align=4)
    return old


@intrinsic
def add_to_higher_lanes(typing_context: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add `amount` to the entries after `index` in its aligned group of 16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, (position, value) = context.make_array(array)(context, builder, arguments[0]).data, arguments[1:]
        _add_to_higher(builder, builder.gep(data, [builder.and_(position, position.type(-LANES))]), position, value)
        return context.get_dummy_value()

    return types.void(array, types.int64, array.dtype), generate


@intrinsic
def new_lanes(typing_context: Any, like: Any) -> Any:
    """16 zeros of an array's type, which stay in registers. They last as long as the calling function."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = context.get_value_type(like.dtype)
        slot = cgutils.alloca_once_value(builder, ir.VectorType(entry, LANES)(None))
        return builder.bitcast(slot, entry.as_pointer())

    return types.CPointer(like.dtype)(like), generate


@intrinsic
def read_then_add_to_higher(typing_context: Any, lanes: Any, lane: Any, amount: Any) -> Any:
    """Return one of `new_lanes`, and add `amount` to those after it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_add_to_higher(builder, *arguments), arguments[1])

    return lanes.dtype(lanes, types.int64, lanes.dtype), generate
