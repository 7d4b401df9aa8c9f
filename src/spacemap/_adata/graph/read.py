"""The one reader of cells: it uses a stored graph or searches, and says which and why."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from spacemap._adata import log
from spacemap._adata.graph.diagnosis import FEW_SHORT, Examined, examine, holds_similarities, usual_count
from spacemap._adata.graph.provenance import agrees, built_on
from spacemap._adata.graph.record import StoredGraph, find_graph
from spacemap._adata.representation import Representation, load
from spacemap._adata.results.slots import in_memory, listing
from spacemap._adata.source import NoRepresentationError, Source, locate
from spacemap._core.cells import Cells
from spacemap._core.neighbors.audit import components, count_components
from spacemap._core.neighbors.build import DEFAULT_NEIGHBORS, affordable
from spacemap._core.neighbors.metrics import Metric, is_native, name_of
from spacemap._core.neighbors.points import check_count, check_spread
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.search import exact, search
from spacemap._core.neighbors.tidy import BrokenGraphError, Entries, as_edges, entries
from spacemap._core.report import warn
from spacemap._core.threads import Workers

Result = tuple[Cells, dict[str, Any]]

_FAULTS = {
    "thinned": "has lost neighbours, as happens when cells are removed after it is built",
    "severed": "lacks the edges between some of its parts, as happens when objects are concatenated",
    "stale": "no longer matches {source}, as happens when PCA or an integration is run again",
    "similarities": "holds similarities, not distances",
}
_KINDS = {"bbknn": "is batch-balanced (BBKNN)", "wnn": "joins several modalities (WNN)"}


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
) -> Result:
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
    source: Source | NoRepresentationError
    try:
        source = locate(adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    except NoRepresentationError as error:
        source = error
    chosen = not (use_rep is None and n_pcs is None and metric is None)
    reader = _Reader(adata, source, chosen, recompute is False, n_neighbors, connectivities, seed, workers)

    if graph is None:
        if recompute is False:
            raise ValueError(
                "`recompute=False`, but `adata` has no neighbour graph under the default name; `adata.obsp` "
                f"holds {listing(adata.obsp)}. Pass `neighbors_key`, or run `sc.pp.neighbors` first."
            )
        cells, record = reader.search("there is no stored graph")
    elif recompute is True:
        cells, record = reader.search("`recompute=True`", graph)
    else:
        cells, record = reader.read(graph)
    log.info(f"    neighbours: {record['source']}, because {record['reason']}")
    return cells, record


def check_recompute(recompute: object) -> bool | str:
    """A plain bool, or ``"auto"``."""
    if isinstance(recompute, bool | np.bool_):
        return bool(recompute)
    if not isinstance(recompute, str) or recompute != "auto":
        raise ValueError(f"`recompute` must be 'auto', True or False, not {recompute!r}.")
    return recompute


@dataclass(frozen=True)
class _Reader:
    """One request, and each way of answering it."""

    adata: AnnData
    source: Source | NoRepresentationError
    """Where to search, or why there is nowhere."""
    chosen: bool
    """Whether the user named the representation, its columns or the metric."""
    keep: bool
    """Whether the stored graph must be used, come what may."""
    wanted: int | None
    connectivities: bool
    seed: int
    workers: Workers

    def read(self, graph: StoredGraph) -> Result:
        """Use the stored graph if it is fit for use."""
        try:
            if graph.kind in _KINDS:
                return self._corrected(graph)
            if graph.kind == "snn":
                return self._similarities(graph)
            if graph.distances is None:
                return self._weights_only(graph)
            return self._distances(graph)
        except BrokenGraphError as error:
            if graph.kind == "knn" and graph.vouched and self._may_search:
                return self._replace(graph, str(error), usable=False)
            raise ValueError(
                f"{graph} {error}. Build it again, in the way that it was first built."
            ) from None

    def search(
        self, reason: str, graph: StoredGraph | None = None, representation: Representation | None = None
    ) -> Result:
        """Find the neighbours afresh, by default as many as ``graph`` was built with."""
        if representation is None:
            if not isinstance(self.source, Source):
                raise ValueError(str(self.source))
            representation = load(self.adata, self.source)
            check_spread(representation.points)
        built_with = graph.k if graph is not None and graph.kind == "knn" else None
        k = affordable(self.adata.n_obs, self.wanted or built_with or DEFAULT_NEIGHBORS)
        points, metric = representation.points, representation.metric
        with log.progress("neighbors") as tick:
            neighbors = search(points, k, metric=metric, seed=self.seed, workers=self.workers, tick=tick)
        return _result(Cells(neighbors, points), representation, "search", reason)

    @property
    def _may_search(self) -> bool:
        return not self.keep and isinstance(self.source, Source)

    @property
    def _has_coordinates(self) -> bool:
        return isinstance(self.source, Source) and not self.source.needs_pca

    def _entries(self, matrix: Any) -> Entries:
        return entries(in_memory(matrix), self.adata.n_obs)

    def _distances(self, graph: StoredGraph) -> Result:
        distances = self._entries(graph.distances)
        if not len(distances.values):
            raise BrokenGraphError("has no edges, as can happen when cells are removed after it is built")
        if self.chosen and isinstance(self.source, Source) and agrees(self.source, distances):
            source: Source | None = self.source
        elif self.chosen and self._may_search:
            return self.search("the stored graph was not built with the options given", graph)
        else:
            source = built_on(self.adata, graph, distances)
            if self.chosen and not holds_similarities(distances):
                warn(f"{graph} is used as it is, so `use_rep`, `n_pcs` and `metric` have no effect.")
        if source is None and holds_similarities(distances):
            return self._similarities(replace(graph, connectivities=graph.distances))
        if source is None and graph.vouched and self._has_coordinates:
            stale = _FAULTS["stale"].format(source=self.source)
            if self._may_search:
                return self._replace(graph, stale)
            found = examine(self.adata, graph, distances, None, self.wanted, self.workers)
            return self._despite(graph, found, stale)

        found = examine(self.adata, graph, distances, source, self.wanted, self.workers)
        representation = found.representation
        if found.fault == "distant" and not graph.vouched and graph.connectivities is not None:
            return self._edges(
                graph, "does not join the nearest cells, and may correct batches", representation
            )
        if found.fault == "twins" and not self.keep:
            return self.search(
                "the stored graph has lost the edges between identical cells", graph, representation
            )
        if found.fault in ("thinned", "severed") or (found.fault == "distant" and graph.vouched):
            fault = _FAULTS.get(str(found.fault), _FAULTS["stale"]).format(source=source)
            # An unexplained graph may hold a correction that a search in the PCs would undo.
            if not self.keep and (source is not None or (graph.vouched and self._may_search)):
                return replace(self, source=source or self.source)._replace(graph, fault, representation)
            return self._despite(graph, found, fault)
        if representation is None:
            return self._stored(graph, found, "the object holds no coordinates that give its distances")
        if not self.keep and found.fault is None and found.neighbors.k < (self.wanted or 0):
            reason = f"{self.wanted} neighbours are needed, and the stored graph has {found.neighbors.k}"
            return self.search(reason, graph, representation)
        return self._stored(graph, found, "it matches the representation")

    def _replace(
        self,
        graph: StoredGraph,
        fault: str,
        representation: Representation | None = None,
        *,
        usable: bool = True,
    ) -> Result:
        if representation is None and isinstance(self.source, Source):
            representation = load(self.adata, self.source)  # an error in the data comes before any warning
            check_spread(representation.points)
        anyway = ", or `recompute=False` to use the stored graph anyway" if usable else ""
        warn(
            f"{graph} {fault}. Neighbours are searched again in {self.source}, and `adata.obsp` is left as "
            f"it is. Pass `use_rep` to search elsewhere{anyway}."
        )
        return self.search(f"the stored graph {fault}", graph, representation)

    def _despite(self, graph: StoredGraph, found: Examined, fault: str) -> Result:
        why = "`recompute=False`" if self.keep else "the coordinates that it was built on are not known"
        warn(
            f"{graph} {fault}. It is used all the same, because {why}. For a better map, build it again in "
            "the way that it was first built."
        )
        return self._stored(graph, found, f"{why}, though it {fault}")

    def _stored(self, graph: StoredGraph, found: Examined, reason: str) -> Result:
        neighbors, representation = found.neighbors, found.representation
        count: int | None = found.components
        points = None if representation is None else representation.points
        short = np.flatnonzero(neighbors.indices[:, -1] < 0)
        if len(short) and not self.keep and representation is not None and is_native(representation.metric):
            filled = exact(representation.points, short, neighbors.k, workers=self.workers)
            neighbors.indices[short], neighbors.distances[short] = filled.indices, filled.distances
            reason, count = f"{reason}; {len(short):,} short rows were searched again", None
        if self.wanted is not None and self.wanted < neighbors.k:
            neighbors, count = neighbors.nearest(self.wanted), None
        edges = None
        if self.connectivities and graph.connectivities is not None:
            edges = as_edges(self._entries(graph.connectivities))
        return _result(Cells(neighbors, points, edges), representation, "stored", reason, graph, count)

    def _corrected(self, graph: StoredGraph) -> Result:
        if self.chosen and not self.keep and isinstance(self.source, Source):
            recorded = graph.params.get("use_rep", "X_pca")
            if not isinstance(recorded, str) or self.source.key.removeprefix("X_") != recorded.removeprefix(
                "X_"
            ):
                return self.search("`use_rep` names another representation than the stored graph's")
        if graph.connectivities is None:
            raise BrokenGraphError(f"{_KINDS[graph.kind]}, but its connectivities are gone")
        if graph.distances is not None:
            counts = np.diff(self._entries(graph.distances).starts)
            # BBKNN drops the zeros between identical cells, so a few short rows mean nothing.
            if (counts < usual_count(counts)).mean() > 10 * FEW_SHORT:
                warn(
                    f"{graph} {_FAULTS['thinned']}. It is used all the same, because it "
                    f"{_KINDS[graph.kind]}. For a better map, run {graph.kind.upper()} again on these cells."
                )
        return self._edges(graph, _KINDS[graph.kind])

    def _similarities(self, graph: StoredGraph) -> Result:
        if not self._may_search:
            return self._edges(graph, _FAULTS["similarities"])
        if self.chosen:
            return self.search(f"the stored graph {_FAULTS['similarities']}")
        return self._replace(graph, _FAULTS["similarities"])

    def _weights_only(self, graph: StoredGraph) -> Result:
        if self._may_search:
            if self.chosen:
                return self.search("the stored graph has no distances to check the options against", graph)
            degrees = np.diff(self._entries(graph.connectivities).starts)
            if graph.vouched and (degrees < min(graph.k or 0, len(degrees) - 1)).mean() > FEW_SHORT:
                return self._replace(graph, _FAULTS["thinned"])
        return self._edges(graph, "has connectivities only")

    def _edges(self, graph: StoredGraph, why: str, representation: Representation | None = None) -> Result:
        """Keep the graph's own weights for the layout. Dimension and radius need true neighbours."""
        edges: csr_matrix = as_edges(self._entries(graph.connectivities))
        reason = f"it {why}"
        if representation is None and not self._has_coordinates:
            if not self.connectivities:
                warn(
                    f"{graph} {why}. Its edges are used, but with no distances, intrinsic dimension, radius "
                    "and density cannot be estimated. To measure them in one representation and keep these "
                    "edges, pass `use_rep` with `recompute=False`."
                )
            reason += "; with no distances, dimension and radius cannot be estimated"
            return _result(Cells(None, None, edges), None, "stored edges", reason, graph)
        cells, record = self.search(reason, None, representation)
        cells = replace(cells, edges=edges)
        return cells, record | _result(cells, None, "stored edges", reason, graph)[1]


def _result(
    cells: Cells,
    representation: Representation | None,
    source: str,
    reason: str,
    graph: StoredGraph | None = None,
    count: int | None = None,
) -> Result:
    record: dict[str, Any] = {"source": source, "reason": reason}
    if graph is not None:
        record["neighbors_key"] = graph.key
    if representation is not None:
        record |= {"use_rep": representation.key, "metric": name_of(representation.metric)}
        if representation.n_pcs is not None:
            record["n_pcs"] = representation.n_pcs
    neighbors: Neighbors | None = cells.neighbors
    if neighbors is not None:
        record["k"] = neighbors.k
    if cells.edges is not None:
        count = int(connected_components(cells.edges, directed=False, return_labels=False))
    elif count is None and neighbors is not None:
        count = count_components(components(neighbors))
    return cells, record | {"components": count}
