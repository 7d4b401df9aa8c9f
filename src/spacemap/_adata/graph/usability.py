"""What a stored matrix of distances is good for."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from anndata import AnnData

from spacemap._adata.graph.params import StoredGraph
from spacemap._adata.representation import Representation, Source, load
from spacemap._core.neighbors import audit
from spacemap._core.neighbors.build import DEFAULT_NEIGHBORS, affordable
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import is_native, to_lengths
from spacemap._core.neighbors.points import check_spread
from spacemap._core.neighbors.tidy import BrokenGraphError, Entries, tidy
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers

FEW_SHORT = 0.01
"""Up to this share of rows may be short in a sound graph."""
_FEW_EDITED = 0.02
"""Up to this share of the connectivities may differ from the distances' edges by accident."""

Fault = Literal["thinned", "twins", "severed", "distant"]


@dataclass(frozen=True)
class Examined:
    """A graph's neighbours, and what is wrong with them."""

    neighbors: Neighbors
    representation: Representation | None
    """The coordinates that give these distances, if the object holds them."""
    fault: Fault | None
    components: int


def examine(
    adata: AnnData,
    graph: StoredGraph,
    distances: Entries,
    source: Source | None,
    wanted: int | None,
    workers: Workers,
) -> Examined:
    """Tidy the rows, and test them against ``source``, which is known to give their distances."""
    n = adata.n_obs
    most = n - 1
    if distances.is_full:
        most = affordable(n, wanted or graph.k or DEFAULT_NEIGHBORS)
    tidied = tidy(distances, most, workers)
    if tidied.n_nan:
        warn(f"{graph} holds {tidied.n_nan:,} NaN distances. These edges are left out.")
    counts = np.minimum(tidied.counts, tidied.neighbors.k)
    usual = usual_count(counts)
    ragged = _is_ragged(counts)
    # Among identical cells, some rows spend an entry on the cell itself and others do not.
    if ragged and not _is_ragged(counts + tidied.holds_self):
        ragged, usual = False, min(usual, max(usual - 1, graph.k or 1))
    rows = tidied.neighbors.nearest(max(usual, int(np.quantile(counts, 0.95))) if ragged else usual)
    metric = graph.metric if source is None else source.metric
    neighbors = Neighbors(rows.indices, to_lengths(rows.distances, metric))
    labels = audit.components(neighbors)

    fault: Fault | None = "thinned" if ragged else None
    representation = None
    if source is None:
        if not ((neighbors.distances > 0) & (neighbors.indices >= 0)).any():
            raise BrokenGraphError("holds no distance above zero, as if all cells were identical")
    else:
        representation = load(adata, source)
        points = representation.points
        check_spread(points)
        if ragged and audit.lost_to_zeros(points, counts, usual, workers):
            fault = "twins"
        elif not ragged and is_native(metric):
            check = audit.spot_check(points, neighbors, labels, workers)
            fault = "severed" if check.severed else "distant" if check.distant else None
    return Examined(neighbors, representation, fault, audit.count_components(labels))


def usual_count(counts: np.ndarray) -> int:
    """The commonest length of a row that is not empty: k, whatever the record claims."""
    return int(np.bincount(counts, minlength=2)[1:].argmax()) + 1


def _is_ragged(counts: np.ndarray) -> bool:
    return bool((counts < usual_count(counts)).mean() > FEW_SHORT)


def holds_similarities(distances: Entries) -> bool:
    """Whether the values cannot be distances: they are all alike, or cells are far from themselves."""
    rows, columns, values = distances.sample(4096)
    own = rows == columns
    if own.all():
        return False
    others = values[~own]
    return bool(
        others.max() > 0 and (np.ptp(others) == 0 or (own.any() and values[own].min() >= others.max()))
    )


def is_edited(graph: StoredGraph, distances: Entries, examined: Examined) -> bool:
    """Whether edges were added to the connectivities or cut from them, going by a sample.

    Every way of weighting a search's edges keeps to those edges, and all but Jaccard's keep the shortest. Weights
    that were only changed are not noticed.
    """
    if graph.connectivities is None or distances.is_full:
        return False
    try:
        weights = graph.entries("connectivities")
    except BrokenGraphError:
        return False
    rows, columns, values = weights.sample(1024)
    added = (values > 0) & (rows != columns) & ~distances.joins(rows, columns)
    if examined.representation is None:  # scanpy can take a cell's twin for itself, and drop that distance
        added &= values < values.max(initial=0)
    else:
        points = examined.representation.points
        added &= (points[rows] != points[columns]).any(axis=1)
    nearest = examined.neighbors.indices[:, 0]
    cells = np.flatnonzero(nearest >= 0)[:: 1 + graph.n // 1024]
    cut = ~weights.joins(cells, nearest[cells]) & (graph.params.get("method") == "umap")
    return bool(added.sum() > _FEW_EDITED * len(added) or cut.mean() > _FEW_EDITED)
