"""sm.tl.spacemap."""

from typing import Literal

import numpy as np
from anndata import AnnData

from spacemap._adata.results.slots import check_adata, slots
from spacemap._core import checks
from spacemap._core.neighbors.metrics import Metric
from spacemap._methods.sampled import check_fit_size
from spacemap._methods.spacemap import Spacemap
from spacemap.tl._embed import Request, embed
from spacemap.tl._sampled import embed_sample


def spacemap(
    adata: AnnData,
    *,
    flavor: Literal["balanced", "paper"] = "balanced",
    density: float = 1.0,
    repulsion: float = 1.0,
    anchor: float = 1.0,
    n_near: int | None = None,
    n_middle: int | None = None,
    eta: float = 0.4,
    d_local: float | None = None,
    d_global: float | None = None,
    fit_size: int | None = None,
    n_components: int = 2,
    neighbors_key: str | None = None,
    recompute: bool | Literal["auto"] = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    metric: Metric | None = None,
    n_epochs: int | None = None,
    init_pos: str | np.ndarray | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Map the cells so that neighbours, density and global arrangement are all kept.

    Type it where you would type :func:`scanpy.tl.umap`. Neighbours attract by SpaceMAP's similarities, each
    cell's distances on the map are measured in its own scale :math:`\rho = (r / \tilde r)^\lambda`, which
    grows with its radius :math:`r` in the data, and a weak spring holds the groups to their true distances.
    :doc:`/methods/spacemap` gives the equations and their sources.

    A group that is drawn larger is sparser, but not in proportion; far groups are far, but distances are not
    to scale; and fine grain within a group may be noise. See :doc:`/reading`, and check a map with
    :func:`~spacemap.tl.compare` and :func:`~spacemap.tl.reliability`.

    Parameters
    ----------
    adata
        The cells. A neighbour graph from :func:`scanpy.pp.neighbors` is used if there is one. ``X`` and
        ``obsp`` are never changed.
    flavor
        ``"paper"`` is SpaceMAP as published (Zu and Tao 2022), which keeps no density and has no anchor.
    density
        Raising it draws sparse groups larger and dense ones smaller. 0 draws all cells evenly. Try 0 to 2.
    repulsion
        Lowering it joins cells into continua; raising it gives t-SNE's detail and its false clusters. Try 0.1
        to 10.
    anchor
        Raising it keeps the distances between groups more strictly, and lets more of them overlap. 0 frees the
        arrangement. Try 0 to 10.
    n_near, n_middle
        Neighbours in the near field and in the middle field beyond it. By default they are the two halves of
        the graph, or 20 and 50 for ``flavor="paper"``. More give a smoother map with less local detail, and
        need a new search.
    eta
        The similarity at the border of the fields. Raising it lets far neighbours count more.
    d_local, d_global
        Intrinsic dimensions to use in place of the estimates. The ``obs`` columns still hold the estimates.
    fit_size
        Lay out only this many cells, drawn so that rare types and bridges are kept, and place the others on
        their map in chunks. A Dask or ``read_lazy`` representation is then never loaded whole, and its chunks run
        on the current Dask client, or else on threads. Raising it gives finer detail; 200,000 suits most atlases.
        None lays out every cell, and loads a lazy representation to do so. See :doc:`/large-data`.
    n_components
        Axes of the map.
    neighbors_key
        The ``key_added`` that the graph was built with.
    recompute
        ``"auto"`` uses a sound stored graph, and searches if there is none or it is thinned or stale. True
        always searches, which drops the batch correction of a BBKNN graph. False always uses the stored graph.
        See :doc:`/inputs`.
    use_rep, n_pcs, metric
        Where and how to search, as in :func:`scanpy.pp.neighbors`. By default, as the stored graph was built.
    n_epochs
        Steps of the layout; 400 by default, and fewer above 100,000 cells. More give slightly better
        neighbours and wider gaps.
    init_pos
        Where cells start: ``"pca"``, ``"spectral"``, ``"paga"``, ``"random"``, a key of ``obsm`` or an array.
        The default is the anchor, or ``"spectral"`` for ``flavor="paper"``. The anchor is turned to face the
        start and then takes over; to keep the start's own arrangement, lower ``anchor``.
    random_state, rng
        The seed, under either of scanpy's names for it.
    n_jobs
        Threads; by default, one for each CPU that the process may use. The map is the same for any number.
    key_added
        Takes the place of ``spacemap`` in the names below.
    copy
        Return a copy instead of writing to ``adata``.

    Returns
    -------
    A copy if ``copy`` is set, else None. Writes:

    ``obsm["X_spacemap"]``
        The map.
    ``obs["spacemap_local_dim"]``, ``obs["spacemap_global_dim"]``, ``obs["spacemap_radius"]``
        As :func:`~spacemap.tl.geometry` does. They are left out for a graph with no distances.
    ``obs["spacemap_fit_weight"]``
        With ``fit_size``: how many cells a cell of the sample stands for, and 0 for a placed cell.
    ``uns["spacemap"]``
        ``d_global``, the options as they were used (``params``), which graph was used and why (``input``), and
        the constants that followed from the data (``layout``).

    Examples
    --------
    >>> import scanpy as sc, spacemap as sm
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sm.tl.spacemap(adata)
    >>> adata.obsm["X_spacemap"].shape
    (700, 2)
    >>> ax = sm.pl.spacemap(adata, color="bulk_labels", show=False)
    """
    request = Request.of(locals())
    method = Spacemap(
        flavor=flavor,
        n_near=n_near,
        n_middle=n_middle,
        eta=eta,
        d_local=d_local,
        d_global=d_global,
        density=density,
        repulsion=repulsion,
        anchor=anchor,
    )
    where = slots(key_added, "spacemap")
    check_adata(adata)
    if size := check_fit_size(fit_size, adata.n_obs):
        return embed_sample(adata, method, where, request, size)
    return embed(adata, "spacemap", method, where, request, n_neighbors=method.fields.total)
