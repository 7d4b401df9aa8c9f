"""float32 functions for lanes and for plain numbers; powers come from bit casts and short polynomials.

numba's ``exp``, ``log`` and ``pow`` are scalar calls, and one of them keeps a whole loop from being
vectorised. The coefficients are minimax fits on one octave.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from spacemap._core.runtime.jit import intrinsic
from spacemap._core.simd.ir import FLAGS, FLOAT, INT, WIDTH, larger, math
from spacemap._core.simd.lanes import Lanes, elementwise

f32 = np.float32
LOG2_E = f32(np.log2(np.e))


def _integers(like: Any, value: int) -> Any:
    return _constant(like, INT(value))


def _floats(like: Any, value: float) -> Any:
    return _constant(like, FLOAT(float(f32(value))))


def _constant(like: Any, value: Any) -> Any:
    is_vector = isinstance(like.type, ir.VectorType)
    return ir.Constant(ir.VectorType(value.type, WIDTH), [value] * WIDTH) if is_vector else value


@intrinsic
def sqrt(_: Any, x: Lanes) -> Any:
    """The square root."""
    return elementwise(lambda builder, x: math(builder, "sqrt", x), x)


@intrinsic
def maximum(_: Any, a: Lanes, b: Lanes) -> Any:
    """The larger of two."""
    return elementwise(larger, a, b)


@intrinsic
def log2(_: Any, x: Lanes) -> Any:
    """log2 of a positive normal number, within 1.1e-4. Zero gives -127."""
    return elementwise(_log2, x)


@intrinsic
def exp2(_: Any, x: Lanes) -> Any:
    """2 ** x within a relative 4e-6, for x below 128.

    It stops at 2 ** -60, so that products with it are not denormal numbers, which are slow.
    """
    return elementwise(_exp2, x)


@intrinsic
def power(_: Any, x: Lanes, exponent: Lanes) -> Any:
    """X ** exponent for positive x, within a relative ``8e-5 * abs(exponent) + 1e-5``."""

    def emit(builder: Any, x: Any, exponent: Any) -> Any:
        return _exp2(builder, builder.fmul(exponent, _log2(builder, x), flags=FLAGS))

    return elementwise(emit, x, exponent)


def _log2(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, _integers(x, 0).type)
    exponent = builder.sitofp(builder.sub(builder.ashr(bits, _integers(x, 23)), _integers(x, 127)), x.type)
    mantissa = builder.or_(builder.and_(bits, _integers(x, 0x007FFFFF)), _integers(x, 0x3F800000))
    t = builder.fsub(builder.bitcast(mantissa, x.type), _floats(x, 1), flags=FLAGS)
    fraction = _polynomial(builder, t, 1.4390147, -0.67994404, 0.32559563, -0.084768608)
    return builder.fadd(exponent, fraction, flags=FLAGS)


def _exp2(builder: Any, x: Any) -> Any:
    bounded = larger(builder, x, _floats(x, -60))
    whole = math(builder, "floor", bounded)
    t = builder.fsub(bounded, whole, flags=FLAGS)
    fraction = _polynomial(builder, t, 0.69304484, 0.24128021, 0.052242467, 0.013426689)
    biased = builder.add(builder.fptosi(whole, _integers(x, 0).type), _integers(x, 127))
    octave = builder.bitcast(builder.shl(biased, _integers(x, 23)), x.type)
    return builder.fmul(builder.fadd(_floats(x, 1), fraction, flags=FLAGS), octave, flags=FLAGS)


def _polynomial(builder: Any, t: Any, *coefficients: float) -> Any:
    """With no constant term, and the coefficient of t first."""
    total = builder.fmul(t, _floats(t, coefficients[-1]), flags=FLAGS)
    for each in coefficients[-2::-1]:
        total = builder.fmul(t, builder.fadd(_floats(t, each), total, flags=FLAGS), flags=FLAGS)
    return total
