"""The coordinates that a stored graph was built on: what its record claims, and what its edges show."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata.graph.params import StoredGraph, find_graph, plain, read_params, recorded_metric
from spacemap._adata.modalities import Modality, keys, modalities, split
from spacemap._adata.representation import NoRepresentationError, Representation, Source, choose, load
from spacemap._adata.results.slots import in_memory
from spacemap._core import checks
from spacemap._core.neighbors.audit import COMMON_METRICS, fit
from spacemap._core.neighbors.metrics import Metric, canonical
from spacemap._core.neighbors.points import as_matrix
from spacemap._core.neighbors.tidy import BrokenGraphError, Entries
from spacemap._core.runtime.memory import require

_EDGES = 256
_WIDEST = 10_000  # no embedding has more columns; SnapATAC2's fragments have one for each base pair


def locate(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: Metric | None = None,
    inherit: bool = True,
) -> Source:
    """Where the coordinates are. With ``inherit``, the stored graph's record gives the defaults."""
    find_graph(adata, neighbors_key)
    if use_rep is not None and not isinstance(use_rep, str):
        raise ValueError(f"`use_rep` must be 'X' or a key of `adata.obsm`, not {type(use_rep).__name__}.")
    if n_pcs is not None:
        n_pcs = checks.integer("n_pcs", n_pcs, 0)
    params = read_params(adata, neighbors_key or "neighbors") if inherit else {}
    if use_rep is None:
        modality, slot = _recorded_modality(adata, params), None
    else:
        whole = [part for part in modalities(adata) if part.name == use_rep]
        modality, slot = (whole[0], None) if whole else split(adata, use_rep)
    if modality.name is not None and inherit:
        params = _params_of(modality, params)
    metric = (recorded_metric(params) or "euclidean") if metric is None else canonical(metric)
    try:
        return choose(modality, slot, n_pcs, metric, params)
    except NoRepresentationError as error:
        if use_rep is None:
            raise
        raise ValueError(str(error)) from None  # what the user named, no graph can make up for


def read_representation(
    adata: AnnData,
    *,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: Metric | None = None,
) -> Representation:
    """The coordinates asked for; by default, those that the stored graph was built on."""
    graph, source = find_graph(adata, neighbors_key), None
    unnamed = use_rep is None and n_pcs is None and metric is None
    if unnamed and graph is not None and graph.kind == "knn" and graph.distances is not None:
        with suppress(BrokenGraphError):
            source = built_on(adata, graph, graph.entries("distances"))
    if source is None:
        source = locate(adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    return load(adata, source)


def claimed(adata: AnnData, graph: StoredGraph, modality: Modality | None = None) -> Source | None:
    """What the record says that the graph was built on, if it is there; for WNN, within ``modality``."""
    parts, name = graph.params.get("use_rep"), None
    if isinstance(parts, Mapping) and modality is not None and modality.name in parts:
        name = modality.name
    try:
        return locate(adata, use_rep=name, neighbors_key=graph.key)
    except ValueError:
        return None


def built_on(adata: AnnData, graph: StoredGraph, distances: Entries) -> Source | None:
    """The slot, columns and metric that give a sample of the stored distances, whatever the record claims."""
    for source in _candidates(adata, graph):
        if (found := _match(source, distances, loosely=True)) is not None:
            return found
    return None


def agrees(source: Source, distances: Entries) -> bool:
    """Whether exactly these columns and this metric give the stored distances."""
    return _match(source, distances, loosely=False) is not None


def _recorded_modality(adata: AnnData, params: Mapping[str, Any]) -> Modality:
    recorded = params.get("use_rep")
    return split(adata, recorded)[0] if isinstance(recorded, str) else Modality(adata)


def _params_of(modality: Modality, params: Mapping[str, Any]) -> dict[str, Any]:
    """How the MuData's graph used a modality; or else how the modality's own graph was built."""
    recorded = params.get("use_rep")
    if _recorded_modality(modality.parent, params).name == modality.name:
        return {**params, "use_rep": split(modality.parent, str(recorded))[1]}
    own = read_params(modality.adata, "neighbors")
    if isinstance(recorded, Mapping) and modality.name in recorded:  # muon writes -1 for a default
        counts = params.get("n_pcs")
        n_pcs = counts.get(modality.name) if isinstance(counts, Mapping) else None
        return {**own, "use_rep": plain(recorded[modality.name]), "n_pcs": plain(n_pcs)}
    return own


def _candidates(adata: AnnData, graph: StoredGraph) -> Iterator[Source]:
    if (first := claimed(adata, graph)) is not None:
        yield first
    if first is None or not graph.reproducible:
        others = keys(adata, "obsm")
    else:
        # No other slot: that the graph fits a copy of the old PCs does not make it fit the corrected ones.
        # But scanpy's rule turns from the PCs to X when few genes are left.
        by_rule = first.key == "X" and not {"use_rep", "layer"} & graph.params.keys()
        others = [key for key in ("X_pca", "pca") if by_rule and key in adata.obsm]
    for key in others:
        modality, slot = split(adata, key)
        shape = modality.adata.obsm[slot].shape
        if len(shape) == 2 and shape[1] <= _WIDEST and modality.present.all():
            yield Source(modality, slot, None, graph.metric)


def _match(source: Source, distances: Entries, *, loosely: bool) -> Source | None:
    rows, columns, stored = distances.sample(_EDGES)
    between = rows != columns
    if source.needs_pca or not between.any():
        return None
    try:
        a, b = np.split(_rows(source.matrix, np.concatenate([rows[between], columns[between]])), 2)
    except ValueError:  # not numbers, or too many
        return None
    stored = stored[between]
    if fit(a[:, : source.n_pcs], b[:, : source.n_pcs], stored, source.metric, any_width=False):
        return source
    for metric in COMMON_METRICS if loosely else ():
        if width := fit(a, b, stored, metric, any_width=source.slot != "X"):
            return replace(source, n_pcs=width if width < a.shape[1] else None, metric=metric)
    return None


def _rows(matrix: Any, rows: np.ndarray) -> np.ndarray:
    require(8 * len(rows) * matrix.shape[-1], "A sample of the rows", "")
    unique, inverse = np.unique(rows, return_inverse=True)  # HDF5 reads rows in order only
    if issparse(matrix):
        matrix = matrix.tocsr()
    table = hasattr(matrix, "iloc")
    block = as_matrix(in_memory(matrix.iloc[unique] if table else matrix[unique]))
    return np.asarray(block.toarray() if issparse(block) else block, np.float64)[inverse]
