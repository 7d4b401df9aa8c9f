"""sm.tl.umap."""

from dataclasses import replace
from typing import Literal

import numpy as np
from anndata import AnnData

from spacemap._adata.results.slots import slots
from spacemap._core import checks
from spacemap._core.neighbors.metrics import Metric
from spacemap._methods.umap import Umap
from spacemap.tl._embed import Request, embed


def umap(
    adata: AnnData,
    *,
    min_dist: float = 0.5,
    spread: float = 1.0,
    maxiter: int | None = None,
    alpha: float = 1.0,
    gamma: float = 1.0,
    negative_sample_rate: int = 5,
    a: float | None = None,
    b: float | None = None,
    method: Literal["umap"] = "umap",
    n_components: int = 2,
    neighbors_key: str | None = None,
    recompute: bool | Literal["auto"] = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    metric: Metric | None = None,
    n_epochs: int | None = None,
    init_pos: str | np.ndarray | None = "spectral",
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Map the cells with UMAP (McInnes, Healy and Melville 2018): a drop-in for :func:`scanpy.tl.umap`.

    It minimises UMAP's cross-entropy with :math:`Q = 1 / (1 + a d^{2b})` on the stored connectivities, or on
    the paper's fuzzy graph if there are none. A seed gives the same map on any number of threads, though not
    the coordinates that scanpy gives for it. Neither the sizes of groups nor the distances between them mean
    much. See :doc:`/methods/umap`.

    Parameters
    ----------
    adata
        The cells, with or without a neighbour graph.
    min_dist
        Raising it spreads each group more evenly.
    spread
        The unit of length of the map; at least ``min_dist``.
    maxiter
        scanpy's name for ``n_epochs``.
    alpha
        Multiplies the step size.
    gamma, negative_sample_rate
        Their product weighs the repulsion. Neither changes the running time.
    a, b
        The constants of :math:`Q`, in place of those fitted to ``min_dist`` and ``spread``.
    method
        Accepted for scanpy's sake.
    n_components, neighbors_key, recompute, use_rep, n_pcs, metric, n_epochs, init_pos, random_state, rng
        As in :func:`~spacemap.tl.spacemap`.
    n_jobs, copy
        Likewise.
    key_added
        Takes the place of ``umap`` in the names below. The map is also stored under this very key, which is
        where scanpy puts it.

    Returns
    -------
    A copy if ``copy`` is set, else None. Writes:

    ``obsm["X_umap"]``
        The map, which :func:`scanpy.pl.umap` draws.
    ``uns["umap"]``
        ``params``, with ``a`` and ``b``, and ``input``.

    Examples
    --------
    >>> import scanpy as sc, spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.tl.umap(adata, min_dist=0.3)
    >>> adata.obsm["X_umap"].shape
    (700, 2)
    """
    request = Request.of(locals())
    checks.choice("method", method, ("umap",))
    if maxiter is not None:
        if n_epochs is not None:
            raise ValueError("`maxiter` and `n_epochs` are two names for one option. Give one of them.")
        request = replace(request, n_epochs=checks.integer("maxiter", maxiter, 0))
    recipe = Umap(
        min_dist=min_dist,
        spread=spread,
        alpha=alpha,
        gamma=gamma,
        negative_sample_rate=negative_sample_rate,
        a=a,
        b=b,
    )
    return embed(
        adata, "umap", recipe, slots(key_added, "umap"), request, connectivities=True, alias=key_added
    )
