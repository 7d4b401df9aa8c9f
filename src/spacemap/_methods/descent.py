"""UMAP's way to minimise a cross-entropy, which ScaleMAP and the published SpaceMAP share."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Expanded, Fuzzy
from spacemap._core.layout.sampling import edge_table
from spacemap._core.map.start import start_positions
from spacemap._methods.run import Run

NEGATIVES = 5
_SMALL = 10_000  # cells; up to here more epochs cost nothing that one would notice
_EPOCHS_IF_SMALL, _EPOCHS = 500, 300
_SAMPLES = 20
_START_SIZE = 5
_FIRST_STEP = 2


def pair_weight(graph: csr_matrix, negatives: float = NEGATIVES) -> float:
    """The repulsion on every pair that negative sampling amounts to (Damrich and Hamprecht 2021).

    An edge moves both its ends and each of its negative samples moves one cell, hence the half.
    """
    return negatives / 2 * float(graph.data.sum(dtype=np.float64)) / graph.shape[0] ** 2


def descend(
    cells: Cells,
    graph: csr_matrix,
    law: Fuzzy | Expanded,
    run: Run,
    *,
    step: float = 1,
    scale: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """Positions from a spectral start and a step that falls to zero, and the number of epochs taken."""
    rng = np.random.default_rng(run.seed)
    n_epochs = run.n_epochs
    if n_epochs is None:
        n_epochs = _EPOCHS_IF_SMALL if cells.n <= _SMALL else _EPOCHS
    init = "spectral" if run.init is None else run.init
    start = start_positions(init, cells, graph, run.n_components, rng, run.workers)
    start *= _START_SIZE * (1 if scale is None else np.median(scale))
    edges = edge_table(graph, rng, run.workers)
    layout = Layout(
        edges, start, n_epochs=n_epochs, n_samples=_SAMPLES, rng=rng, workers=run.workers, scale=scale
    )
    for t in run.blocks(n_epochs):
        # Repulsion grows tenfold over the first third, so that the folds of the start can straighten out.
        early = law._replace(repulsion=np.float32(law.repulsion * 10 ** min(0, 3 * t.mean() - 1)))
        layout.advance(early, _FIRST_STEP * step * (1 - t))
    return layout.positions(), n_epochs
