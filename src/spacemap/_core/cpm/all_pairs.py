"""Distances between all pairs of landmarks: straight, along the graph, or by diffusion on it."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import LinearOperator, eigsh

from spacemap._core.cells import Cells
from spacemap._core.runtime.threads import Workers

_ROWS = 256
_EIGENVECTORS = 20


class Straight:
    """Euclidean distances to some fixed points."""

    def __init__(self, points: np.ndarray) -> None:
        self._origin = points.mean(axis=0, dtype=np.float64)
        self._points = points - self._origin
        self._squares = np.square(self._points).sum(axis=1)

    def rows(self, points: np.ndarray) -> np.ndarray:
        """A float32 row for each of these points. Identical points are at exactly zero."""
        centred = points - self._origin
        own = np.square(centred).sum(axis=1, keepdims=True)
        squares = (-2 * centred) @ self._points.T
        squares += self._squares
        squares += own
        squares[squares < 1e-13 * own] = 0
        return np.sqrt(squares, out=squares).astype(np.float32)


def euclidean(points: np.ndarray, workers: Workers) -> np.ndarray:
    """The matrix of all pairs."""
    straight, matrix = Straight(points), np.empty((len(points),) * 2, np.float32)

    def fill(start: int, stop: int) -> None:
        matrix[start:stop] = straight.rows(points[start:stop])

    workers.run(fill, len(points), _ROWS)
    return matrix


def _shortest(rows: np.ndarray, columns: np.ndarray, lengths: np.ndarray, n: int) -> csr_matrix:
    """A symmetric graph with the shortest of the edges given for each pair, and no loops."""
    apart = rows != columns
    keys = np.minimum(rows, columns)[apart].astype(np.int64) * n + np.maximum(rows, columns)[apart]
    order = np.argsort(keys, kind="stable")
    keys, starts = np.unique(keys[order], return_index=True)
    upper = csr_matrix((np.minimum.reduceat(lengths[apart][order], starts), np.divmod(keys, n)), shape=(n, n))
    return upper + upper.T


def length_graph(cells: Cells) -> csr_matrix:
    """The neighbour graph with lengths on its edges. A graph of weights gets 1 - log(weight)."""
    if cells.edges is not None:
        edges = cells.edges.tocoo()
        return _shortest(edges.row, edges.col, 1 - np.log(edges.data.astype(np.float64)), cells.n)
    assert cells.neighbors is not None
    rows, slots = np.nonzero(cells.neighbors.indices >= 0)
    lengths = cells.neighbors.distances[rows, slots].astype(np.float64)
    # Sparse sums drop zeros, and identical cells must stay joined. In float32 this is zero again.
    return _shortest(rows, cells.neighbors.indices[rows, slots], np.maximum(lengths, 1e-60), cells.n)


@dataclass(frozen=True)
class LandmarkGraph:
    """A graph shrunk to its landmarks."""

    lengths: csr_matrix
    nearest: np.ndarray
    """Each cell's nearest landmark along the graph, as a place among the landmarks; -1 if it reaches none."""


def landmark_graph(graph: csr_matrix, landmarks: np.ndarray) -> LandmarkGraph:
    """Join two landmarks whose territories touch, by the shortest path across their border."""
    n, m = graph.shape[0], len(landmarks)
    if m == n:
        return LandmarkGraph(graph, np.arange(n))
    depth, _, source = dijkstra(graph, indices=landmarks, min_only=True, return_predecessors=True)
    nearest = np.where(source < 0, -1, np.searchsorted(landmarks, source))
    edges = graph.tocoo()
    lengths = depth[edges.row] + edges.data + depth[edges.col]
    return LandmarkGraph(_shortest(nearest[edges.row], nearest[edges.col], lengths, m), nearest)


def geodesic(graph: csr_matrix) -> np.ndarray:
    """Shortest paths between all pairs; inf between components."""
    m = graph.shape[0]
    matrix = np.empty((m, m), np.float32)
    for start in range(0, m, _ROWS):
        matrix[start : start + _ROWS] = dijkstra(graph, indices=np.arange(start, min(start + _ROWS, m)))
    return matrix


def diffusion(graph: csr_matrix, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """The root of the squared diffusion distances summed over all times; inf between components.

    So no time need be chosen, and each eigenvector of the walk has weight lambda / sqrt(1 - lambda^2). The
    kernel is exp(-length^2 / (s_i s_j)), where s is a cell's mean edge length.
    """
    m, edges = graph.shape[0], graph.tocoo()
    widths = np.bincount(edges.row, edges.data, m) / np.maximum(np.bincount(edges.row, minlength=m), 1)
    weights = np.exp(-np.minimum(edges.data**2 / (widths[edges.row] * widths[edges.col]), 10))
    kernel = csr_matrix((weights, (edges.row, edges.col)), shape=(m, m)) + diags(np.ones(m))
    root = np.sqrt(np.asarray(kernel.sum(axis=1)).ravel())
    walk = diags(1 / root) @ kernel @ diags(1 / root)
    _, component = connected_components(graph, directed=False)
    steady = root / np.sqrt(np.bincount(component, root**2))[component]

    def transient(x: np.ndarray) -> np.ndarray:
        """One step of the walk, without each component's steady state."""
        return walk @ x - steady * np.bincount(component, steady * x)[component]

    operator = LinearOperator((m, m), transient, dtype=np.float64)
    values, vectors = eigsh(operator, min(_EIGENVECTORS, m - 2), which="LA", v0=rng.normal(size=m), tol=1e-6)
    matrix = euclidean(vectors / root[:, None] * (values / np.sqrt(np.maximum(1 - values**2, 1e-9))), workers)
    matrix[component[:, None] != component] = np.inf
    return matrix


def join_components(matrix: np.ndarray, points: np.ndarray | None) -> None:
    """Replace inf by 1.2 to 2.2 times the longest finite distance, in the order of the straight distances."""
    if np.isfinite(matrix[0]).all():
        return
    blocks = [slice(start, start + _ROWS) for start in range(0, len(matrix), _ROWS)]
    longest = max(matrix[rows].max(where=np.isfinite(matrix[rows]), initial=0) for rows in blocks) or 1
    if points is None:
        matrix[np.isinf(matrix)] = 1.2 * longest
        return
    straight = Straight(points)
    across = 2 * straight.rows(points.mean(axis=0, keepdims=True)).max() or 1
    for rows in blocks:
        np.copyto(
            matrix[rows], longest * (1.2 + straight.rows(points[rows]) / across), where=np.isinf(matrix[rows])
        )
