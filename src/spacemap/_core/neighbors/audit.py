"""Cheap tests of a stored graph against the coordinates that it should have come from."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from spacemap._core.neighbors import other_metrics
from spacemap._core.neighbors.brute_force import exact
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import ANGULAR, Metric
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

COMMON_METRICS = ("euclidean", "cosine", "correlation", "sqeuclidean", "manhattan")

_SAMPLE = 64
_FEW = 2**17  # up to so many edges, scipy is done long before the kernel would be compiled
_TOLERANCE = 0.01  # passes coordinates saved as float16
_AGREEING = 0.95


def fit(a: np.ndarray, b: np.ndarray, stored: np.ndarray, metric: Metric, *, any_width: bool) -> int | None:
    """How many leading columns of the pairs ``a``, ``b`` give the stored distances; None if none do.

    Without ``any_width``, only all the columns are tried.
    """
    with np.errstate(all="ignore"):
        measured = _by_width(a, b, metric)
        measured = measured if any_width else measured[:, -1:]
        # Angular distances are differences from 1, and carry float32's rounding of 1.
        slack = _TOLERANCE * (stored + 0.1 * np.median(stored)) + (2e-6 if metric in ANGULAR else 0)
        errors = np.abs(measured - stored[:, None])
        defined = ~np.isnan(measured) if metric in ANGULAR else np.ones(measured.shape, bool)
        agreeing = (errors <= slack[:, None]).sum(axis=0) / defined.sum(axis=0)
        total = np.where(agreeing >= _AGREEING, np.fmin(errors, slack[:, None]).sum(axis=0), np.inf)
    dropped = int(np.argmin(total[::-1]))
    return a.shape[1] - dropped if np.isfinite(total.min()) else None


def _by_width(a: np.ndarray, b: np.ndarray, metric: Metric) -> np.ndarray:
    """Column j holds the distances over the first j + 1 coordinates. An unusual metric has only the last."""
    if metric not in COMMON_METRICS:
        return np.array(
            [other_metrics.measure(x[None], y[None], metric)[0] for x, y in zip(a, b, strict=True)]
        )
    if metric == "manhattan":
        return np.abs(a - b).cumsum(axis=1)
    if metric not in ANGULAR:
        squares = np.square(a - b).cumsum(axis=1)
        return squares if metric == "sqeuclidean" else np.sqrt(squares)

    def product(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        raw = (x * y).cumsum(axis=1)
        return raw if metric == "cosine" else raw - x.cumsum(1) * y.cumsum(1) / np.arange(1, x.shape[1] + 1)

    return 1 - product(a, b) / np.sqrt(product(a, a) * product(b, b))


@dataclass(frozen=True)
class SpotCheck:
    """How a sample of stored rows compares with the true neighbours."""

    severed: bool
    """Many true neighbours lie in another component. An approximate search misses neighbours, but not so."""
    distant: bool
    """The stored neighbours are clearly farther than the nearest. Approximate ones are hardly farther."""


def spot_check(points: np.ndarray, stored: Neighbors, labels: np.ndarray, workers: Workers) -> SpotCheck:
    """Search a sample of cells exactly. ``labels`` are the graph's components."""
    full = stored.indices[:, -1] >= 0
    # Cells outside the largest component get a sample of their own, or a small part would be overlooked.
    strata = [full, full & (labels != np.bincount(labels).argmax())]
    severed = distant = False
    for number, stratum in enumerate(strata):
        if not len(rows := _some(np.flatnonzero(stratum))):
            continue
        truth = exact(points, rows, stored.k, workers=workers)
        reach = stored.distances[rows, -1:]
        across = (labels[truth.indices] != labels[rows, None]) & (truth.distances < (1 - _TOLERANCE) * reach)
        severed |= bool(across.mean() > 0.03)
        if number == 0:
            distant = bool(
                (reach > 1.1 * truth.distances[:, -1:] + 0.1 * reach.mean() * _TOLERANCE).mean() > 0.5
            )
    return SpotCheck(severed, distant)


def lost_to_zeros(points: np.ndarray, counts: np.ndarray, k: int, workers: Workers) -> bool:
    """Whether rows have fewer than ``k`` entries only because identical cells' zeros were dropped."""
    rows = _some(np.flatnonzero(counts < k))
    twins = (exact(points, rows, k, workers=workers).distances == 0).sum(axis=1)
    return bool((counts[rows] + twins >= k).mean() > 0.9)


def _some(rows: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).choice(rows, min(len(rows), _SAMPLE), replace=False)


def components(neighbors: Neighbors) -> np.ndarray:
    """For each cell, the lowest cell that it is connected to."""
    n, k = neighbors.indices.shape
    roots = np.arange(n, dtype=np.int32)
    if n * k <= _FEW:
        others = np.where(neighbors.indices < 0, roots[:, None], neighbors.indices).ravel()
        graph = csr_matrix((np.ones(n * k), others, np.arange(n + 1) * k), (n, n))
        labels = connected_components(graph, directed=False)[1]
        return roots[np.unique(labels, return_index=True)[1][labels]]
    _join(neighbors.indices, roots)
    return roots


def count_components(labels: np.ndarray) -> int:
    """The number of components, from the result of :func:`components`."""
    return int(np.count_nonzero(labels == np.arange(len(labels))))


@kernel
def _join(indices: np.ndarray, roots: np.ndarray) -> None:
    """Union-find with path halving. scipy's routine would first build the matrix and its transpose."""
    for cell in range(len(indices)):
        a = cell
        for slot in range(indices.shape[1]):
            b = indices[cell, slot]
            if b < 0:
                break
            while roots[a] != a:
                roots[a] = roots[roots[a]]
                a = roots[a]
            while roots[b] != b:
                roots[b] = roots[roots[b]]
                b = roots[b]
            if a < b:
                roots[b] = a
            elif b < a:
                roots[a] = b
    for cell in range(len(roots)):
        roots[cell] = roots[roots[cell]]
