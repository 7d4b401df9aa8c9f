"""A numba type for sixteen float32 numbers that are worked on at once.

A ``Lanes`` value is like a (rows, 16) array that lives in registers: ``+ - * /`` work on it, and one row or
a plain number broadcasts. Each row is an LLVM vector, which becomes one AVX-512 register, two of AVX2 or
four of NEON. So the epoch loop is vector code by construction, not by the favour of an optimiser.

A number of rows is passed as ``axes``, any tuple of that length, because a tuple's length is part of its type.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from spacemap._core.runtime.jit import intrinsic
from spacemap._core.simd.ir import FLAGS, INT, ROW, Matrix, broadcast, call, plus, shuffle
from spacemap._core.simd.ir import WIDTH as WIDTH

RECORD = 4
"""Records that are gathered are padded to a multiple of this many numbers, which one load fetches."""

Lanes: TypeAlias = Any
Axes: TypeAlias = tuple[int, ...]


class _LanesType(types.Type):
    def __init__(self, rows: int) -> None:
        self.rows = rows
        super().__init__(f"Lanes{rows}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.ArrayType(ROW, kind.rows))


def _unpack(context: Any, builder: Any, kind: Any, value: Any, rows: int) -> list[Any]:
    if isinstance(kind, _LanesType):
        return cgutils.unpack_tuple(builder, value, kind.rows) * (rows // kind.rows)
    return [broadcast(builder, context.cast(builder, value, kind, types.float32))] * rows


def elementwise(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """The signature and code of an intrinsic that applies ``emit(builder, *operands)`` to every number.

    With no lanes among the operands it works on plain float32, so that scalar loops share the maths.
    """
    rows = max(getattr(kind, "rows", 0) for kind in kinds)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = list(zip(kinds, values, strict=True))
        if rows == 0:
            return emit(builder, *(context.cast(builder, v, kind, types.float32) for kind, v in pairs))
        operands = [_unpack(context, builder, kind, value, rows) for kind, value in pairs]
        return cgutils.pack_array(builder, [emit(builder, *row) for row in zip(*operands, strict=True)])

    return (_LanesType(rows) if rows else types.float32)(*kinds), generate


def _define(instruction: str, *operators: Any) -> None:
    """Teach numba an operator directly: with ``overload``, it would compile a function for each pair of types."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=FLAGS)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return elementwise(emit, *signature.args)[1](context, builder, signature, values)

    def infer(_: Any) -> Any:
        return lambda a, b: elementwise(emit, a, b)[0] if _LanesType in (type(a), type(b)) else None

    for each in operators:
        type_callable(each)(infer)
        for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(each, *pair)(lower)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)


@intrinsic
def dot(_: Any, a: Lanes, b: Lanes) -> Any:
    """The sum over the rows of ``a * b``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        xs, ys = (_unpack(context, builder, a, value, a.rows) for value in values)
        total, *rest = (builder.fmul(x, y, flags=FLAGS) for x, y in zip(xs, ys, strict=True))
        for product in rest:
            total = builder.fadd(total, product, flags=FLAGS)
        return cgutils.pack_array(builder, [total])

    return _LanesType(1)(a, b), generate


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any, axes: Any) -> Any:
    """``matrix[row : row + len(axes), column : column + 16]``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = Matrix(context, builder, matrix, values[0])
        places = (source.vector(plus(builder, values[1], a), values[2], WIDTH) for a in range(len(axes)))
        return cgutils.pack_array(builder, [builder.load(place, align=4) for place in places])

    return _LanesType(len(axes))(matrix, types.intp, types.intp, axes), generate


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, lanes: Lanes) -> Any:
    """The reverse of ``load``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        target = Matrix(context, builder, matrix, values[0])
        for a, value in enumerate(cgutils.unpack_tuple(builder, values[3], lanes.rows)):
            builder.store(value, target.vector(plus(builder, values[1], a), values[2], WIDTH), align=4)

    return types.none(matrix, types.intp, types.intp, lanes), generate


@intrinsic
def gather(_: Any, records: Any, table: Any, cells: Any, first: Any, slot: Any, axes: Any) -> Any:
    """``records[table[cells[first : first + 16], slot]].T``, split into ``len(axes)`` rows and the next one.

    Whole records are loaded and transposed, which is faster than the processors' gather instructions.
    """
    result = types.Tuple([_LanesType(len(axes)), _LanesType(1)])

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source, ids, own = (
            Matrix(context, builder, kind, value)
            for kind, value in zip((records, table, cells), values, strict=False)
        )
        found = [ids.index(own.index(plus(builder, values[3], lane)), values[4]) for lane in range(WIDTH)]
        rows = []
        for column in range(0, len(axes) + 1, RECORD):
            parts = [builder.load(source.vector(j, cgutils.intp_t(column), RECORD), align=4) for j in found]
            while len(parts) > 2:
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [shuffle(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
            rows += [
                shuffle(builder, parts[0], parts[1], range(a, RECORD * WIDTH, RECORD)) for a in range(RECORD)
            ]
        halves = rows[: len(axes)], [rows[len(axes)]]
        return context.make_tuple(builder, result, [cgutils.pack_array(builder, half) for half in halves])

    return result(records, table, cells, types.intp, types.intp, axes), generate


@intrinsic
def prefetch(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start to fetch ``matrix[row, column]`` into the cache. An address outside the array does no harm."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        array = context.make_array(matrix)(context, builder, values[0])
        address = cgutils.get_item_pointer(context, builder, matrix, array, values[1:])
        place = builder.bitcast(address, cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), place, INT(0), INT(3), INT(1))

    return types.none(matrix, types.intp, types.intp), generate
