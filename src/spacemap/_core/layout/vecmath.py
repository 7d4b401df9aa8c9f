"""float32 powers from bit casts and short polynomials.

numba's ``exp``, ``log`` and ``pow`` are scalar calls, and one of them keeps a whole loop from being
vectorised. The coefficients are minimax fits on one octave.
"""

import numpy as np

from spacemap._core.jit import inline

f32 = np.float32
LOG2_E = f32(np.log2(np.e))


@inline
def log2(x: np.float32) -> np.float32:
    """log2 of a positive normal number, within 1.1e-4. Zero gives -127."""
    bits = f32(x).view(np.int32)
    t = np.int32((bits & 0x007FFFFF) | 0x3F800000).view(np.float32) - f32(1)
    fraction = t * (f32(1.4390147) + t * (f32(-0.67994404) + t * (f32(0.32559563) + t * f32(-0.084768608))))
    return f32(np.int32((bits >> 23) - 127)) + fraction


@inline
def exp2(x: np.float32) -> np.float32:
    """2 ** x within a relative 4e-6, for x below 128.

    It stops at 2 ** -60, so that products with it are not denormal numbers, which are slow.
    """
    x = x if x > f32(-60) else f32(-60)
    whole = np.floor(x)
    t = x - whole
    fraction = t * (f32(0.69304484) + t * (f32(0.24128021) + t * (f32(0.052242467) + t * f32(0.013426689))))
    return (f32(1) + fraction) * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@inline
def power(x: np.float32, exponent: np.float32) -> np.float32:
    """x ** exponent for positive x, within a relative ``8e-5 * abs(exponent) + 1e-5``."""
    return exp2(exponent * log2(x))
