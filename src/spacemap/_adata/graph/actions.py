"""What is done about each finding in a stored graph."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from spacemap._adata import log
from spacemap._adata.graph.diagnosis import Condition, Finding
from spacemap._adata.graph.options import ReadOptions
from spacemap._adata.graph.params import StoredGraph
from spacemap._adata.modalities import modalities
from spacemap._adata.representation import Representation, load
from spacemap._core.cells import Cells
from spacemap._core.neighbors.build import DEFAULT_NEIGHBORS, affordable
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import is_native
from spacemap._core.neighbors.points import check_spread
from spacemap._core.neighbors.search import exact, search
from spacemap._core.neighbors.tidy import as_edges
from spacemap._core.report import warn


@dataclass(frozen=True)
class Reading:
    """The cells, and where they came from."""

    cells: Cells
    representation: Representation | None
    route: str
    """``"stored"``, ``"stored edges"`` or ``"search"``."""
    reason: str
    components: int | None = None
    """The number of the graph's components, if they have been counted."""


def act(finding: Finding, options: ReadOptions) -> Reading | None:
    """Answer a finding by the table below. None leaves the decision to the next finding."""
    free, bound = ACTIONS[finding.condition]
    may_search = options.recompute is not False and finding.source is not None
    return (free if may_search else bound)(finding, options)


def search_afresh(
    representation: Representation, graph: StoredGraph | None, options: ReadOptions, reason: str
) -> Reading:
    """Find the neighbours, by default as many as ``graph`` was built with."""
    neighbors = _search(representation, graph.k if graph and graph.kind == "knn" else None, options)
    return Reading(Cells(neighbors, representation.points), representation, "search", reason)


def _search(representation: Representation, k: int | None, options: ReadOptions) -> Neighbors:
    points, metric = representation.points, representation.metric
    check_spread(points)
    k = affordable(len(points), options.n_neighbors or k or DEFAULT_NEIGHBORS)
    with log.progress("neighbors") as tick:
        return search(points, k, metric=metric, seed=options.seed, workers=options.workers, tick=tick)


def _loaded(finding: Finding) -> Representation | None:
    return None if finding.examined is None else finding.examined.representation


def _search_quietly(finding: Finding, options: ReadOptions) -> Reading:
    assert finding.source is not None
    representation = _loaded(finding) or load(options.adata, finding.source)
    return search_afresh(representation, finding.graph, options, f"the stored graph {finding.detail}")


def _search_and_warn(finding: Finding, options: ReadOptions) -> Reading:
    assert finding.source is not None
    representation = _loaded(finding) or load(options.adata, finding.source)
    check_spread(representation.points)  # an error in the data comes before any warning
    usable = finding.condition is not Condition.BROKEN
    warn(
        f"{finding.graph} {finding.detail}. Neighbours are searched again in {finding.source}, and "
        "`adata.obsp` is left as it is. Pass `use_rep` to search elsewhere"
        f"{', or `recompute=False` to use the stored graph anyway' if usable else ''}."
    )
    return search_afresh(representation, finding.graph, options, f"the stored graph {finding.detail}")


def _use_distances(finding: Finding, options: ReadOptions, reason: str | None = None) -> Reading:
    assert finding.examined is not None
    neighbors, representation = finding.examined.neighbors, finding.examined.representation
    count: int | None = finding.examined.components
    reason = reason or f"it {finding.detail}"
    short = np.flatnonzero(neighbors.indices[:, -1] < 0)
    if len(short) and options.recompute is not False and representation and is_native(representation.metric):
        filled = exact(representation.points, short, neighbors.k, workers=options.workers)
        neighbors.indices[short], neighbors.distances[short] = filled.indices, filled.distances
        reason, count = f"{reason}; {len(short):,} short rows were searched again", None
    if options.n_neighbors is not None and options.n_neighbors < neighbors.k:
        neighbors, count = neighbors.nearest(options.n_neighbors), None
    edges = None
    if options.connectivities and finding.graph.connectivities is not None:
        edges = as_edges(finding.graph.entries("connectivities"))
    points = None if representation is None else representation.points
    return Reading(Cells(neighbors, points, edges), representation, "stored", reason, count)


def _use_distances_and_warn(finding: Finding, options: ReadOptions) -> Reading:
    unknown = "the coordinates that it was built on are not known"
    why = "`recompute=False`" if options.recompute is False else unknown
    warn(
        f"{finding.graph} {finding.detail}. It is used all the same, because {why}. For a better map, build it "
        "again in the way that it was first built."
    )
    return _use_distances(finding, options, f"{why}, though it {finding.detail}")


def _use_weights(finding: Finding, options: ReadOptions) -> Reading:
    """Keep the graph's own weights for the layout. Dimension and radius need true neighbours."""
    edges = as_edges(finding.graph.entries("connectivities"))
    reason, representation = f"it {finding.detail}", _loaded(finding)
    if representation is None and options.source is not None and (options.has_coordinates or options.named):
        representation = load(options.adata, options.source)
    if representation is not None:
        cells = Cells(_search(representation, None, options), representation.points, edges)
        return Reading(cells, representation, "stored edges", reason)
    if not options.connectivities:
        warn(
            f"{finding.graph} {finding.detail}. Its edges are used, but with no distances, intrinsic dimension, "
            "radius and density cannot be estimated. To measure them in one representation and keep these "
            f"edges, pass {_how_to_measure(finding.graph, options)}."
        )
    reason += "; with no distances, dimension and radius cannot be estimated"
    return Reading(Cells(None, None, edges), None, "stored edges", reason)


def _use_both(finding: Finding, options: ReadOptions) -> Reading:
    """Lay out the connectivities, as ``sc.tl.umap`` would, and measure by the distances."""
    assert finding.examined is not None
    too_few = finding.examined.neighbors.k < (options.n_neighbors or 0)
    if too_few and options.recompute is not False and _loaded(finding) is not None:
        return _use_weights(finding, options)
    reading, edges = _use_distances(finding, options), as_edges(finding.graph.entries("connectivities"))
    return replace(reading, cells=replace(reading.cells, edges=edges), route="stored edges")


def _how_to_measure(graph: StoredGraph, options: ReadOptions) -> str:
    joined = graph.params.get("use_rep")
    names = [m.name for m in modalities(options.adata) if isinstance(joined, Mapping) and m.name in joined]
    return " or ".join(f"`use_rep={name!r}`" for name in names) or "`use_rep` with `recompute=False`"


def _refuse(finding: Finding, options: ReadOptions) -> NoReturn:
    raise ValueError(
        f"{finding.graph} {finding.detail}. Build it again, in the way that it was first built."
    ) from None


def _warn_of_options(finding: Finding, options: ReadOptions) -> None:
    warn(f"{finding.graph} is used as it is, so `use_rep`, `n_pcs` and `metric` have no effect.")


def _warn_of_unused_options(finding: Finding, options: ReadOptions) -> None:
    """Beside stored weights, the options still say where to measure, if the method measures anything."""
    if options.source is None or options.connectivities:
        _warn_of_options(finding, options)


def _warn_of_subset(finding: Finding, options: ReadOptions) -> None:
    tool = {"bbknn": "BBKNN", "wnn": "WNN"}.get(finding.graph.kind, "the search")
    warn(
        f"{finding.graph} {finding.detail}. Its edges are used all the same. For a better map, run {tool} again "
        "on these cells."
    )


def _go_on(finding: Finding, options: ReadOptions) -> None:
    pass


class _Choice(NamedTuple):
    free: Callable[[Finding, ReadOptions], Reading | None]
    """If a search can stand in for the graph."""
    bound: Callable[[Finding, ReadOptions], Reading | None]
    """If none can, or ``recompute=False`` forbids it."""


ACTIONS = {
    Condition.SOUND: _Choice(_use_distances, _use_distances),
    Condition.EDITED: _Choice(_use_both, _use_both),
    Condition.INCOMPLETE: _Choice(_search_quietly, _go_on),
    Condition.FAULTY: _Choice(_search_and_warn, _use_distances_and_warn),
    Condition.BROKEN: _Choice(_search_and_warn, _refuse),
    Condition.OTHER_DISTANCES: _Choice(_search_quietly, _warn_of_options),
    Condition.OTHER_WEIGHTS: _Choice(_search_quietly, _warn_of_unused_options),
    Condition.WEIGHTS: _Choice(_use_weights, _use_weights),
    Condition.THINNED_WEIGHTS: _Choice(_search_and_warn, _warn_of_subset),
    Condition.SIMILARITIES: _Choice(_search_and_warn, _use_weights),
}
