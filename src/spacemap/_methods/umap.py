"""UMAP (McInnes, Healy and Melville 2018), and the descent that its relatives share."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Law
from spacemap._core.layout.sampling import edge_table
from spacemap._core.start import start_positions
from spacemap._methods.run import Run

NEGATIVES = 5


def pair_weight(graph: csr_matrix, negatives: float) -> float:
    """The weight of repulsion on every pair that negative sampling amounts to (Damrich and Hamprecht 2021)."""
    return negatives / 2 * float(graph.data.sum(dtype=np.float64)) / graph.shape[0] ** 2


def descend(
    cells: Cells, graph: csr_matrix, law: Law, run: Run, *, step: float, scale: np.ndarray | None = None
) -> tuple[np.ndarray, int]:
    """Positions from a spectral start and a step that falls to zero, and the number of epochs taken."""
    rng = np.random.default_rng(run.seed)
    n_epochs = 400 if run.n_epochs is None else run.n_epochs
    start = start_positions("spectral" if run.init is None else run.init, cells, graph, run.n_components, rng)
    edges = edge_table(graph, 6, 8, rng, run.workers)
    layout = Layout(
        edges, 5 * start, n_epochs=n_epochs, n_samples=32, rng=rng, workers=run.workers, scale=scale
    )
    for t in run.epochs(n_epochs):
        layout.advance(law, step * (1 - t))
    return layout.positions(), n_epochs
