"""SpaceMAP as published (Zu and Tao 2022)."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.cells import Cells
from spacemap._core.layout.laws import Expanded, describe, make
from spacemap._methods.descent import descend, pair_weight
from spacemap._methods.run import Run

FIELDS = 20, 50
_NEGATIVES = 10  # the paper gives no number


def lay_out(
    cells: Cells, graph: csr_matrix, d_global: float, run: Run, *, repulsion: float
) -> tuple[np.ndarray, dict]:
    """Equation 10 with UMAP's negative sampling, from a spectral start."""
    beta = min(1.0, run.n_components / d_global)
    # With a small exponent the kernel has no length of its own, and every tight group would shrink to a point.
    core = 0.3 / beta
    law = make(Expanded, beta=beta, repulsion=repulsion * pair_weight(graph, _NEGATIVES), softening=core**2)
    positions, n_epochs = descend(cells, graph, law, run, step=2 * core)
    return positions, {"n_epochs": n_epochs, **describe(law)}
