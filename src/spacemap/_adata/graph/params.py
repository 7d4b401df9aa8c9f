"""Where a neighbour graph is stored, and what its record says of it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from spacemap._adata import accessors
from spacemap._adata.modalities import is_mudata
from spacemap._adata.results.slots import check_adata, in_memory, listing
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.neighbors.tidy import Entries, entries

_SCANPY_METHODS = ("umap", "gauss", "jaccard", "rapids")
_BBKNN_PARAMS = {"bbknn", "trim", "neighbors_within_batch"}  # of bbknn, rapids-singlecell and scanpy
_SEURAT_GRAPHS = ("wsnn", "snn", "wknn", "nn")  # those that say most come first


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
    def reproducible(self) -> bool:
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
        # anndataR leaves Seurat's graphs in `obsp` under their own names, with no record.
        bare = [name for name in _seurat_keys(adata) if neighbors_key in (None, name)]
        if bare:
            return StoredGraph(bare[0], adata.n_obs, "snn", None, adata.obsp[bare[0]], {})
        if neighbors_key is None:
            return None
        inner = " For a modality's own graph, pass the modality, as in `mdata['rna']`." * is_mudata(adata)
        raise ValueError(
            f"There is no graph {key!r}. The graphs in `adata` are: {listing(_graph_keys(adata))}; "
            f"`adata.obsp` holds {listing(adata.obsp)}.{inner}"
        )
    params = read_params(adata, key)
    if _BBKNN_PARAMS & params.keys():
        return StoredGraph(key, adata.n_obs, "bbknn", distances, connectivities, params)
    if "n_multineighbors" in params or isinstance(params.get("use_rep"), Mapping):
        return StoredGraph(key, adata.n_obs, "wnn", distances, connectivities, params)
    if _seurat_kind(str(params.get("method"))) in _SEURAT_GRAPHS:
        # SeuratDisk files a graph of similarities under "distances".
        weights = connectivities if distances is None else distances
        return StoredGraph(key, adata.n_obs, "snn", None, weights, params)
    return StoredGraph(key, adata.n_obs, "knn", distances, connectivities, params)


def read_params(adata: AnnData, key: str) -> dict[str, Any]:
    """The parameters recorded with a graph, as plain values."""
    params = dict(_mapping(_mapping(adata.uns.get(key)).get("params")))
    # scanpy 1.13 records `use_rep=A.obsm[...]` as it was given.
    if not isinstance(given := params.get("use_rep"), str) and (found := accessors.parse(given)):
        slot, name = found
        del params["use_rep"]
        params["layer" if slot == "layers" and name else "use_rep"] = name or "X"
    return {name: plain(value) for name, value in params.items()}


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


def _seurat_kind(name: str) -> str:
    return re.split(r"[._]", name)[-1]


def _seurat_keys(adata: AnnData) -> list[str]:
    """Keys such as ``"snn"`` and ``"RNA_nn"``, in the order of preference."""
    names = [name for name in adata.obsp if _seurat_kind(name) in _SEURAT_GRAPHS]
    return sorted(
        names, key=lambda name: (_SEURAT_GRAPHS.index(_seurat_kind(name)), "integrated" not in name, name)
    )


def _graph_keys(adata: AnnData) -> list[str]:
    recorded = [
        key
        for key in dict.fromkeys(["neighbors", *adata.uns])
        if any(
            _matrix(adata, key, _mapping(adata.uns.get(key)), name) is not None
            for name in ("distances", "connectivities")
        )
    ]
    return list(dict.fromkeys([*recorded, *_seurat_keys(adata)]))
