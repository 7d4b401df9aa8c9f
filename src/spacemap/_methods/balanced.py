"""The default map."""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.affinity import balance
from spacemap._core.anchor import place, spread, standardize
from spacemap._core.average import smooth
from spacemap._core.cells import Cells
from spacemap._core.geometry import Geometry
from spacemap._core.layout.engine import Layout
from spacemap._core.layout.laws import Balanced, make
from spacemap._core.layout.sampling import edge_table
from spacemap._core.regions import partition
from spacemap._core.start import jitter, start_positions
from spacemap._methods.run import Run


def lay_out(
    cells: Cells,
    graph: csr_matrix,
    geometry: Geometry | None,
    run: Run,
    *,
    density: float,
    repulsion: float,
    anchor: float,
) -> tuple[np.ndarray, dict]:
    """Positions, and what was chosen on the way."""
    rng, n = np.random.default_rng(run.seed), cells.n
    n_epochs = 400 if run.n_epochs is None else run.n_epochs
    graph = balance(graph, 0.5)
    regions = partition(graph, cells.points if cells.plain else None, rng)
    placing = place(regions, run.n_components, may_unroll=geometry is not None and geometry.d_global < 3)
    reference = spread(placing.positions, regions, graph)
    rho = np.ones(n, np.float32)
    if geometry is not None and np.median(geometry.radius) > 0:
        rho = np.clip(geometry.radius / np.median(geometry.radius), 0.2, 2) ** np.float32(2 * density)
    y = jitter(reference, rng)
    if run.init is not None:
        y = start_positions(run.init, cells, graph, run.n_components, rng)
    edges = edge_table(graph, rng, run.workers)
    for first, last, near, spring, step in (
        (0, n_epochs // 2, 0.003, 0.8 * anchor, 3),
        (n_epochs // 2, n_epochs, 0.012 * repulsion, 1, 1),
    ):
        layout = Layout(
            edges,
            4 * y,
            n_epochs=last - first,
            n_samples=32,
            rng=rng,
            workers=run.workers,
            scale=rho,
            anchor=reference,
        )
        for t in run.epochs(n_epochs, first, last):
            law = make(Balanced, near=near, far=0.4 / n, reach=(0.3 * layout.size) ** 2)
            layout.advance(law, step * (1 - t), spring=spring / layout.size**2)
        y = layout.positions()
        reference = standardize(smooth(y, graph, 3))
    return y, {"n_epochs": n_epochs}
