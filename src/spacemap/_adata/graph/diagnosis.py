"""What kind of graph is stored, and what is wrong with it. Nothing here decides what to do about it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from spacemap._adata.graph.options import ReadOptions
from spacemap._adata.graph.params import StoredGraph
from spacemap._adata.graph.provenance import agrees, built_on, claimed
from spacemap._adata.graph.usability import (
    FEW_SHORT,
    Examined,
    examine,
    holds_similarities,
    is_edited,
    usual_count,
)
from spacemap._adata.representation import Source
from spacemap._core.neighbors.tidy import BrokenGraphError, Entries

_FAULTS = {
    "thinned": "has lost neighbours, as happens when cells are removed after it is built",
    "severed": "lacks the edges between some of its parts, as happens when objects are concatenated",
    "stale": "no longer matches {source}, as happens when PCA or an integration is run again",
}
_CORRECTIONS = {"bbknn": "is batch-balanced (BBKNN)", "wnn": "joins several modalities (WNN)"}
_SIMILARITIES = "holds similarities, not distances"
_OTHER_OPTIONS = "was not built with the options given"


class Condition(Enum):
    """What can be found in a stored graph."""

    SOUND = auto()
    """Its distances are those of the nearest cells, as far as can be told."""
    EDITED = auto()
    """Its distances are sound, but its connectivities join other cells, as after adding spatial edges."""
    INCOMPLETE = auto()
    """It is sound, but lacks edges that are needed."""
    FAULTY = auto()
    """It is thinned, severed or stale, but can be laid out."""
    BROKEN = auto()
    """It cannot be read."""
    OTHER_DISTANCES = auto()
    """Its distances do not come from the options that the user named."""
    OTHER_WEIGHTS = auto()
    """It has only weights, which are not known to come from the options that the user named."""
    WEIGHTS = auto()
    """Its weights may hold something, such as a batch correction, that a search would undo."""
    THINNED_WEIGHTS = auto()
    """It has only weights, and cells were removed since."""
    SIMILARITIES = auto()
    """It holds Seurat's shared or nearest neighbours, which say less than a search would."""


@dataclass(frozen=True)
class Finding:
    """One thing that is true of a graph."""

    condition: Condition
    graph: StoredGraph
    detail: str
    """Completes "The stored graph ..."."""
    source: Source | None = None
    """Where a search can stand in for the graph. None if there is no such place."""
    examined: Examined | None = None


def diagnose(graph: StoredGraph, options: ReadOptions) -> Iterator[Finding]:
    """Findings, the cheapest first. The last one says what the graph is good for.

    A graph that cannot be read raises ``BrokenGraphError``, which :func:`broken` turns into a finding.
    """
    if graph.kind in _CORRECTIONS:
        return _of_correction(graph, options)
    if graph.kind == "snn":
        return _of_similarities(graph, options)
    if graph.distances is None:
        return _of_connectivities(graph, options)
    return _of_distances(graph, options)


def broken(graph: StoredGraph, options: ReadOptions, error: BrokenGraphError) -> Finding:
    """A broken graph can be replaced only if its record says how it was built."""
    source = options.source if graph.kind == "knn" and graph.reproducible else None
    return Finding(Condition.BROKEN, graph, str(error), source)


def _of_correction(graph: StoredGraph, options: ReadOptions) -> Iterator[Finding]:
    source, what = options.source, _CORRECTIONS[graph.kind]
    if options.named:
        recorded = claimed(options.adata, graph, None if source is None else source.modality)
        if source is None or recorded is None or (source.key, source.layer) != (recorded.key, recorded.layer):
            yield Finding(Condition.OTHER_WEIGHTS, graph, "was not built on `use_rep`", source)
        elif source.record() != recorded.record():  # a search would undo the correction
            yield Finding(Condition.OTHER_WEIGHTS, graph, _OTHER_OPTIONS)
    if graph.connectivities is None:
        raise BrokenGraphError(f"{what}, but its connectivities are gone")
    if graph.distances is not None:
        counts = np.diff(graph.entries("distances").starts)
        # BBKNN drops the zeros between identical cells, so a few short rows mean nothing.
        if (counts < usual_count(counts)).mean() > 10 * FEW_SHORT:
            yield Finding(Condition.THINNED_WEIGHTS, graph, _FAULTS["thinned"])
    yield Finding(Condition.WEIGHTS, graph, what)


def _of_similarities(graph: StoredGraph, options: ReadOptions) -> Iterator[Finding]:
    stand_in = None if options.graph_named else options.source
    if options.named:
        yield Finding(Condition.OTHER_WEIGHTS, graph, _SIMILARITIES, stand_in)
    yield Finding(Condition.SIMILARITIES, graph, _SIMILARITIES, stand_in)


def _of_connectivities(graph: StoredGraph, options: ReadOptions) -> Iterator[Finding]:
    if options.named:
        detail = "has no distances to check the options against"
        yield Finding(Condition.OTHER_WEIGHTS, graph, detail, options.source)
    degrees = np.diff(graph.entries("connectivities").starts)
    if graph.reproducible and (degrees < min(graph.k or 0, graph.n - 1)).mean() > FEW_SHORT:
        yield Finding(Condition.THINNED_WEIGHTS, graph, _FAULTS["thinned"], options.source)
    yield Finding(Condition.WEIGHTS, graph, "has connectivities only")


def _of_distances(graph: StoredGraph, options: ReadOptions) -> Iterator[Finding]:
    distances = graph.entries("distances")
    if not len(distances.values):
        raise BrokenGraphError("has no edges, as can happen when cells are removed after it is built")
    source = options.source
    if not (options.named and source is not None and agrees(source, distances)):
        source = built_on(options.adata, graph, distances)
        if source is None and holds_similarities(distances):
            yield from _of_similarities(replace(graph, connectivities=graph.distances), options)
            return
        if options.named:
            yield Finding(Condition.OTHER_DISTANCES, graph, _OTHER_OPTIONS, options.source)
    examined = examine(options.adata, graph, distances, source, options.n_neighbors, options.workers)
    yield from _of_neighbors(graph, options, distances, source, examined)


def _of_neighbors(
    graph: StoredGraph, options: ReadOptions, distances: Entries, source: Source | None, examined: Examined
) -> Iterator[Finding]:
    """``source`` gives the graph's distances; None if nothing in the object does."""
    # A graph of unknown origin may hold a correction that a search in the PCs would undo.
    stand_in = source or (options.source if graph.reproducible else None)

    def finding(condition: Condition, detail: str) -> Finding:
        return Finding(condition, graph, detail, stand_in, examined)

    fault, k = examined.fault, examined.neighbors.k
    if graph.reproducible and (fault == "distant" or (source is None and options.has_coordinates)):
        yield finding(Condition.FAULTY, _FAULTS["stale"].format(source=stand_in))
    elif fault in ("thinned", "severed"):
        yield finding(Condition.FAULTY, _FAULTS[fault])
    elif fault == "distant" and graph.connectivities is not None:
        yield finding(Condition.WEIGHTS, "does not join the nearest cells, and may correct batches")
    elif fault is None and is_edited(graph, distances, examined):
        yield finding(Condition.EDITED, "has connectivities that were changed after the search")
    elif source is None:
        yield finding(Condition.SOUND, "has distances that no coordinates in the object give")
    else:
        if fault == "twins":
            yield finding(Condition.INCOMPLETE, "has lost the edges between identical cells")
        elif fault is None and k < (options.n_neighbors or 0):
            yield finding(Condition.INCOMPLETE, f"has {k} neighbours, and {options.n_neighbors} are needed")
        yield finding(Condition.SOUND, "matches the representation")
