"""Capacity Preserving Mapping: fit all pairs of up to ``fit_size`` landmarks, then place the other cells."""

from dataclasses import asdict, dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from spacemap._core.cells import Cells
from spacemap._core.checks import choice, integer, number
from spacemap._core.cpm import all_pairs
from spacemap._core.cpm.capacity import Similarity, adjust, measure_capacity
from spacemap._core.cpm.descent import gradient, minimize, place_rows
from spacemap._core.map.mds import classical, standardize
from spacemap._core.map.start import jitter, start_positions
from spacemap._core.neighbors.brute_force import reporting
from spacemap._core.report import warn
from spacemap._core.runtime.memory import require
from spacemap._methods.run import Result, Run

_EPOCHS = 150
_START_RADIUS = 4
_PIVOTS = 200
_BYTES_PER_PAIR = 10
"""The matrix, its sorted half, and the logarithms of the largest shell."""


@dataclass(frozen=True, kw_only=True)
class Cpm:
    """The checked options of ``sm.tl.cpm``; calling them makes the map."""

    distance: str
    n_scales: int
    softening: float
    fit_size: int

    def __post_init__(self) -> None:
        choice("distance", self.distance, ("euclidean", "geodesic", "diffusion"))
        integer("n_scales", self.n_scales, 1, 1000)
        number("softening", self.softening, 0, 1, strict=True)
        integer("fit_size", self.fit_size, 10)

    def check_memory(self, n: int) -> None:
        """Refuse a fit that is too large."""
        m = min(n, self.fit_size)
        require(_BYTES_PER_PAIR * m * m, f"CPM on all pairs of {m:,} cells", "Lower `fit_size`.")

    def __call__(self, cells: Cells, run: Run) -> Result:
        """Make the map."""
        rng, distance = np.random.default_rng(run.seed), self._usable_distance(cells)
        if distance == "euclidean":
            assert cells.points is not None
            landmarks = np.sort(rng.permutation(cells.n)[: self.fit_size])
            matrix = all_pairs.euclidean(cells.points[landmarks], run.workers)
        else:
            graph = all_pairs.length_graph(cells)
            landmarks = _landmarks_of_graph(graph, self.fit_size, rng)
            coarse = all_pairs.landmark_graph(graph, landmarks)
            if distance == "geodesic":
                matrix = all_pairs.geodesic(coarse.lengths)
            else:
                matrix = all_pairs.diffusion(coarse.lengths, rng, run.workers)
            all_pairs.join_components(matrix, None if cells.points is None else cells.points[landmarks])

        capacity = measure_capacity(matrix, self.n_scales)
        similarity = adjust(capacity, run.n_components, self.softening)
        record = {"scales": capacity.scales, "dimensions": capacity.dimensions, "n_fitted": len(landmarks)}
        del capacity
        start = _START_RADIUS * _start(cells, landmarks, matrix, run, rng)
        run.workers.run(lambda first, last: similarity.apply(matrix[first:last]), len(matrix), 256)
        np.fill_diagonal(matrix, 0)
        total = float(matrix.sum(dtype=np.float64))
        matrix /= np.float32(total)
        n_epochs = _EPOCHS if run.n_epochs is None else run.n_epochs
        fitted = minimize(matrix, start, run.epochs(n_epochs), run.workers)

        if len(landmarks) == cells.n:
            positions = fitted
        elif distance == "euclidean":
            assert cells.points is not None
            z = gradient(matrix, fitted, run.workers)[2]
            positions = _place_by_loss(cells.points, landmarks, fitted, similarity, z / total, run)
        else:
            positions = _place_on_graph(graph, landmarks, fitted, coarse.nearest)
        return Result(positions, {**asdict(self), "distance": distance, "n_epochs": n_epochs}, record=record)

    def _usable_distance(self, cells: Cells) -> str:
        if self.distance == "euclidean" and cells.points is None:
            warn('There is a graph but no representation, so CPM uses `distance="geodesic"`.')
            return "geodesic"
        if self.distance == "euclidean" and not cells.plain:
            warn(
                "Euclidean distances ignore the stored graph, and so any batch correction made in it. "
                'Pass `distance="geodesic"` to follow the graph.'
            )
        return self.distance


def _landmarks_of_graph(graph: csr_matrix, most: int, rng: np.random.Generator) -> np.ndarray:
    """Random cells, with one from every component as far as that is possible."""
    order = rng.permutation(graph.shape[0])
    firsts = np.unique(connected_components(graph, directed=False)[1][order], return_index=True)[1]
    firsts = np.sort(firsts)[: most // 2]
    return np.sort(np.r_[order[firsts], np.delete(order, firsts)][:most])


def _start(
    cells: Cells, landmarks: np.ndarray, matrix: np.ndarray, run: Run, rng: np.random.Generator
) -> np.ndarray:
    """The user's start, or else classical scaling from the distances to a few pivots; standardised."""
    if run.init is not None:
        links = all_pairs.length_graph(cells).sign().astype(np.float32)
        return start_positions(run.init, cells, links, run.n_components, rng, run.workers)[landmarks]
    to_pivots = matrix[:, rng.permutation(len(matrix))[:_PIVOTS]]
    return jitter(
        standardize(classical(to_pivots, np.full(len(matrix), 1 / len(matrix)), run.n_components)), rng
    )


def _place_by_loss(
    points: np.ndarray, landmarks: np.ndarray, fitted: np.ndarray, similarity: Similarity, z: float, run: Run
) -> np.ndarray:
    """Start each other cell at its nearest landmark, and let it settle. ``z`` is Q's sum over that of P."""
    positions = np.empty((len(points), fitted.shape[1]), np.float32)
    positions[landmarks] = fitted
    rest = np.delete(np.arange(len(points)), landmarks)
    straight, axes = all_pairs.Straight(points[landmarks]), np.ascontiguousarray(fitted.T)

    def place(start: int, stop: int) -> None:
        rows = straight.rows(points[rest[start:stop]])
        places = fitted[rows.argmin(axis=1)]
        similarity.apply(rows)
        place_rows(rows, axes, z, places)
        positions[rest[start:stop]] = places

    run.workers.run(reporting(place, len(rest), run.tick), len(rest), 64)
    return positions


def _place_on_graph(
    graph: csr_matrix, landmarks: np.ndarray, fitted: np.ndarray, nearest: np.ndarray
) -> np.ndarray:
    """Start each other cell at its nearest landmark, then move it halfway to its neighbours, a few times."""
    links = graph.sign().astype(np.float32)
    degrees = np.diff(links.indptr).astype(np.float32)[:, None]
    positions = fitted[nearest]
    # A component too small to get a landmark has no distance to any, and goes to the edge.
    positions[nearest < 0] = 1.1 * fitted.max(axis=0)
    for _ in range(2 + int(np.log2(len(nearest) / len(landmarks)))):
        positions = (links @ positions + (degrees + 1) * positions) / (2 * degrees + 1)
        positions[landmarks] = fitted
    return positions
