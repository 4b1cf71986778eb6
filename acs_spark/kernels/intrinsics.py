"""This module defines operations that numba has no name for. LLVM lowers each to whatever the processor offers.

The body of an intrinsic runs at compile time. It gets the types of the arguments, and returns a signature and a
function that generates the code. Its docstring says what a kernel gets by calling it, without `typing_context`.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LINE = 8
"""A cache line holds this many doubles."""
LANES = 16
"""A node in the prefix-sum trees of `trees.py` has this many children. One vector holds them all."""


@intrinsic
def bits_of(typing_context: Any, value: Any) -> Any:
    """Return the bits of a double as a signed integer."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.int64(types.float64), generate


@intrinsic
def float_of(typing_context: Any, bits: Any) -> Any:
    """Return the double that has these bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.DoubleType())

    return types.float64(types.int64), generate


def _extreme(name: str) -> Any:
    """Return the signature and the generator of a call to LLVM's `minnum` or `maxnum`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.f64")
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate


@intrinsic
def lesser(typing_context: Any, left: Any, right: Any) -> Any:
    """Return the lesser of two doubles that are not NaN. Unlike `min`, this lets a loop use vectors."""
    return _extreme("minnum")


@intrinsic
def greater(typing_context: Any, left: Any, right: Any) -> Any:
    """Return the greater of two doubles that are not NaN. Unlike `max`, this lets a loop use vectors."""
    return _extreme("maxnum")


@intrinsic
def popcount(typing_context: Any, word: Any) -> Any:
    """Return the number of set bits of a 64-bit word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(word), generate


@intrinsic
def leading_zeros(typing_context: Any, word: Any) -> Any:
    """Return the number of clear bits above the highest set bit of a 64-bit word."""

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
    """Set out[at:][:LINE] to first[first_at:][:LINE], plus others[start:][:LINE] for each of the tuple `starts`.

    All three arrays are flat, and hold doubles.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def line(argument: int, index: Any) -> Any:
            """Return a pointer to the vector at `index` in the array that is this argument."""
            data = context.make_array(signature.args[argument])(context, builder, arguments[argument]).data
            return builder.bitcast(builder.gep(data, [index]), ir.VectorType(ir.DoubleType(), LINE).as_pointer())

        total = builder.load(line(2, arguments[3]), align=8)  # first[first_at:]
        for start in cgutils.unpack_tuple(builder, arguments[5]):
            total = builder.fadd(total, builder.load(line(4, start), align=8))  # others[start:]
        builder.store(total, line(0, arguments[1]), align=8)  # out[at:]
        return context.get_dummy_value()

    return types.void(out, types.int64, first, types.int64, others, types.UniTuple(types.int64, len(starts))), generate


def _add_to_higher(builder: Any, pointer: Any, position: Any, amount: Any) -> Any:
    """Add `amount` to the vector's lanes after `position` mod 16, with no branch. Return the old vector."""
    int32 = ir.IntType(32)
    vector = ir.VectorType(amount.type, LANES)

    # Row r of a constant table has 1 in the lanes after r, and 0 in the others.
    rows = [vector([amount.type(int(lane > row)) for lane in range(LANES)]) for row in range(LANES)]
    table = cgutils.global_constant(
        builder.module, builder.module.get_unique_name("later"), ir.Constant.literal_array(rows)
    )
    table.align = 64
    later = builder.load(builder.gep(table, [int32(0), builder.and_(position, position.type(LANES - 1))]), align=64)

    # A shuffle with a mask of zeros copies the first lane to every lane.
    first = builder.insert_element(vector(None), amount, int32(0))
    amounts = builder.shuffle_vector(first, vector(None), ir.VectorType(int32, LANES)(None))

    vector_pointer = builder.bitcast(pointer, vector.as_pointer())
    old = builder.load(vector_pointer, align=4)
    if isinstance(amount.type, ir.IntType):
        new = builder.add(old, builder.mul(later, amounts))
    else:
        new = builder.fadd(old, builder.fmul(later, amounts, flags=["contract"]), flags=["contract"])
    builder.store(new, vector_pointer, align=4)
    return old


@intrinsic
def add_to_higher_lanes(typing_context: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add `amount` to the entries after `index` in its node, which is the aligned run of 16 entries around it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        position = arguments[1]
        node = builder.gep(data, [builder.and_(position, position.type(-LANES))])
        _add_to_higher(builder, node, position, arguments[2])
        return context.get_dummy_value()

    return types.void(array, types.int64, array.dtype), generate


@intrinsic
def new_lanes(typing_context: Any, like: Any) -> Any:
    """Return 16 zeros of an array's type, which stay in registers. They last as long as the calling function."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = context.get_value_type(like.dtype)
        slot = cgutils.alloca_once_value(builder, ir.VectorType(entry, LANES)(None))
        return builder.bitcast(slot, entry.as_pointer())

    return types.CPointer(like.dtype)(like), generate


@intrinsic
def read_then_add_to_higher(typing_context: Any, lanes: Any, lane: Any, amount: Any) -> Any:
    """Return one lane of a vector that `new_lanes` made, and add `amount` to the lanes after it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(_add_to_higher(builder, *arguments), arguments[1])

    return lanes.dtype(lanes, types.int64, lanes.dtype), generate
