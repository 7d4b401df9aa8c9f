import numba
import numpy as np
import pytest

from spacemap._core.simd.lanes import WIDTH, load, store
from spacemap._core.simd.vecmath import exp2, log2, power


@numba.njit
def on_lanes(x, out):
    for column in range(0, x.shape[1], WIDTH):
        store(out, 0, column, log2(load(x, 0, column, (0,))))
        store(out, 1, column, exp2(load(x, 1, column, (0,))))
        store(out, 2, column, power(load(x, 2, column, (0,)), -2.5))


@numba.njit
def on_numbers(x, out):
    for i in range(x.shape[1]):
        out[0, i], out[1, i], out[2, i] = log2(x[0, i]), exp2(x[1, i]), power(x[2, i], np.float32(-2.5))


@pytest.mark.parametrize("apply", [on_lanes, on_numbers])
def test_errors_are_within_those_stated(apply):
    n = 2**16
    x = np.array(
        [np.geomspace(1e-37, 1e38, n), np.linspace(-60, 127, n), np.geomspace(1e-6, 1e6, n)], np.float32
    )
    out = np.empty_like(x)
    apply(x, out)
    x = x.astype(np.float64)
    np.testing.assert_allclose(out[0], np.log2(x[0]), rtol=0, atol=1.1e-4)
    np.testing.assert_allclose(out[1], 2 ** x[1], rtol=4e-6)
    np.testing.assert_allclose(out[2], x[2] ** -2.5, rtol=8e-5 * 2.5 + 1e-5)


def test_extremes_stay_finite_and_normal():
    x = np.array([[0], [-np.inf], [1e38]], np.float32).repeat(WIDTH, axis=1)
    out = np.empty_like(x)
    on_lanes(x, out)
    assert out[:, 0].tolist() == [-127, 2.0**-60, 2.0**-60]
