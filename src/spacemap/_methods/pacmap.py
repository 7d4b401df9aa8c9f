"""PaCMAP's three kinds of pair and three phases (Wang, Huang, Rudin and Shaposhnik 2021), with scales."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.graph.symmetric import symmetrize
from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Pacmap, make
from spacemap._core.layout.sampling import EdgeTable, edge_table
from spacemap._core.map.start import start_positions
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers
from spacemap._methods.run import Run

_NEAR, _MID_NEAR, _FURTHER = 10, 5, 20  # pairs that each cell picks
_NEAR_SLOTS, _MID_SLOTS = 6, 2
_EPOCHS = 450


def sigma(neighbors: Neighbors) -> np.ndarray:
    """The mean distance to the 4th to 6th neighbours, or to the last that there is."""
    distances = neighbors.distances[:, :6]
    distances = np.maximum.accumulate(np.where(np.isfinite(distances), distances, 0), axis=1)
    return distances[:, min(3, distances.shape[1] - 1) :].mean(axis=1)


def lay_out(cells: Cells, sigma: np.ndarray, scale: np.ndarray, run: Run) -> tuple[np.ndarray, int]:
    """Positions, and the number of epochs taken.

    Mid-near pairs come from the representation, so a graph that corrects batches goes without them.
    """
    rng, workers, n = np.random.default_rng(run.seed), run.workers, cells.n
    n_epochs = _EPOCHS if run.n_epochs is None else run.n_epochs
    points = cells.points if cells.plain else None
    graph = _neighbor_pairs(cells, sigma, workers)
    near = edge_table(graph, rng, workers, n_slots=_NEAR_SLOTS)
    mid = edge_table(_mid_near_pairs(n, points, rng, workers), rng, workers, n_slots=_MID_SLOTS)
    edges = EdgeTable(np.concatenate([near.cells, mid.cells], axis=2), near.weight)
    mid_share = mid.weight.mean() / max(near.weight.mean(), 1e-30)  # a cell has one weight for all its slots

    init = run.init if run.init is not None else "spectral" if points is None else "pca"
    start = start_positions(init, cells, graph, run.n_components, rng, workers) * np.median(scale)
    layout = Layout(edges, start, n_epochs=n_epochs, n_samples=24, rng=rng, workers=workers, scale=scale)
    for t in run.blocks(n_epochs):
        phase = 4.5 * t.mean()  # PaCMAP's phases last 100, 100 and 250 iterations
        w_near, w_mid = (2, 1000 - 997 * phase) if phase < 1 else (3, 3) if phase < 2 else (1, 0)
        law = make(
            Pacmap, near=w_near, middle=w_mid * mid_share, repulsion=_FURTHER / n, near_slots=_NEAR_SLOTS
        )
        layout.advance(law, 1 - t)
    return layout.positions(), n_epochs


def _neighbor_pairs(cells: Cells, sigma: np.ndarray, workers: Workers) -> csr_matrix:
    """Of each cell's neighbours, those nearest by ``d ** 2 / (sigma_i sigma_j)``. A pair picked twice has weight 1."""
    if cells.edges is not None:
        return cells.edges * np.float32(_NEAR * cells.n / max(cells.edges.sum(), 1e-30))
    assert cells.neighbors is not None
    indices = cells.neighbors.indices
    scaled = cells.neighbors.distances / np.sqrt(sigma.astype(np.float64) + 1e-300)[indices]
    picked = np.take_along_axis(indices, np.argsort(scaled, axis=1, kind="stable")[:, :_NEAR], axis=1)
    return symmetrize(picked, np.ones(picked.shape, np.float32), workers, fuzzy=False)


def _mid_near_pairs(
    n: int, points: np.ndarray | None, rng: np.random.Generator, workers: Workers
) -> csr_matrix:
    """Each is the second nearest of six random cells."""
    picked = np.full((n, _MID_NEAR), -1, np.int32)
    if points is not None:
        workers.run(
            _second_nearest, n, 2048, points, rng.integers(n, size=(n, _MID_NEAR, 6), dtype=np.int32), picked
        )
    return symmetrize(picked, np.ones(picked.shape, np.float32), workers, fuzzy=False)


@kernel
def _second_nearest(start: int, stop: int, points: np.ndarray, drawn: np.ndarray, picked: np.ndarray) -> None:
    for i in range(start, stop):
        for pair in range(drawn.shape[1]):
            first, second, nearest = np.inf, np.inf, -1
            for j in drawn[i, pair]:
                d2 = 0.0
                for axis in range(points.shape[1]):
                    d2 += np.float64(points[i, axis] - points[j, axis]) ** 2
                if d2 < first:
                    first, second, nearest, picked[i, pair] = d2, first, j, nearest
                elif d2 < second:
                    second, picked[i, pair] = d2, j
