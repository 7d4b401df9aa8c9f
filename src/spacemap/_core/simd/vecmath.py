"""float32 functions for lanes and for plain numbers; powers come from bit casts and short polynomials.

numba's ``exp``, ``log`` and ``pow`` are scalar calls, and one of them keeps a whole loop from being
vectorised. The coefficients are minimax fits on one octave.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from spacemap._core.runtime.jit import inline, intrinsic
from spacemap._core.simd.ir import WIDTH, larger, math
from spacemap._core.simd.lanes import Lanes, elementwise

f32 = np.float32
LOG2_E = f32(np.log2(np.e))


def _integers(like: Any, value: int) -> Any:
    int32 = ir.IntType(32)
    is_vector = isinstance(like.type, ir.VectorType)
    return ir.Constant(ir.VectorType(int32, WIDTH), [value] * WIDTH) if is_vector else int32(value)


@intrinsic
def sqrt(_: Any, x: Lanes) -> Any:
    """The square root."""
    return elementwise(lambda builder, x: math(builder, "sqrt", x), x)


@intrinsic
def maximum(_: Any, a: Lanes, b: Lanes) -> Any:
    """The larger of two."""
    return elementwise(larger, a, b)


@intrinsic
def _floor(_: Any, x: Lanes) -> Any:
    return elementwise(lambda builder, x: math(builder, "floor", x), x)


@intrinsic
def _exponent(_: Any, x: Lanes) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        biased = builder.ashr(builder.bitcast(x, _integers(x, 0).type), _integers(x, 23))
        return builder.sitofp(builder.sub(biased, _integers(x, 127)), x.type)

    return elementwise(emit, x)


@intrinsic
def _mantissa(_: Any, x: Lanes) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        bits = builder.and_(builder.bitcast(x, _integers(x, 0).type), _integers(x, 0x007FFFFF))
        return builder.bitcast(builder.or_(bits, _integers(x, 0x3F800000)), x.type)

    return elementwise(emit, x)


@intrinsic
def _two_to(_: Any, whole: Lanes) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        biased = builder.add(builder.fptosi(x, _integers(x, 0).type), _integers(x, 127))
        return builder.bitcast(builder.shl(biased, _integers(x, 23)), x.type)

    return elementwise(emit, whole)


@inline
def log2(x: Lanes) -> Lanes:
    """log2 of a positive normal number, within 1.1e-4. Zero gives -127."""
    t = _mantissa(x) - f32(1)
    fraction = t * (f32(1.4390147) + t * (f32(-0.67994404) + t * (f32(0.32559563) + t * f32(-0.084768608))))
    return _exponent(x) + fraction


@inline
def exp2(x: Lanes) -> Lanes:
    """2 ** x within a relative 4e-6, for x below 128.

    It stops at 2 ** -60, so that products with it are not denormal numbers, which are slow.
    """
    bounded = maximum(x, f32(-60))
    whole = _floor(bounded)
    t = bounded - whole
    fraction = t * (f32(0.69304484) + t * (f32(0.24128021) + t * (f32(0.052242467) + t * f32(0.013426689))))
    return (f32(1) + fraction) * _two_to(whole)


@inline
def power(x: Lanes, exponent: Lanes) -> Lanes:
    """X ** exponent for positive x, within a relative ``8e-5 * abs(exponent) + 1e-5``."""
    return exp2(exponent * log2(x))
