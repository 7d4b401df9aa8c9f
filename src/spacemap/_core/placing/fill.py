"""Spreading placed cells over a sample's map until they lie as densely as the sample says.

A placed cell feels its neighbours but no other placed cell. So such cells crowd around the sample's best connected
ones, and towards the middle of a group. Here they flow down the gradient of the log ratio of their density to the
sample's, from coarse scales to fine. The flow is smooth, so it keeps their order, and it stops at a group's edge.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

_SCALES = (16, 8, 4, 2, 1)  # the grid's mesh, in spacings of the sample
_ROUNDS = 6  # at each scale
_STEP = 1.5  # in squared meshes; much more overshoots
_BLUR = 0.5  # of its spacing, by which a cell of the sample is smeared
_FULL_BLUR_FROM = 25  # placed cells for each of the sample
_COPIES = 8  # of each cell of the sample, to smear it with
_MOST_MESHES = 2048  # along an axis
_MARGIN = 4


def fill(
    positions: np.ndarray,
    blur: np.ndarray,
    sample: np.ndarray,
    spacing: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    workers: Workers,
) -> np.ndarray:
    """New positions in a plane, for cells of which each in the ``sample`` stands for ``weights``.

    ``spacing`` is the distance between the sample's cells around each of them, and ``blur`` that around each
    placed cell.
    """
    # Smearing mixes types, and hides a mottle that shows only as far as it exceeds the noise of the cells' number.
    share = min(1, len(positions) / len(sample) / _FULL_BLUR_FROM) ** 0.5
    positions = _smear(positions, share * _BLUR * blur, rng)
    target = np.concatenate([_smear(sample, _BLUR * spacing, rng) for _ in range(_COPIES)])
    masses = np.tile(weights * (len(positions) / _COPIES / weights.sum(dtype=np.float64)), _COPIES).astype(
        np.float32
    )
    ones = np.ones(len(positions), np.float32)
    low, extent = sample.min(axis=0), np.ptp(sample, axis=0)
    for scale in _SCALES:
        mesh = float(max(scale * np.median(spacing), extent.max() / _MOST_MESHES))
        grid = (low - _MARGIN * mesh, mesh, tuple(int(n) + 2 * _MARGIN + 2 for n in extent / mesh))
        # The floor is the density of a lone cell of the sample, below which counts are only noise.
        floor = np.float32(0.1 * _COPIES * masses.mean(dtype=np.float64))
        wanted = _density(target, masses, *grid) + floor
        for _ in range(_ROUNDS):
            excess = gaussian_filter(np.log((_density(positions, ones, *grid) + floor) / wanted), 0.7)
            flow = np.stack(np.gradient(excess), axis=-1) * np.float32(-_STEP)
            workers.run(_advect, len(positions), 2**16, positions, *grid[:2], flow)
    return positions


def _smear(positions: np.ndarray, widths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return positions + widths[:, None] * rng.standard_normal(positions.shape, np.float32)


def _density(
    points: np.ndarray, masses: np.ndarray, low: np.ndarray, mesh: float, shape: tuple
) -> np.ndarray:
    counts = np.zeros(shape, np.float32)
    _deposit(points, masses, low, mesh, counts)
    return gaussian_filter(counts, 1)


@kernel
def _deposit(
    points: np.ndarray, masses: np.ndarray, low: np.ndarray, mesh: float, counts: np.ndarray
) -> None:
    """Each point's mass goes to the four corners of its mesh, by nearness."""
    for i in range(len(points)):
        x, y = (points[i, 0] - low[0]) / mesh, (points[i, 1] - low[1]) / mesh
        if 0 <= x < counts.shape[0] - 1 and 0 <= y < counts.shape[1] - 1:
            a, b = int(x), int(y)
            for da in range(2):
                for db in range(2):
                    counts[a + da, b + db] += masses[i] * (1 - abs(x - a - da)) * (1 - abs(y - b - db))


@kernel
def _advect(
    start: int, stop: int, points: np.ndarray, low: np.ndarray, mesh: float, flow: np.ndarray
) -> None:
    for i in range(start, stop):
        x, y = (points[i, 0] - low[0]) / mesh, (points[i, 1] - low[1]) / mesh
        if 0 <= x < flow.shape[0] - 1 and 0 <= y < flow.shape[1] - 1:
            a, b = int(x), int(y)
            for da in range(2):
                for db in range(2):
                    share = mesh * (1 - abs(x - a - da)) * (1 - abs(y - b - db))
                    points[i, 0] += share * flow[a + da, b + db, 0]
                    points[i, 1] += share * flow[a + da, b + db, 1]
