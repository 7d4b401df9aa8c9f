"""The one reader of cells: it uses a stored graph or searches, and says which and why."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse.csgraph import connected_components

from spacemap._adata import log
from spacemap._adata.graph.actions import Reading, act, search_afresh
from spacemap._adata.graph.diagnosis import broken, diagnose
from spacemap._adata.graph.options import ReadOptions
from spacemap._adata.graph.params import StoredGraph, find_graph
from spacemap._adata.graph.provenance import locate
from spacemap._adata.representation import NoRepresentationError, load
from spacemap._adata.results.slots import listing
from spacemap._core.cells import Cells
from spacemap._core.neighbors.audit import components, count_components
from spacemap._core.neighbors.build import affordable, warn_of_identical
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.points import check_count
from spacemap._core.neighbors.tidy import BrokenGraphError
from spacemap._core.runtime.threads import Workers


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
    """The cells, and a storable record of what was used and why.

    ``n_neighbors=None`` takes as many as the stored graph has. Fewer than a given number come back if there
    are too few cells, or if the stored graph has fewer and may not or cannot be replaced. With
    ``connectivities``, ``Cells.edges`` also holds those of a plain graph that is used.
    """
    recompute = check_recompute(recompute)
    graph = find_graph(adata, neighbors_key)
    check_count(adata.n_obs)
    if n_neighbors is not None:
        n_neighbors = affordable(adata.n_obs, n_neighbors)
    if graph is None and recompute is False:
        raise ValueError(
            "`recompute=False`, but `adata` has no neighbour graph under the default name; `adata.obsp` "
            f"holds {listing(adata.obsp)}. Pass `neighbors_key`, or run `sc.pp.neighbors` first."
        )
    try:
        source = locate(adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    except NoRepresentationError:
        if graph is None or recompute is True:
            raise
        source = None
    options = ReadOptions(
        adata=adata,
        source=source,
        named=not (use_rep is None and n_pcs is None and metric is None),
        graph_named=neighbors_key not in (None, "neighbors"),
        recompute=recompute,
        n_neighbors=n_neighbors,
        connectivities=connectivities,
        seed=seed,
        workers=workers,
    )

    if graph is not None and recompute is not True:
        reading = _read_graph(graph, options)
    else:
        assert source is not None
        reason = "there is no stored graph" if graph is None else "`recompute=True`"
        reading = search_afresh(load(adata, source), graph, options, reason)
    log.info(f"    neighbours: {reading.route}, because {reading.reason}")
    warn_of_identical(reading.cells)
    return reading.cells, _record(reading, graph)


def check_recompute(recompute: object) -> bool | str:
    """A plain bool, or ``"auto"``."""
    if isinstance(recompute, bool | np.bool_):
        return bool(recompute)
    if not isinstance(recompute, str) or recompute != "auto":
        raise ValueError(f"`recompute` must be 'auto', True or False, not {recompute!r}.")
    return recompute


def _read_graph(graph: StoredGraph, options: ReadOptions) -> Reading:
    """The first finding whose action gives cells decides."""
    try:
        reading = next(filter(None, (act(finding, options) for finding in diagnose(graph, options))), None)
    except BrokenGraphError as error:
        reading = act(broken(graph, options, error), options)
    assert reading is not None
    return reading


def _record(reading: Reading, graph: StoredGraph | None) -> dict[str, Any]:
    record: dict[str, Any] = {"source": reading.route, "reason": reading.reason}
    if graph is not None and reading.route != "search":
        record["neighbors_key"] = graph.key
    if reading.representation is not None:
        record |= reading.representation.source.record()
    cells, count = reading.cells, reading.components
    if cells.neighbors is not None:
        record["k"] = cells.neighbors.k
        if cells.neighbors.recall is not None:
            record["recall"] = cells.neighbors.recall
    if cells.edges is not None:
        count = int(connected_components(cells.edges, directed=False, return_labels=False))
    elif count is None and cells.neighbors is not None:
        count = count_components(components(cells.neighbors))
    return record | {"components": count}
