"""Where a neighbour graph is stored, and what its record says of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from scipy.sparse import csr_matrix

from spacemap._adata.results.slots import check_adata, in_memory, listing
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.neighbors.record import Neighbors
from spacemap._core.neighbors.tidy import Entries, entries

_SCANPY_METHODS = ("umap", "gauss", "jaccard", "rapids")


@dataclass(frozen=True)
class StoredGraph:
    """A graph's matrices, not yet loaded or checked, and the claims made about them."""

    key: str
    n: int
    """The number of cells in the object."""
    kind: Literal["knn", "bbknn", "wnn", "snn"]
    distances: Any
    connectivities: Any
    params: Mapping[str, Any]

    @property
    def k(self) -> int | None:
        """The other cells in a row, going by scanpy's ``n_neighbors``, which counts the cell itself."""
        claimed = self.params.get("n_neighbors")
        return int(claimed) - 1 if isinstance(claimed, int | float) and claimed >= 2 else None

    @property
    def metric(self) -> Metric:
        """The metric claimed, or else Euclidean."""
        return recorded_metric(self.params) or "euclidean"

    @property
    def vouched(self) -> bool:
        """Whether the record says how to build the graph again, as scanpy's does."""
        named = isinstance(self.params.get("use_rep"), str) or self.params.get("method") in _SCANPY_METHODS
        return named and recorded_metric(self.params) is not None and not self.params.get("metric_kwds")

    def entries(self, matrix: Literal["distances", "connectivities"]) -> Entries:
        """One of the two matrices, loaded and with its structure checked."""
        return entries(in_memory(getattr(self, matrix)), self.n)

    def __str__(self) -> str:
        return "The stored graph" if self.key == "neighbors" else f"The stored graph {self.key!r}"


def find_graph(adata: AnnData, neighbors_key: str | None) -> StoredGraph | None:
    """The graph of this name, or the default one if there is one."""
    check_adata(adata)
    if neighbors_key is not None and not isinstance(neighbors_key, str):
        raise ValueError(f"`neighbors_key` must be a name or None, not {neighbors_key!r}.")
    key = "neighbors" if neighbors_key is None else neighbors_key
    record = _mapping(adata.uns.get(key))
    distances, connectivities = (
        _matrix(adata, key, record, name) for name in ("distances", "connectivities")
    )
    if distances is None and connectivities is None:
        if neighbors_key is None:
            return None
        raise ValueError(
            f"There is no graph {key!r}. The graphs in `adata` are: {listing(_graph_keys(adata))}; "
            f"`adata.obsp` holds {listing(adata.obsp)}."
        )
    params = read_params(adata, key)
    if "bbknn" in params:
        return StoredGraph(key, adata.n_obs, "bbknn", distances, connectivities, params)
    if "n_multineighbors" in params or isinstance(params.get("use_rep"), Mapping):
        return StoredGraph(key, adata.n_obs, "wnn", distances, connectivities, params)
    if str(params.get("method")).rpartition("_")[2] in ("snn", "nn", "wsnn", "wknn"):
        # SeuratDisk files a graph of similarities under "distances".
        return StoredGraph(
            key, adata.n_obs, "snn", None, connectivities if distances is None else distances, params
        )
    return StoredGraph(key, adata.n_obs, "knn", distances, connectivities, params)


def graph_slots(
    key: str | None, neighbors: Neighbors, connectivities: csr_matrix, params: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entries of ``obsp`` and ``uns`` that make a graph in scanpy's format."""
    real = neighbors.indices >= 0
    starts = np.concatenate([[0], np.cumsum(real.sum(axis=1))])
    distances = csr_matrix((neighbors.distances[real], neighbors.indices[real], starts), connectivities.shape)
    prefix = "" if key is None else f"{key}_"
    names = {"distances_key": f"{prefix}distances", "connectivities_key": f"{prefix}connectivities"}
    obsp = dict(zip(names.values(), (distances, connectivities), strict=True))
    return obsp, {key or "neighbors": {**names, "params": params}}


def read_params(adata: AnnData, key: str) -> dict[str, Any]:
    """The parameters recorded with a graph, as plain values."""
    return {
        name: plain(value) for name, value in _mapping(_mapping(adata.uns.get(key)).get("params")).items()
    }


def recorded_metric(params: Mapping[str, Any]) -> Metric | None:
    """The metric in a record; None for distances that were handed to scanpy, or a name from another tool."""
    metric = params.get("metric", "euclidean")
    if metric is None or metric == "precomputed":
        return None
    try:
        return canonical("cosine" if metric == "angular" else metric)
    except ValueError:
        return None


def _mapping(value: object) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def plain(value: Any) -> Any:
    """Old files and R write a scalar as an array of one item, and a string as bytes."""
    if hasattr(value, "compute"):
        value = value.compute()
    if isinstance(value, np.ndarray | np.generic | list | tuple) and np.size(value) == 1:
        value = np.asarray(value).item()
    elif isinstance(value, np.ndarray):
        value = value.tolist()
    return value.decode() if isinstance(value, bytes) else value


def _matrix(adata: AnnData, key: str, record: Mapping[str, Any], name: str) -> Any:
    slot = plain(record.get(f"{name}_key"))
    if not isinstance(slot, str):
        slot = name if key == "neighbors" else f"{key}_{name}"
    if slot in adata.obsp:
        return adata.obsp[slot]
    inside = record.get(name)  # where scanpy kept it before 1.5
    return inside if hasattr(inside, "shape") else None


def _graph_keys(adata: AnnData) -> list[str]:
    return [
        key
        for key in dict.fromkeys(["neighbors", *adata.uns])
        if any(
            _matrix(adata, key, _mapping(adata.uns.get(key)), name) is not None
            for name in ("distances", "connectivities")
        )
    ]
