"""The one reader of cells that every tool uses."""

from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.representation import read_representation
from spacemap._adata.stored import find_graph
from spacemap._core.cells import Cells
from spacemap._core.neighbors.build import DEFAULT_NEIGHBORS, affordable
from spacemap._core.neighbors.metrics import Metric, name_of, to_lengths
from spacemap._core.neighbors.points import check_spread
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.search import search
from spacemap._core.threads import Workers


def read_cells(
    adata: AnnData,
    *,
    n_neighbors: int | None = None,
    neighbors_key: str | None = None,
    recompute: bool | str = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    metric: Metric | None = None,
    seed: int,
    workers: Workers,
    connectivities: bool = False,
) -> tuple[Cells, dict[str, Any]]:
    """The cells, and a record of what was used and why."""
    graph = find_graph(adata, neighbors_key)
    rep = read_representation(adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    check_spread(rep.points)
    n, found, edges = adata.n_obs, None, None
    if graph is not None and recompute is not True and np.ptp(np.diff(graph.distances.indptr)) == 0:
        i, d = graph.distances.indices.reshape(n, -1), graph.distances.data.reshape(n, -1)
        own = i == np.arange(n)[:, None]
        order = np.argsort(np.where(own, np.inf, d), axis=1)[:, : i.shape[1] - own.any()]
        d = to_lengths(np.take_along_axis(d, order, 1), rep.metric)
        if order.shape[1] >= (n_neighbors or 0):
            found = Neighbors(np.take_along_axis(i, order, 1).astype(np.int32), d.astype(np.float32))
            found = found.nearest(n_neighbors or found.k)
            edges = graph.connectivities.astype(np.float32) if connectivities else None
    source = "search" if found is None else "stored"
    if found is None:
        k = affordable(n, n_neighbors or DEFAULT_NEIGHBORS)
        found = search(rep.points, k, metric=rep.metric, seed=seed, workers=workers)
    record = {
        "source": source,
        "use_rep": rep.key,
        "n_pcs": rep.n_pcs,
        "metric": name_of(rep.metric),
        "k": found.k,
    }
    return Cells(found, rep.points, edges), record
