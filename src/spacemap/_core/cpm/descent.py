"""Minimising KL(P || Q) over all pairs, with q proportional to 1 / (1 + |y_i - y_j|^2): equations 4 and 5."""

from collections.abc import Iterable

import numpy as np

from spacemap._core.runtime.jit import inline, kernel
from spacemap._core.runtime.threads import Workers

f32 = np.float32
_ROWS = 128
_PLACING_STEPS = 30


@inline
def _forces(
    own: int, p: np.ndarray, y: np.ndarray, others: np.ndarray, w: np.ndarray, out: np.ndarray
) -> None:
    """One cell's sums over the others, which have a row for each axis; ``w`` is scratch.

    ``own`` is its place among them, or -1. ``out`` gets sum p w (y - y_j) for each axis, then sum w^2 (y - y_j)
    for each, then the sums of w, p w and w^2.
    """
    d, m = others.shape
    for j in range(m):
        w[j] = f32(1)
    for c in range(d):
        here, axis = y[c], others[c]
        for j in range(m):
            w[j] += (here - axis[j]) * (here - axis[j])
    if own >= 0:
        w[own] = np.inf
    total, pulls, pushes = f32(0), f32(0), f32(0)
    for j in range(m):
        w[j] = f32(1) / w[j]
        total += w[j]
        pulls += p[j] * w[j]
        pushes += w[j] * w[j]
    for c in range(d):
        here, axis, pull, push = y[c], others[c], f32(0), f32(0)
        for j in range(m):
            step = w[j] * (here - axis[j])
            pull += p[j] * step
            push += w[j] * step
        out[c], out[d + c] = pull, push
    out[2 * d], out[2 * d + 1], out[2 * d + 2] = total, pulls, pushes


@kernel
def _all_forces(
    start: int, stop: int, p: np.ndarray, y: np.ndarray, axes: np.ndarray, out: np.ndarray
) -> None:
    w = np.empty(len(y), f32)
    for i in range(start, stop):
        _forces(i, p[i], y[i], axes, w, out[i])


def gradient(p: np.ndarray, y: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray, float]:
    """A quarter of the gradient; each cell's stiffness; and Z, the sum of w that normalises Q."""
    m, d = y.shape
    sums = np.empty((m, 2 * d + 3), f32)
    workers.run(_all_forces, m, _ROWS, p, y, np.ascontiguousarray(y.T), sums)
    z = float(sums[:, -3].sum(dtype=np.float64))
    stiffness = np.maximum(sums[:, -2:-1], sums[:, -1:] / f32(z))
    return sums[:, :d] - sums[:, d:-3] / f32(z), stiffness, z


def minimize(p: np.ndarray, start: np.ndarray, epochs: Iterable[float], workers: Workers) -> np.ndarray:
    """Gradient descent with momentum. P sums to 1 and has a zero diagonal.

    Rows of P differ in weight by orders of magnitude, so each cell's step is divided by the stiffness of its
    own springs: sum p w, or sum q w if that is larger.
    """
    y = np.array(start, f32, order="C")
    velocity = np.zeros_like(y)
    for done in epochs:
        slope, stiffness, _ = gradient(p, y, workers)
        velocity = f32(0.9) * velocity - f32(min(0.8, 4 * (1 - done))) * slope / stiffness
        y += velocity
        y -= y.mean(axis=0)
    return y


@kernel
def place_rows(p: np.ndarray, axes: np.ndarray, z: float, y: np.ndarray) -> None:
    """Move each further cell to a minimum of its own terms of the loss, with the fitted cells held still."""
    d = len(axes)
    w, sums, velocity = np.empty(axes.shape[1], f32), np.empty(2 * d + 3, f32), np.empty(d, f32)
    for i in range(len(y)):
        for step in range(_PLACING_STEPS):
            _forces(-1, p[i], y[i], axes, w, sums)
            for c in range(d):
                kept = 0.6 * velocity[c] if step else 0.0
                velocity[c] = kept - (sums[c] - sums[d + c] / z) / max(sums[2 * d + 1], sums[2 * d + 2] / z)
                y[i, c] += velocity[c]
