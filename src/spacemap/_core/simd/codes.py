"""Lower bounds on distances from 8-bit codes, which cost a quarter of the distances themselves.

A vector ``v`` is stored as a step ``s`` and whole numbers ``c = round(v / s)``. Each is off by at most a half,
so for two vectors of ``d`` columns

    v . v' <= s s' (c . c' + (|c|_1 + |c'|_1) / 2 + d / 4),

and ``|v - v'|^2 = |v|^2 + |v'|^2 - 2 v . v'`` has a lower bound. It only rules points out, so the result of a
search does not depend on the codes, nor on the instructions that multiply them.

The points' codes come in blocks of 32. A *word* is four columns of one point, in an int32, with 128 added to
each. A row of ``codes`` is a block: every point's first word, then every point's second, and so on. A row of
``terms`` has the block's 32 values of ``|v|^2``, of ``s``, and of ``s (|c|_1 / 2 + d / 4)``.
"""

from collections.abc import Iterator
from functools import partial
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
    Matrix,
    broadcast,
    call,
    fold,
    larger,
    mask_below,
    math,
    matrices,
    shuffle,
)

BLOCK = 2 * WIDTH
QUERIES = 4
"""Queries that are screened against a block at once."""
LEAST_STEP = 1e-18
"""Products of two steps must not underflow."""

_INTS = ir.VectorType(INT, WIDTH)
_ZERO = cgutils.intp_t(0)


def _instructions(context: Any) -> str:
    features = context.codegen().magic_tuple()[2].split(",")
    return next((name for name in ("avx512vnni", "avx2") if f"+{name}" in features), "portable")


def _vector(bits: int, length: int) -> Any:
    return ir.VectorType(ir.IntType(bits), length)


def _add_products(builder: Any, instructions: str, total: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each lane the four products of the bytes of its words."""
    if instructions == "avx512vnni":
        return call(builder, "llvm.x86.avx512.vpdpbusd.512", _INTS, total, unsigned, signed)
    a, b = (builder.bitcast(words, _vector(8, 4 * total.type.count)) for words in (unsigned, signed))
    if instructions == "avx2":
        pairs = call(builder, "llvm.x86.avx2.pmadd.ub.sw", _vector(16, 16), a, b)
        return builder.add(total, call(builder, "llvm.x86.avx2.pmadd.wd", total.type, pairs, pairs.type(1)))
    short = _vector(16, a.type.count)
    sums = builder.mul(builder.zext(a, short), builder.sext(b, short))
    for bits in (16, 32):  # the first sums of two fit in 16 bits
        wide = sums if bits == 16 else builder.sext(sums, _vector(bits, sums.type.count))
        sums = builder.add(*(shuffle(builder, wide, wide, range(i, wide.type.count, 2)) for i in (0, 1)))
    return builder.add(total, sums)


def _gaps(
    builder: Any, queries: Matrix, centres: Matrix, query: Any, centre: Any
) -> Iterator[tuple[Any, Any]]:
    """The body of a loop over this is emitted once, and run for every 16 columns."""
    with cgutils.for_range_slice(builder, _ZERO, queries.size(1), LONG(WIDTH)) as (column, _):
        yield column, builder.fsub(queries.load(query, column), centres.load(centre, column))


@intrinsic
def step_for(_: Any, queries: Any, centres: Any, query: Any, centre: Any) -> Any:
    """The step of the code of ``queries[query] - centres[centre]``. Both have a multiple of 16 columns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        widest = cgutils.alloca_once_value(builder, ROW(None))
        for _, gap in _gaps(builder, *matrices(context, builder, signature, values, 2), *values[2:]):
            builder.store(larger(builder, math(builder, "fabs", gap), builder.load(widest)), widest)
        # Without VNNI, two products are summed in 16 bits.
        levels = 127 if _instructions(context) == "avx512vnni" else 63
        step = builder.fmul(fold(builder, partial(larger, builder), builder.load(widest)), FLOAT(1 / levels))
        return larger(builder, step, FLOAT(LEAST_STEP))

    return types.float32(queries, centres, types.intp, types.intp), generate


@intrinsic
def encode(
    _: Any, queries: Any, centres: Any, words: Any, query: Any, centre: Any, row: Any, factor: Any
) -> Any:
    """Write the code of ``queries[query] - centres[centre]`` to ``words[row]``. ``factor`` is 1 over its step.

    The row's last word gets the query's part of the bound, less what the points' 128 adds to a product.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        queries, centres, words = matrices(context, builder, signature, values, 3)
        query, centre, row, factor = values[3:]
        twice = cgutils.alloca_once_value(builder, _INTS(None))
        for column, gap in _gaps(builder, queries, centres, query, centre):
            code = builder.fptosi(math(builder, "rint", builder.fmul(gap, broadcast(builder, factor))), _INTS)
            packed = builder.bitcast(builder.trunc(code, _vector(8, WIDTH)), _vector(32, 4))
            builder.store(packed, words.vector(row, builder.lshr(column, LONG(2)), 4), align=4)
            size = builder.select(builder.icmp_signed("<", code, _INTS(None)), builder.neg(code), code)
            part = builder.sub(size, builder.shl(code, _INTS(8)))
            builder.store(builder.add(builder.load(twice), part), twice)
        start = builder.ashr(builder.add(fold(builder, builder.add, builder.load(twice)), INT(1)), INT(1))
        builder.store(start, words.address(row, builder.sub(words.size(1), LONG(1))))

    return types.none(queries, centres, words, types.intp, types.intp, types.intp, types.float32), generate


@intrinsic
def screen(
    _: Any, codes: Any, terms: Any, words: Any, factors: Any, bounds: Any, marks: Any, block: Any, at: Any
) -> Any:
    """Set ``marks[at : at + 4]`` to masks of the points of a block that may be near these queries.

    A point ``v`` is marked unless ``|v|^2 - 2 v . query`` is certainly at least the query's ``bounds``.
    ``factors`` are -2 times the queries' steps.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        codes, terms, words, factors, bounds, marks = matrices(context, builder, signature, values, 6)
        block, instructions = values[6], _instructions(context)
        queries = [builder.add(values[7], LONG(q)) for q in range(QUERIES)]
        length = {"avx512vnni": WIDTH, "avx2": 8, "portable": 8}[instructions]
        last, masks = builder.sub(words.size(1), LONG(1)), [LONG(0)] * QUERIES
        for first in range(0, BLOCK, 2 * length):  # eight running sums at a time stay in registers
            lanes = (first, first + length)
            starts = [broadcast(builder, words.element(query, last), length) for query in queries]
            sums = {lane: [cgutils.alloca_once_value(builder, start) for start in starts] for lane in lanes}
            with cgutils.for_range(builder, builder.udiv(codes.size(1), LONG(BLOCK))) as word:
                own = [broadcast(builder, words.element(query, word.index), length) for query in queries]
                for lane in lanes:
                    column = builder.add(builder.mul(word.index, LONG(BLOCK)), LONG(lane))
                    theirs = codes.load(block, column, length)
                    for total, ours in zip(sums[lane], own, strict=True):
                        added = _add_products(builder, instructions, builder.load(total), theirs, ours)
                        builder.store(added, total)
            for lane in lanes:
                square, step, slack = (terms.load(block, LONG(t * BLOCK + lane), length) for t in range(3))
                for q, query in enumerate(queries):
                    product = builder.sitofp(builder.load(sums[lane][q]), step.type)
                    factor = broadcast(builder, factors.element(query), length)
                    most = math(builder, "fmuladd", product, step, slack)
                    least = math(builder, "fmuladd", most, factor, square)
                    bound = broadcast(builder, bounds.element(query), length)
                    masks[q] = builder.or_(masks[q], mask_below(builder, least, bound, lane))
        for query, mask in zip(queries, masks, strict=True):
            builder.store(builder.trunc(mask, INT), marks.address(query))

    return types.none(codes, terms, words, factors, bounds, marks, types.intp, types.intp), generate


@intrinsic
def marked(_: Any, marks: Any, at: Any) -> Any:
    """A mask of those of ``marks[at : at + 64]`` that are not zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = matrices(context, builder, signature, values, 1)[0].address(values[1])
        words = builder.load(builder.bitcast(place, _vector(32, 64).as_pointer()), align=4)
        return builder.bitcast(builder.icmp_unsigned("!=", words, words.type(None)), LONG)

    return types.int64(marks, types.intp), generate
