"""Search under metrics that do not come down to Euclidean distance."""

import threading

import numba
import numpy as np
from scipy.spatial.distance import cdist

from spacemap._core.neighbors.metrics import Metric, name_of
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.scan import sort_rows
from spacemap._core.threads import Workers

# Metrics that scipy and pynndescent define alike, by scipy's name.
_IN_SCIPY = {"manhattan": "cityblock"} | {
    name: name for name in ("chebyshev", "canberra", "braycurtis", "hamming")
}
_EXACT_WORK = 3e10  # products of coordinates: about as long as pynndescent takes to compile
_EXACT_CALLS = 4e6  # calls of a Python function
_ONE_AT_A_TIME = (
    threading.Lock()
)  # numba's own pool, which pynndescent uses, aborts when two threads enter it


def search(points: np.ndarray, k: int, metric: Metric, seed: int, workers: Workers) -> Neighbors:
    """Exact where that is quick, and otherwise by pynndescent."""
    n = len(points)
    if metric in _IN_SCIPY:
        quick = n * points.size <= _EXACT_WORK
    else:  # pynndescent takes only compiled functions
        quick = n * n <= _EXACT_CALLS or (callable(metric) and not numba.extending.is_jitted(metric))
    indices, distances = _exact(points, k, metric, workers) if quick else _descend(points, k, metric, seed)
    return Neighbors(*sort_rows(indices, distances))


def query(points: np.ndarray, queries: np.ndarray, k: int, metric: Metric, workers: Workers) -> Neighbors:
    """The exact neighbours of outside points."""
    return Neighbors(*sort_rows(*_exact(points, k, metric, workers, queries)))


def measure(a: np.ndarray, b: np.ndarray, metric: Metric) -> np.ndarray:
    """Distances from each row of ``a`` to each row of ``b``."""
    if callable(metric):
        return np.array([[metric(x, y) for y in b] for x in a], np.float64)
    if metric in _IN_SCIPY:
        return cdist(a, b, _IN_SCIPY[metric])
    from pynndescent.distances import named_distances  # takes seconds to import

    return measure(a, b, named_distances[metric])


def _exact(
    points: np.ndarray, k: int, metric: Metric, workers: Workers, outside: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    queries = points if outside is None else outside
    n = len(queries)
    indices, distances = np.empty((n, k), np.int32), np.empty((n, k), np.float32)

    def task(start: int, stop: int) -> None:
        block = measure(queries[start:stop], points, metric)
        own = np.arange(stop - start if outside is None else 0)
        block[own, own + start] = 0
        block = _checked(block, metric)
        block[own, own + start] = np.inf
        indices[start:stop] = np.argpartition(block, k - 1, axis=1)[:, :k]
        distances[start:stop] = np.take_along_axis(block, indices[start:stop], 1)

    workers.run(task, n, max(1, 2**20 // len(points)))
    return indices, distances


def _descend(points: np.ndarray, k: int, metric: Metric, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from pynndescent import NNDescent

    # One thread, because its result depends on their number. It finds short lists poorly.
    with _ONE_AT_A_TIME:
        wanted = min(max(k + 1, 30), len(points) - 1)
        index = NNDescent(points, metric, n_neighbors=wanted, random_state=seed % 2**32, n_jobs=1)
        indices, distances = index.neighbor_graph
    absent = (indices < 0) | (indices == np.arange(len(points))[:, None])
    distances = np.where(absent, np.float32(np.inf), _checked(np.where(absent, 0, distances), metric))
    indices, distances = sort_rows(np.where(absent, -1, indices).astype(np.int32), distances)
    return indices[:, :k].copy(), distances[:, :k].copy()


def _checked(distances: np.ndarray, metric: Metric) -> np.ndarray:
    if not np.isfinite(distances).all() or distances.min() < -1e-5:
        raise ValueError(
            f"The metric {name_of(metric)!r} gives NaN, infinite or negative distances on these data. "
            "Choose another `metric`."
        )
    return np.abs(distances).astype(np.float32)
