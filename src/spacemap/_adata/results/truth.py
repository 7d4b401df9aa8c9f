"""What a map is checked against: by default, the input that it records."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.graph.params import find_graph, plain
from spacemap._adata.graph.provenance import locate, read_representation
from spacemap._adata.modalities import split
from spacemap._adata.representation import Representation, load, locate_recorded
from spacemap._adata.results.maps import map_name, map_record, read_numbers, read_record
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import Slots, in_memory
from spacemap._core.neighbors.metrics import Metric, is_native, name_of
from spacemap._core.neighbors.points import check_count, check_spread
from spacemap._core.neighbors.tidy import BrokenGraphError, as_edges, entries, tidy
from spacemap._core.quality.pieces import GRAPH_NEIGHBORS
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers

_COORDINATES = ("use_rep", "n_pcs", "metric", "layer", "mask_var")


@dataclass(frozen=True, kw_only=True)
class Choice:
    """What the user asked to check against. None leaves it to the map."""

    use_rep: str | None = None
    n_pcs: int | None = None
    neighbors_key: str | None = None
    metric: Metric | None = None


@dataclass(frozen=True, eq=False)
class Truth:
    """The data behind one or more maps."""

    representation: Representation
    """Distances between its points are Euclidean."""
    edges_key: str | None
    """The stored graph that says which cells belong together, if it is no plain search (BBKNN, WNN, SNN)."""

    def record(self) -> dict[str, Any]:
        """A storable description."""
        source = self.representation.source
        metric = {} if is_native(source.metric) else {"metric": "euclidean"}
        return {**source.record(), **metric, "neighbors_key": self.edges_key}

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.record().items() if value is not None)


def read_truths(adata: AnnData, keys: Iterable[str], choice: Choice) -> dict[Truth, list[str]]:
    """The maps ``obsm[key]``, grouped by what they are checked against. More than one group gets a warning."""
    check_count(adata.n_obs)
    inputs = {key: _recorded_input(adata, key) for key in keys}
    if find_graph(adata, choice.neighbors_key) is None:  # nothing says what another tool's map came from
        known = next(filter(None, inputs.values()), {})
        inputs = {key: used or known for key, used in inputs.items()}
    graphs = {key: _edges_key(adata, used, choice) for key, used in inputs.items()}
    if choice.use_rep is not None and len(set(graphs.values())) > 1:
        graphs = dict.fromkeys(graphs)

    loaded: dict[str, Representation] = {}
    truths: dict[str, Truth] = {}
    groups: dict[Truth, list[str]] = {}
    for key, used in inputs.items():
        wanted = _wanted(used, choice, alone=len(inputs) == 1)
        if repr(wanted) not in loaded:
            loaded[repr(wanted)] = _load(adata, key, wanted, choice)
        truth = Truth(loaded[repr(wanted)], graphs[key])
        groups.setdefault(truths.setdefault(str(truth), truth), []).append(key)
    if len(groups) > 1:
        each = "; ".join(f"{' and '.join(map(repr, maps))} from {truth}" for truth, maps in groups.items())
        warn(
            f"The maps were made from different inputs, and each is scored against its own: {each}. To compare "
            "them on one representation, name it with `use_rep`."
        )
    return groups


def read_stored_truth(adata: AnnData, name: str) -> np.ndarray | None:
    """The points in which the result ``name`` measured its radii; None if they are not stored."""
    record = read_record(adata, name)
    used = _measured_in(record)
    try:
        source = locate_recorded(adata, used) if "use_rep" in used else locate(adata)
        if source.needs_pca or not is_native(source.metric) or (not used and "input" in section(record)):
            return None
        return (load(adata, source) if "use_rep" in used else read_representation(adata)).points
    except ValueError:  # they are gone, or there was a graph alone
        return None


def read_corrected(adata: AnnData, truth: Truth, keys: Iterable[str]) -> np.ndarray | None:
    """The first radii corrected for depth, of these maps or the default one, that no record puts in another input."""
    wanted = truth.representation.source.record()
    for name in map(map_name, [*keys, "spacemap"]):
        used, column = _measured_in(read_record(adata, name)), Slots(name).obs("radius_corrected")
        elsewhere = used and any(used.get(each) != wanted.get(each) for each in _COORDINATES)
        if column in adata.obs.columns and not elsewhere:
            return read_numbers(adata, column, "")
    return None


def read_edges(adata: AnnData, truth: Truth, workers: Workers) -> np.ndarray | None:
    """Each cell's strongest edges in a graph that is no plain search. Short rows repeat themselves."""
    graph = None if truth.edges_key is None else find_graph(adata, truth.edges_key)
    if graph is None or graph.connectivities is None:
        return None
    try:
        edges = as_edges(entries(in_memory(graph.connectivities), adata.n_obs))
    except BrokenGraphError:
        return None
    edges.data = 2 - edges.data
    rows = tidy(entries(edges, adata.n_obs), GRAPH_NEIGHBORS, workers).neighbors.indices
    sizes = (rows >= 0).sum(axis=1, keepdims=True)
    rows = np.take_along_axis(rows, np.arange(rows.shape[1]) % np.maximum(sizes, 1), axis=1)
    return np.where(rows < 0, np.arange(adata.n_obs, dtype=np.int32)[:, None], rows)


def read_stored_neighbors(adata: AnnData, neighbors_key: str | None, workers: Workers) -> np.ndarray | None:
    """The nearest cells according to a stored graph, unchecked; None unless every row is full."""
    graph = find_graph(adata, neighbors_key)
    if graph is not None and graph.kind == "knn" and graph.distances is not None:
        with suppress(BrokenGraphError):
            rows = tidy(
                entries(in_memory(graph.distances), adata.n_obs), GRAPH_NEIGHBORS, workers
            ).neighbors.indices
            return rows if rows.shape[1] == GRAPH_NEIGHBORS and rows.min() >= 0 else None
    return None


def _recorded_input(adata: AnnData, key: str) -> dict[str, Any]:
    record = map_record(adata, key)
    used = _usable(record, section(record, "input"))
    if key not in adata.obsm:  # a modality's map, whose graph is not the MuData's
        modality, _ = split(adata, key)
        return {**used, "source": None, "use_rep": modality.key(used["use_rep"])} if "use_rep" in used else {}
    return used


def _measured_in(record: Mapping[str, Any]) -> dict[str, Any]:
    return _usable(record, section(record, "geometry", "input") or section(record, "input"))


def _usable(record: object, used: Mapping[str, Any]) -> dict[str, Any]:
    """Cells that were placed through a reference's loadings never had its PCs."""
    placed = text(section(record).get("method")) == "project" and text(used.get("route")) == "loadings"
    return {} if placed else {name: plain(value) for name, value in used.items()}


def _edges_key(adata: AnnData, used: Mapping[str, Any], choice: Choice) -> str | None:
    if used and choice.neighbors_key is None:
        with suppress(ValueError):  # the graph is gone
            graph = (
                find_graph(adata, used.get("neighbors_key")) if used.get("source") == "stored edges" else None
            )
            return None if graph is None else graph.key
        return None
    graph = find_graph(adata, choice.neighbors_key)
    return graph.key if graph is not None and graph.kind != "knn" else None


def _wanted(used: Mapping[str, Any], choice: Choice, *, alone: bool) -> dict[str, Any] | None:
    """The recorded input, amended by the user's options; None where these do not build on it."""
    # Among several maps, `use_rep` asks for one truth, so it takes nothing from any of them.
    builds_on_it = choice.use_rep is None or (alone and choice.use_rep == used.get("use_rep"))
    if "use_rep" not in used or not builds_on_it or choice.neighbors_key is not None:
        return None
    given = {name: value for name, value in asdict(choice).items() if value is not None}
    return {name: value for name, value in used.items() if name in _COORDINATES} | given


def _load(adata: AnnData, key: str, wanted: Mapping[str, Any] | None, choice: Choice) -> Representation:
    if wanted is None:
        found = read_representation(adata, **asdict(choice))
        metric = found.metric
    else:
        metric = wanted.get("metric", "euclidean")
        native = isinstance(metric, str) and not metric.startswith("function")
        try:
            source = locate_recorded(adata, wanted if native else {**wanted, "metric": "euclidean"})
        except ValueError as error:
            raise ValueError(
                f"The input of the map {key!r} cannot be read. {error} To check the map against another "
                "representation, name it with `use_rep`."
            ) from None
        found, metric = load(adata, source), source.metric if native else metric
    check_spread(found.points)
    if not is_native(metric):
        warn(
            f"Maps cannot be scored by the metric {name_of(metric)!r}, so Euclidean distance is used. "
            "Pass `metric='euclidean'`, `'cosine'` or `'correlation'` to choose."
        )
    return found
