"""The neighbour search, stored in scanpy's format."""

from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import csr_matrix

from spacemap._adata import log
from spacemap._adata.graph.provenance import locate
from spacemap._adata.representation import Representation, Source, load
from spacemap._adata.results.save import check_graph_free, save_graph
from spacemap._adata.results.slots import check_key
from spacemap._core import checks
from spacemap._core.graph.fuzzy import fuzzy_graph
from spacemap._core.neighbors.build import affordable
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.neighbors.metrics import Metric, from_lengths, name_of
from spacemap._core.neighbors.points import check_count, check_spread
from spacemap._core.neighbors.search import check_recall, search
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers


def neighbors(
    adata: AnnData,
    n_neighbors: int = 15,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    metric: Metric = "euclidean",
    recall: float | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Build the neighbour graph, in place of :func:`scanpy.pp.neighbors`.

    Leiden, PAGA, diffusion maps and UMAP run on the result as on scanpy's. Up to 8,192 cells the search is
    exact. Beyond that it looks only into the nearby lists of an inverted-file index, and finds 99 % of the true
    neighbours where that is cheap, and at least 85 % on large, noisy data. The result is the same for any
    number of threads.

    The connectivities are UMAP's (McInnes, Healy and Melville 2018): ``m + m' - m m'`` for the two
    directions' ``m = exp(-(d - d_1) / sigma)``, where ``d_1`` is the distance to the nearest other cell and
    ``sigma`` makes a cell's ``m`` sum to ``log2(n_neighbors)``.

    The graph corrects no batch effect: for that, give corrected coordinates as ``use_rep``.

    Parameters
    ----------
    adata
        Cells, usually with PCs.
    n_neighbors
        Size of a neighbourhood, counting the cell itself as scanpy does. Raising it gives coarser clusters
        and a smoother map. It shrinks to the number of cells.
    n_pcs
        Use this many leading columns of the representation. Raising it adds detail and noise. 0 uses ``X``.
    use_rep
        A key of ``obsm``, or ``"X"``. By default ``X`` if it has at most 50 variables, and else the PCs.
        In a MuData, ``"rna:X_pca"`` names a key of a modality.
    metric
        ``"euclidean"``, ``"sqeuclidean"``, ``"cosine"`` and ``"correlation"`` take the fast search. Other
        names, such as ``"manhattan"``, and functions of two vectors are slower.
    recall
        The share of the true neighbours to find, from 0.85 to 1, whatever it costs; 1 is exact. Raising it costs
        time on large, noisy data. See :doc:`/methods/search`.
    random_state, rng
        The seed, under either of scanpy's names for it.
    n_jobs
        Threads; by default, one for each CPU that the process may use.
    key_added
        Write ``uns[key_added]``, ``obsp[key_added + "_distances"]`` and
        ``obsp[key_added + "_connectivities"]``.
    copy
        Return a copy instead of writing to ``adata``.

    Returns
    -------
    A copy if ``copy=True``, else None. These slots are written:

    ``obsp["distances"]``
        ``n_neighbors - 1`` entries a row, nearest first. An identical cell is a stored zero.
    ``obsp["connectivities"]``
        Symmetric weights from 0 to 1.
    ``uns["neighbors"]``
        The names of both, the parameters, and the ``recall`` that was reached, measured on a sample.
    ``obsm["X_pca"]``, ``varm["PCs"]``, ``uns["pca"]``
        Only if PCs were needed and there were none: what :func:`scanpy.pp.pca` would write.

    Examples
    --------
    >>> import scanpy as sc, spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.pp.neighbors(adata, n_neighbors=20)
    >>> adata.obsp["distances"][0].nnz
    19
    """
    key = None if key_added is None else check_key(key_added)
    check_graph_free(adata, key, copy=copy)
    n_neighbors = checks.integer("n_neighbors", n_neighbors, 2)
    recall, seed, workers = check_recall(recall), checks.seed(random_state, rng), Workers(n_jobs)
    source = locate(adata, use_rep=use_rep, n_pcs=n_pcs, metric=metric, inherit=False)
    check_count(adata.n_obs)
    k = affordable(adata.n_obs, n_neighbors - 1)
    if source.needs_pca and source.modality.name is not None:
        name = source.modality.name
        raise ValueError(f"The modality {name!r} has no PCs. Run `sc.pp.pca(mdata[{name!r}])` first.")

    log.info(f"computing neighbors in {source}")
    representation = load(adata, source)
    points = representation.points
    check_spread(points)
    with workers, log.progress("neighbors") as tick:
        found = search(points, k, metric=source.metric, seed=seed, workers=workers, tick=tick, recall=recall)
        # UMAP's weights are defined on the metric's own values, not on their roots.
        found = replace(found, distances=from_lengths(found.distances, source.metric))
        connectivities = fuzzy_graph(found, workers)
    if found.recall is not None:
        log.info(f"    found {found.recall:.1%} of a sample's true neighbours")

    params = {
        "n_neighbors": k + 1,
        "method": "umap",
        "metric": name_of(source.metric),
        "random_state": seed,
        **_representation_params(source, use_rep, n_pcs, points.shape[1]),
    }
    prefix = "" if key is None else f"{key}_"
    names = {"distances_key": f"{prefix}distances", "connectivities_key": f"{prefix}connectivities"}
    obsp = dict(zip(names.values(), (_as_matrix(found), connectivities), strict=True))
    record = {**names, "params": params, "recall": found.recall}
    return save_graph(adata, key, record, obsp, beside=_pca_slots(adata, representation), copy=copy)


def _representation_params(
    source: Source, use_rep: str | None, n_pcs: int | None, width: int
) -> dict[str, Any]:
    """What scanpy's tools need to find the coordinates again. An option that had no effect is left out."""
    by_rule = use_rep is None and source.key in ("X", "X_pca")
    if source.slot == "X" and not source.needs_pca:
        return {"use_rep": None if by_rule else source.key, "n_pcs": 0 if by_rule and n_pcs == 0 else None}
    return {"use_rep": None if by_rule else source.key, "n_pcs": width if n_pcs else None}


def _as_matrix(found: Neighbors) -> csr_matrix:
    n, real = len(found.indices), found.indices >= 0
    starts = np.concatenate([[0], np.cumsum(real.sum(axis=1))])
    return csr_matrix((found.distances[real], found.indices[real], starts), (n, n))


def _pca_slots(adata: AnnData, representation: Representation) -> dict[str, dict[str, Any]]:
    """A PCA that had to be run, as ``sc.pp.pca`` stores it: scanpy's tools look for a graph's PCs."""
    pca, mask_var = representation.pca, representation.source.mask_var
    if pca is None:
        return {}
    scores = {"obsm": {"X_pca": pca.scores}}
    if "PCs" in adata.varm or "pca" in adata.uns:
        warn(
            "`adata.obsm['X_pca']` is new, but `adata.varm['PCs']` or `adata.uns['pca']` was there already and is "
            "left as it is. To make them agree, run `sc.pp.pca` first."
        )
        return scores
    params = {"zero_center": True, "use_highly_variable": mask_var is not None, "mask_var": mask_var}
    record = {"params": params, "variance": pca.variance, "variance_ratio": pca.variance_ratio}
    return {**scores, "varm": {"PCs": pca.loadings}, "uns": {"pca": record}}
