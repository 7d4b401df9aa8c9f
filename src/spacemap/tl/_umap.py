"""sm.tl.umap."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from spacemap._adata import accessors
from spacemap._adata.results.slots import ExactKey, check_adata, in_memory, slots
from spacemap._core import checks
from spacemap._core.cells import Cells
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.points import prepare
from spacemap._methods.run import Result, Run
from spacemap._methods.umap import MIN_DIST, Umap
from spacemap.tl._embed import Request, compute, embed


def umap(
    adata: AnnData,
    min_dist: float = MIN_DIST,
    spread: float = 1.0,
    n_components: int = 2,
    maxiter: int | None = None,
    alpha: float = 1.0,
    gamma: float = 1.0,
    negative_sample_rate: int = 5,
    init_pos: Any = "spectral",
    random_state: checks.Seed = 0,
    a: float | None = None,
    b: float | None = None,
    copy: bool = False,
    method: Literal["umap"] = "umap",
    neighbors_key: str | None = None,
    *,
    compatibility_layout: Literal[True] = True,
    use: Any = None,
    rep: Any = None,
    out: Any = False,
    recompute: bool | Literal["auto"] = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    metric: Metric | None = None,
    n_epochs: int | None = None,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
) -> AnnData | np.ndarray | None:
    r"""Map the cells with UMAP (McInnes, Healy and Melville 2018): a drop-in for :func:`scanpy.tl.umap`.

    It minimises UMAP's cross-entropy with :math:`Q = 1 / (1 + a d^{2b})` on the stored connectivities, or on
    the paper's fuzzy graph if there are none. A seed gives the same map on any number of threads, though not
    the coordinates that scanpy gives for it. Neither the sizes of groups nor the distances between them mean
    much. See :doc:`/methods/umap`.

    It takes the arguments of scanpy 1.11 to 1.13, by name or in their old order.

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
    init_pos
        As in :func:`~spacemap.tl.spacemap`, or a reference such as ``A.obsm["X_pca"]`` from ``anndata.acc``.
        ``"auto"`` and ``"tswspectral"`` mean ``"spectral"``. ``"recursive"`` is refused.
    method, compatibility_layout
        Only their defaults are possible: other values choose programs that this one does not run.
    use
        The graph's connectivities, as ``A.obsp["connectivities"]`` or ``"obsp.connectivities"``, in place of
        ``neighbors_key``.
    rep
        The data by which the start arranges the parts of the graph, as ``A.obsm["X_pca"]`` or ``"obsm.X_pca"``.
        Unlike ``use_rep``, it does not change the graph.
    out
        A place such as ``A.obsm["mine"]`` in place of ``key_added``. True returns the map and writes nothing.
    n_components, neighbors_key, recompute, use_rep, n_pcs, metric, n_epochs, random_state, rng, n_jobs, copy
        As in :func:`~spacemap.tl.spacemap`.
    key_added
        Takes the place of ``umap`` in the names below. The map and its record are also stored under this very
        key, which is where scanpy puts them. The default follows ``sc.settings.preset``.

    Returns
    -------
    The map if ``out=True``, a copy if ``copy`` is set, else None. Writes, in the place of scanpy's own:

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
    check_adata(adata)
    checks.choice("method", method, ("umap",))
    if not checks.flag("compatibility_layout", compatibility_layout):
        raise ValueError(
            "`compatibility_layout=False` asks for the optimiser of umap-learn 0.6, which is not used here. Leave "
            "it out, or call `sc.tl.umap`."
        )
    request = replace(request, init_pos=_start(adata, init_pos))
    if use is not None:
        _one_of("use", "neighbors_key", neighbors_key)
        request = replace(request, neighbors_key=accessors.graph_key(adata, use))
    if maxiter is not None:
        _one_of("maxiter", "n_epochs", n_epochs)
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
    points = None if rep is None else prepare(in_memory(accessors.matrix_of(adata, "rep", rep)))

    def lay_out(cells: Cells, run: Run) -> Result:
        return recipe(cells, run, points)

    if out is True:
        if copy:
            raise ValueError("`out=True` returns the map alone, so it cannot go with `copy=True`.")
        return compute(adata, "umap", lay_out, request, connectivities=True)[0].positions
    if out is not False:
        _one_of("out", "key_added", key_added)
        key_added = accessors.key_in("obsm", "out", out)
    key = accessors.preset_umap_key() if key_added is None else key_added
    return embed(adata, "umap", lay_out, slots(key, "umap"), request, connectivities=True, alias=key)


def _one_of(name: str, other: str, value: object) -> None:
    if value is not None:
        raise ValueError(f"`{name}` and `{other}` are two names for one option. Give one of them.")


def _start(adata: AnnData, init_pos: Any) -> Any:
    """``init_pos`` in the words that all tools share."""
    if isinstance(init_pos, str) and init_pos in adata.obsm:
        return init_pos
    if accessors.parse(init_pos):
        return ExactKey(accessors.key_in("obsm", "init_pos", init_pos))
    if isinstance(init_pos, str) and init_pos == "recursive":
        raise ValueError(
            "`init_pos='recursive'` is a start of umap-learn 0.6, which is not used here. Pass 'spectral', which "
            "also works on a coarsened graph, or call `sc.tl.umap`."
        )
    return "spectral" if isinstance(init_pos, str) and init_pos in ("auto", "tswspectral") else init_pos
