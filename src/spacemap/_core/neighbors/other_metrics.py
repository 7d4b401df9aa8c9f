"""Search under metrics that do not come down to Euclidean distance."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numba
import numpy as np
from scipy.spatial.distance import cdist

from spacemap._core.neighbors.brute_force import batch, sort_rows
from spacemap._core.neighbors.ivf.tuning import FLOOR
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import Metric, name_of
from spacemap._core.runtime.threads import Workers

# Metrics that scipy and pynndescent define alike, by scipy's name.
_IN_SCIPY = {"manhattan": "cityblock"} | {
    name: name for name in ("chebyshev", "canberra", "braycurtis", "hamming")
}
_EXACT_WORK = 3e10  # products of coordinates: about as long as pynndescent takes to compile
_EXACT_CALLS = 4e6  # calls of a Python function
_SAMPLE = 128
# numba's own pool, which pynndescent uses, aborts when two threads enter it.
_ONE_AT_A_TIME = threading.Lock()


def search(
    points: np.ndarray, k: int, metric: Metric, seed: int, workers: Workers, recall: float | None = None
) -> Neighbors:
    """Exact where that is quick, and otherwise by pynndescent, unless that falls short of ``recall``."""
    n = len(points)
    if metric in _IN_SCIPY:
        quick = n * points.size <= _EXACT_WORK
    else:  # pynndescent takes only compiled functions
        quick = n * n <= _EXACT_CALLS or (callable(metric) and not numba.extending.is_jitted(metric))
    if not quick and recall != 1:
        sample = np.random.default_rng(seed).choice(n, min(n, _SAMPLE), replace=False)
        truth = exact(points, sample, k, metric, workers)
        for factor in (1, 2, 4):  # it finds longer lists better, and short ones poorly
            found = _descend(points, k, factor * max(k + 1, 30), metric, seed)
            share = share_found(Neighbors(found.indices[sample], found.distances[sample]), truth)
            if share >= (recall or FLOOR) or (recall is None and factor == 4):
                return replace(found, recall=share)
    return replace(exact(points, np.arange(n), k, metric, workers), recall=1.0)


def few(n: int, metric: Metric) -> bool:
    """Whether a query is best compared with all of ``n`` points."""
    return n <= (8192 if metric in _IN_SCIPY else 1024)


def exact(points: np.ndarray, queries: np.ndarray, k: int, metric: Metric, workers: Workers) -> Neighbors:
    """True neighbours. ``queries`` are outside points, or row numbers: then no cell is its own neighbour."""
    indices, distances = np.empty((len(queries), k), np.int32), np.empty((len(queries), k), np.float32)

    def task(start: int, stop: int) -> None:
        coordinates, own = batch(points, queries[start:stop])
        block, itself = measure(coordinates, points, metric), (np.flatnonzero(own >= 0), own[own >= 0])
        block[itself] = 0
        block = checked(block, metric)
        block[itself] = np.inf
        indices[start:stop] = np.argpartition(block, k - 1, axis=1)[:, :k]
        distances[start:stop] = np.take_along_axis(block, indices[start:stop], 1)

    workers.run(task, len(queries), max(1, 2**20 // len(points)))
    return Neighbors(*sort_rows(indices, distances))


def share_found(found: Neighbors, truth: Neighbors) -> float:
    """Recall. A tie is as good, and two libraries round differently."""
    return float((found.distances <= truth.distances[:, -1:] * (1 + 1e-5)).mean())


def measure(a: np.ndarray, b: np.ndarray, metric: Metric) -> np.ndarray:
    """Distances from each row of ``a`` to each row of ``b``."""
    if metric in _IN_SCIPY:
        return cdist(a, b, _IN_SCIPY[metric])
    distances, between = np.empty((len(a), len(b))), function(metric)
    loop = loop_for(_all_pairs, between) if distances.size > 1 else _all_pairs
    loop(between, a, b, distances)
    return distances


def function(metric: Metric) -> Callable[[np.ndarray, np.ndarray], float]:
    """The metric as a function of two vectors."""
    if callable(metric):
        return metric
    from pynndescent.distances import named_distances  # takes seconds to import

    return named_distances[metric]


def loop_for(loop: Callable[..., None], between: Callable[..., float]) -> Any:
    """A loop that takes the metric as an argument: compiled if the metric is, and else as it stands."""
    return _compiled(loop) if numba.extending.is_jitted(between) else loop


def checked(distances: np.ndarray, metric: Metric) -> np.ndarray:
    """As float32, unless they are no distances."""
    if not np.isfinite(distances).all() or distances.min(initial=0) < -1e-5:
        raise ValueError(
            f"The metric {name_of(metric)!r} gives NaN, infinite or negative distances on these data. "
            "Choose another `metric`."
        )
    return np.abs(distances).astype(np.float32)


@cache
def _compiled(loop: Callable[..., None]) -> Any:
    return numba.njit(nogil=True)(loop)  # numba cannot keep on disk what takes a function


def _all_pairs(between: Callable[..., float], a: np.ndarray, b: np.ndarray, distances: np.ndarray) -> None:
    for i in range(len(a)):
        for j in range(len(b)):
            distances[i, j] = between(a[i], b[j])


def _descend(points: np.ndarray, k: int, length: int, metric: Metric, seed: int) -> Neighbors:
    from pynndescent import NNDescent

    with _ONE_AT_A_TIME:  # on one thread, because its result depends on their number
        wanted = min(length, len(points) - 1)
        index = NNDescent(points, metric, n_neighbors=wanted, random_state=seed % 2**32, n_jobs=1)
        indices, distances = index.neighbor_graph
    absent = (indices < 0) | (indices == np.arange(len(points))[:, None])
    distances = np.where(absent, np.float32(np.inf), checked(np.where(absent, 0, distances), metric))
    return Neighbors(*sort_rows(np.where(absent, -1, indices).astype(np.int32), distances)).nearest(k)
