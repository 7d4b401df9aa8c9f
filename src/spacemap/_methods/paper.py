"""SpaceMAP as published (Zu and Tao 2022)."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.layout.laws import Expanded, describe, make
from spacemap._methods.descent import descend, pair_weight
from spacemap._methods.run import Run

FIELDS = 20, 50
K = dict(soft=0.01, step=1)


def lay_out(
    cells: Cells, graph: csr_matrix, d_global: float, run: Run, *, repulsion: float
) -> tuple[np.ndarray, dict]:
    """Equation 10 with UMAP's negative sampling, from a spectral start."""
    beta = min(1.0, run.n_components / d_global)
    law = make(Expanded, beta=beta, repulsion=repulsion * pair_weight(graph), softening=K["soft"])
    positions, n_epochs = descend(cells, graph, law, run, step=K["step"])
    return positions, {"n_epochs": n_epochs, **describe(law)}
