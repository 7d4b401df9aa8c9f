"""The steps around a map that is fitted to a sample. The representation stays where it is."""

from contextlib import AbstractContextManager
from dataclasses import replace
from time import perf_counter

import numpy as np
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata.counts import warn_of_counts
from spacemap._adata.depth import Depth
from spacemap._adata.graph.params import StoredGraph, find_graph
from spacemap._adata.graph.provenance import claimed, locate
from spacemap._adata.graph.read import check_recompute
from spacemap._adata.log import info, progress
from spacemap._adata.representation import Source, load
from spacemap._adata.results.save import check_free
from spacemap._adata.results.slots import Slots
from spacemap._core.neighbors.brute_force import Tick
from spacemap._core.report import warn
from spacemap._core.rows import Columns, Rows
from spacemap._core.runtime.threads import Workers
from spacemap._methods.run import Run, check_run
from spacemap._methods.sampled import fit_and_place
from spacemap._methods.spacemap import Spacemap
from spacemap.tl._depth import account
from spacemap.tl._embed import Request, store


def embed_sample(
    adata: AnnData, method: Spacemap, where: Slots, request: Request, size: int, depth: Depth | None = None
) -> AnnData | None:
    """Lay out ``size`` cells, place the others, and store the result."""
    check_free(adata, where.uns, "map", obsm=[where.obsm], copy=request.copy)
    n_components, n_epochs = check_run(request.n_components, request.n_epochs)
    init = request.start(adata, "spacemap")
    graph = find_graph(adata, request.neighbors_key)
    _check_graph(adata, graph, request)
    source = locate(
        adata,
        use_rep=request.use_rep,
        n_pcs=request.n_pcs,
        neighbors_key=request.neighbors_key,
        metric=request.metric,
    )
    began = perf_counter()
    with Workers(request.n_jobs) as workers:
        info("computing spacemap")
        result, reference = fit_and_place(
            _rows(adata, source),
            method,
            Run(n_components, n_epochs, init, request.seed, workers),
            size=size,
            metric=source.metric,
            k=graph.k if graph is not None and graph.kind == "knn" else None,
            log_depth=None if depth is None else depth.log,
            stage=_stage,
        )
    if source.slot == "X" and not source.needs_pca:
        warn_of_counts(reference.coordinates, source.where)
    record = {
        "source": "search",
        "reason": "`fit_size` is given",
        **replace(source, n_pcs=source.n_pcs and reference.coordinates.shape[1]).record(),
        "k": reference.k,
    }
    result = replace(result, record={**result.record, "depth": account(depth, result.record["depth"])})
    return store(adata, "spacemap", result, record, where, request, began)


def _stage(name: str) -> AbstractContextManager[Tick]:
    info(f"    {name}")
    return progress(name)


def _check_graph(adata: AnnData, graph: StoredGraph | None, request: Request) -> None:
    """A sample needs a new search, which must not silently undo what a stored graph corrects."""
    recompute = check_recompute(request.recompute)
    if recompute is False:
        raise ValueError(
            "`fit_size` searches neighbours within a sample, so it cannot go with `recompute=False`."
        )
    if graph is None or recompute is True:
        return
    if request.use_rep is not None:
        source = locate(adata, use_rep=request.use_rep, neighbors_key=request.neighbors_key)
        built_on = claimed(adata, graph, source.modality)
        if built_on is None or built_on.key != source.key:
            return
    if graph.kind in ("bbknn", "wnn"):
        raise ValueError(
            f"{graph} comes from {graph.kind.upper()}, and `fit_size` would undo that by a plain search. Leave "
            "`fit_size` out, name an integrated representation with `use_rep`, or pass `recompute=True`."
        )
    if not graph.reproducible and request.use_rep is None:
        warn(
            f"{graph} does not say how it was built, and `fit_size` does not use it. If it corrects batches, "
            "name an integrated representation with `use_rep`."
        )


def _rows(adata: AnnData, source: Source) -> Rows:
    if not source.needs_pca:
        return Rows(source.matrix, Columns(slice(source.n_pcs)), adata.obs_names)
    if not (isinstance(source.matrix, np.ndarray) or issparse(source.matrix)):
        raise ValueError(
            "There are no PCs, and computing them here would load all of `X`. Run `sc.pp.pca`, which works on "
            "Dask arrays, or name a representation with `use_rep`."
        )
    return Rows(load(adata, source).points)
