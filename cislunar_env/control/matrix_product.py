"""The product of small matrices, as a kernel.

numba's own needs its reference counting, which kernels do without. This one also sums each entry in
the same order whatever the batch, so that no result depends on the batch's size.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cislunar_env._arrays import Array
from cislunar_env._compiled import LANES, kernel

_VECTOR_BYTES = 8 * LANES
_TILE_ROWS = 4
_WIDE_TILES = LANES >= 8  # there are registers enough for four vectors in each row


def _copies(builder: Any, number: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _emit_tile(context: Any, builder: Any, signature: Any, values: Any, vectors: int) -> None:
    """A tile that would stick out of the matrix is moved back in, and repeats some work."""
    kinds, (first_row, first_column) = signature.args[:3], values[3:]
    left, right, out = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(kinds, values, strict=False)
    )
    whole, number = first_row.type, context.get_data_type(kinds[2].dtype)
    width = _VECTOR_BYTES * 8 // kinds[2].dtype.bitwidth
    vector = ir.VectorType(number, width)
    row_count, column_count = cgutils.unpack_tuple(builder, out.shape)

    def within(first: Any, offset: int, count: Any, size: int) -> Any:
        place, last = builder.add(first, whole(offset)), builder.sub(count, whole(size))
        return builder.select(builder.icmp_signed("<", place, last), place, last)

    def entry(which: int, i: Any, j: Any) -> Any:
        array = (left, right, out)[which]
        return cgutils.get_item_pointer(context, builder, kinds[which], array, [i, j])

    rows = [within(first_row, i, row_count, 1) for i in range(_TILE_ROWS)]
    columns = [within(first_column, j * width, column_count, width) for j in range(vectors)]
    sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in columns] for _ in rows]
    with cgutils.for_range(builder, cgutils.unpack_tuple(builder, right.shape)[0]) as loop:
        places = [builder.bitcast(entry(1, loop.index, j), vector.as_pointer()) for j in columns]
        factors = [builder.load(place, align=1) for place in places]
        for i, row_sums in zip(rows, sums, strict=True):
            copies = _copies(builder, builder.load(entry(0, i, loop.index)), vector)
            for factor, total in zip(factors, row_sums, strict=True):
                term = builder.fmul(copies, factor, flags=("contract",))
                builder.store(builder.fadd(builder.load(total), term, flags=("contract",)), total)
    for i, row_sums in zip(rows, sums, strict=True):
        for j, total in zip(columns, row_sums, strict=True):
            place = builder.bitcast(entry(2, i, j), vector.as_pointer())
            builder.store(builder.load(total), place, align=1)


def _tile_of(vectors: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _emit_tile(context, builder, signature, values, vectors)
        return context.get_dummy_value()

    def typed(typing_context: Any, left: Any, right: Any, out: Any, i: Any, j: Any) -> Any:
        if left.dtype == right.dtype == out.dtype and right.layout == out.layout == "C":
            return types.void(left, right, out, types.intp, types.intp), emit
        return None

    return intrinsic(typed)


_narrow_tile, _wide_tile = _tile_of(3), _tile_of(4)


@kernel
def multiply(left: Array, right: Array, out: Array) -> None:
    """out = left @ right, all in one precision. Only `left` may be other than C-ordered."""
    rows, columns = out.shape
    width = _VECTOR_BYTES // out.itemsize
    vectors = (columns + width - 1) // width
    if columns < width:
        for i in range(rows):
            for j in range(columns):
                out[i, j] = 0.0
                for k in range(len(right)):
                    out[i, j] += left[i, k] * right[k, j]
    elif _WIDE_TILES and vectors % 3:
        for j in range(0, columns, 4 * width):
            for i in range(0, rows, _TILE_ROWS):
                _wide_tile(left, right, out, i, j)
    else:
        for j in range(0, columns, 3 * width):
            for i in range(0, rows, _TILE_ROWS):
                _narrow_tile(left, right, out, i, j)


@intrinsic(prefer_literal=True)
def add_rows(typing_context: Any, out: Any, factor: Any, row: Any, count: Any) -> Any:
    """out[:count] += factor row[:count] in vector instructions, for a constant count of float64."""
    if not isinstance(count, types.IntegerLiteral) or not out.layout == row.layout == "C":
        return None
    vector = ir.VectorType(ir.DoubleType(), count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, source = (
            builder.bitcast(
                context.make_array(kind)(context, builder, value).data, vector.as_pointer()
            )
            for kind, value in ((out, values[0]), (row, values[2]))
        )
        term = builder.fmul(
            _copies(builder, values[1], vector), builder.load(source, align=8), flags=("contract",)
        )
        total = builder.fadd(builder.load(target, align=8), term, flags=("contract",))
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.void(out, types.float64, row, count), emit
