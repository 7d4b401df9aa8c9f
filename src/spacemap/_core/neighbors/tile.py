"""The innermost step of every search: squared distances from 16 queries to 4 points, in vector registers.

It is written in LLVM's portable vector types because numba will not keep 64 running sums in registers. It
squares differences, where BLAS would expand the square: nothing cancels for data far from the origin, and a
pair's distance has the same bits in whichever lane and company it is computed.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
ROWS = 4

_intrinsic: Any = intrinsic  # callers leave out the first argument, which its own annotation does not allow
_INT = ir.IntType(64)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


@_intrinsic
def tile(_: Any, panel: Any, points: Any, rows: Any, limits: Any, out: Any) -> Any:
    """Set ``out[r, lane]`` to the squared distance from ``panel[:, lane]`` to ``points[rows[r]]``.

    Returns a mask with bit ``r * LANES + lane`` set where that is below ``limits[lane]``. All arrays are
    float32 and C-contiguous, and ``rows`` is a tuple of ``ROWS`` valid row numbers.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        panel, points, limits, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 3, 4)
        )
        width = builder.extract_value(points.shape, 1)
        starts = [
            builder.gep(points.data, [builder.mul(builder.sext(row, _INT), width)])
            for row in cgutils.unpack_tuple(builder, args[2])
        ]
        sums = [cgutils.alloca_once_value(builder, _VECTOR([0.0] * LANES)) for _ in starts]
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{LANES}f32"
        )
        with cgutils.for_range(builder, width) as column:
            queries = builder.load(_vector_at(builder, panel, column.index), align=4)
            for start, total in zip(starts, sums, strict=True):
                value = builder.load(builder.gep(start, [column.index]))
                gap = builder.fsub(queries, _in_every_lane(builder, value))
                builder.store(builder.call(multiply_add, [gap, gap, builder.load(total)]), total)

        limit = builder.load(_vector_at(builder, limits, _INT(0)), align=4)
        mask = _INT(0)
        for r, total in enumerate(sums):
            builder.store(builder.load(total), _vector_at(builder, out, _INT(r)), align=4)
            below = builder.bitcast(builder.fcmp_ordered("<", builder.load(total), limit), ir.IntType(LANES))
            mask = builder.or_(mask, builder.shl(builder.zext(below, _INT), _INT(r * LANES)))
        return mask

    return types.int64(panel, points, rows, limits, out), generate


@_intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


def _vector_at(builder: Any, array: Any, row: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [builder.mul(row, _INT(LANES))]), _VECTOR.as_pointer())


def _in_every_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))
