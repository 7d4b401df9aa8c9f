"""The innermost steps of a search in float32: squared distances, and rows of the nearest so far.

Differences are squared, where BLAS would expand the square: nothing cancels for data far from the origin, and
a pair's distance has the same bits in whichever lane and company it is computed.

A *key* is an int64 with the bits of a squared distance above those of an index. Floats that are not negative
order as their bits do, so keys order by distance and then by index.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from spacemap._core.runtime.jit import intrinsic
from spacemap._core.simd.ir import (
    FLOAT,
    INT,
    LONG,
    ROW,
    WIDTH,
    broadcast,
    fold,
    mask_below,
    math,
    matrices,
    shuffle,
)

ROWS = 4
"""Points that a tile compares with its 16 queries."""
KEYS = 8
"""Rows of keys are padded to a multiple of this."""

_ZERO = cgutils.intp_t(0)


@intrinsic
def tile(_: Any, panels: Any, points: Any, limits: Any, out: Any, panel: Any, first: Any, at: Any) -> Any:
    """Set ``out[at + r, lane]`` to the squared distance from query ``lane`` of a panel to ``points[first + r]``.

    A row of ``panels`` holds 16 queries, column after column. The last point stands in for any beyond it.
    Returns a mask with bit ``16 * r + lane`` set where the result is below ``limits[panel, lane]``.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        panels, points, limits, out = matrices(context, builder, signature, values, 4)
        panel, first, last = values[4], values[5], builder.sub(points.size(0), LONG(1))
        rows = [builder.add(first, LONG(r)) for r in range(ROWS)]
        rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
        sums = [cgutils.alloca_once_value(builder, ROW(None)) for _ in rows]
        with cgutils.for_range(builder, points.size(1)) as column:
            queries = panels.load(panel, builder.mul(column.index, LONG(WIDTH)))
            for row, total in zip(rows, sums, strict=True):
                _add_square(builder, total, queries, broadcast(builder, points.element(row, column.index)))
        limit, mask = limits.load(panel, _ZERO), LONG(0)
        for r, total in enumerate(sums):
            builder.store(builder.load(total), out.vector(builder.add(values[6], LONG(r)), _ZERO), align=4)
            mask = builder.or_(mask, mask_below(builder, builder.load(total), limit, r * WIDTH))
        return mask

    return types.int64(panels, points, limits, out, types.intp, types.intp, types.intp), generate


@intrinsic
def squared_distance(_: Any, a: Any, b: Any, i: Any, j: Any) -> Any:
    """From ``a[i]`` to ``b[j]``, over the columns of ``b``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = matrices(context, builder, signature, values, 2)
        i, j, width, start, result = values[2], values[3], b.size(1), _ZERO, FLOAT(0)
        for length in (WIDTH, 4, 1):
            total = cgutils.alloca_once_value(builder, ir.VectorType(FLOAT, length)(None))
            stop = builder.and_(width, LONG(-length))
            with cgutils.for_range_slice(builder, start, stop, LONG(length)) as (column, _):
                _add_square(builder, total, a.load(i, column, length), b.load(j, column, length))
            start, result = stop, builder.fadd(result, fold(builder, builder.fadd, builder.load(total)))
        return result

    return types.float32(a, b, types.intp, types.intp), generate


def _add_square(builder: Any, total: Any, a: Any, b: Any) -> None:
    gap = builder.fsub(a, b)
    builder.store(math(builder, "fmuladd", gap, gap, builder.load(total)), total)


@intrinsic
def insert(_: Any, keys: Any, row: Any, square: Any, index: Any) -> Any:
    """Put a point in its place in a sorted row of keys, and drop the last.

    Each key becomes ``max(its predecessor, min(itself, the new one))``. Unlike a heap, that never branches.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (keys,) = matrices(context, builder, signature, values, 1)
        high = builder.shl(builder.zext(builder.bitcast(values[2], INT), LONG), LONG(32))
        new = broadcast(builder, builder.or_(high, values[3]), KEYS)
        earlier = cgutils.alloca_once_value(builder, new.type(None))
        with cgutils.for_range_slice(builder, _ZERO, keys.size(1), LONG(KEYS)) as (column, _):
            old = keys.load(values[1], column, KEYS)
            before = shuffle(builder, builder.load(earlier), old, range(KEYS - 1, 2 * KEYS - 1))
            least = builder.select(builder.icmp_signed("<", old, new), old, new)
            merged = builder.select(builder.icmp_signed(">", before, least), before, least)
            builder.store(merged, keys.vector(values[1], column, KEYS), align=4)
            builder.store(old, earlier)

    return types.none(keys, types.intp, types.float32, types.int64), generate


@intrinsic
def square_at(_: Any, keys: Any, row: Any, column: Any) -> Any:
    """The squared distance in ``keys[row, column]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        key = matrices(context, builder, signature, values, 1)[0].element(*values[1:])
        return builder.bitcast(builder.trunc(builder.lshr(key, LONG(32)), INT), FLOAT)

    return types.float32(keys, types.intp, types.intp), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate
