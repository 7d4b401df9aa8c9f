"""The pieces of LLVM code that the vector operations are built from."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 16
"""Numbers in a vector: one AVX-512 register, two of AVX2 or four of NEON."""

FLOAT, INT, LONG = ir.FloatType(), ir.IntType(32), ir.IntType(64)
ROW = ir.VectorType(FLOAT, WIDTH)
FLAGS = ("nsz", "contract")
"""What the optimiser may do to a sum or product: fuse them, but not reorder them."""


class Matrix:
    """Addresses in a C-contiguous array, checked when numba's bounds checks are on."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        assert kind.layout == "C"
        self.context, self.builder, self.kind = context, builder, kind
        self.array = context.make_array(kind)(context, builder, value)

    def size(self, axis: int) -> Any:
        """The length of an axis."""
        return self.builder.extract_value(self.array.shape, axis)

    def address(self, *index: Any) -> Any:
        """Of one element."""
        check = self.context.enable_boundscheck
        return cgutils.get_item_pointer(
            self.context, self.builder, self.kind, self.array, index, boundscheck=check
        )

    def vector(self, row: Any, column: Any, length: int = WIDTH) -> Any:
        """The address of ``length`` elements of a row."""
        if self.context.enable_boundscheck:
            self.address(row, plus(self.builder, column, length - 1))
        element = self.context.get_data_type(self.kind.dtype)
        return self.builder.bitcast(self.address(row, column), ir.VectorType(element, length).as_pointer())

    def load(self, row: Any, column: Any, length: int = WIDTH) -> Any:
        """``length`` elements of a row."""
        return self.builder.load(self.vector(row, column, length), align=4)

    def element(self, *index: Any) -> Any:
        """One element."""
        return self.builder.load(self.address(*index))

    def index(self, *index: Any) -> Any:
        """An element that is not negative, as an index."""
        return self.builder.zext(self.element(*index), cgutils.intp_t)


def matrices(context: Any, builder: Any, signature: Any, values: Any, count: int) -> list[Matrix]:
    """The first ``count`` arguments of an intrinsic."""
    return [Matrix(context, builder, signature.args[i], values[i]) for i in range(count)]


def plus(builder: Any, index: Any, step: int) -> Any:
    """An index moved by a constant."""
    return builder.add(index, cgutils.intp_t(step))


def shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    """These elements of two vectors laid end to end."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT, len(picks)), list(picks)))


def broadcast(builder: Any, value: Any, length: int = WIDTH) -> Any:
    """A vector with one number in every lane."""
    first = builder.insert_element(ir.Constant(ir.VectorType(value.type, length), None), value, INT(0))
    return shuffle(builder, first, first, [0] * length)


def fold(builder: Any, combine: Any, vector: Any) -> Any:
    """One number from a vector, by combining its halves: the same order on every processor."""
    while (half := vector.type.count // 2) > 0:
        vector = combine(*(shuffle(builder, vector, vector, range(i, i + half)) for i in (0, half)))
    return builder.extract_element(vector, INT(0))


def call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    """One of LLVM's intrinsic functions, by its full name."""
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def math(builder: Any, name: str, x: Any, *others: Any) -> Any:
    """One of LLVM's functions of float32 numbers or vectors."""
    suffix = f"v{x.type.count}f32" if isinstance(x.type, ir.VectorType) else "f32"
    return call(builder, f"llvm.{name}.{suffix}", x.type, x, *others)


def larger(builder: Any, a: Any, b: Any) -> Any:
    """Of two floats, lane by lane."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def mask_below(builder: Any, a: Any, b: Any, shift: int = 0) -> Any:
    """64 bits, with bit ``shift + lane`` set where ``a < b``."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
    return builder.shl(builder.zext(bits, LONG), LONG(shift))
