"""sm.tl.spacemap."""

from dataclasses import replace
from typing import Literal

from anndata import AnnData

from spacemap._adata.results.slots import check_adata, slots
from spacemap._core import checks
from spacemap._core.cells import Cells
from spacemap._core.neighbors.metrics import Metric
from spacemap._methods.run import Result, Run
from spacemap._methods.sampled import check_fit_size
from spacemap._methods.spacemap import Spacemap
from spacemap.tl._depth import account, find_depth
from spacemap.tl._embed import Request, embed
from spacemap.tl._sampled import embed_sample
from spacemap.tl._start import Start


def spacemap(
    adata: AnnData,
    *,
    flavor: Literal["balanced", "paper"] = "balanced",
    density: float = 1.0,
    repulsion: float = 1.0,
    anchor: float = 1.0,
    depth: str | None = "auto",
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
    init_pos: Start = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Map the cells so that neighbours, density and global arrangement are all kept.

    Type it where you would type :func:`scanpy.tl.umap`. Neighbours attract by SpaceMAP's similarities, each
    cell's distances on the map are measured in its own scale :math:`\rho = (r / \tilde r)^\lambda`, which
    grows with its radius :math:`r` in the data, and groups are arranged in the order of their true distances.
    A gap is wide where the graph is weak.
    :doc:`/methods/spacemap` gives the equations and their sources.

    A group that is drawn larger is sparser, but not in proportion; far groups are far, but distances are not
    to scale; and fine grain within a group may be noise. See :doc:`/guide/reading`, and check a map with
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
        Raising it keeps the order of the distances between groups more strictly, and leaves more of the page
        empty. 0 lets the graph alone arrange them. Try 0 to 10.
    depth
        Each cell's library size, whose effect on the radius is estimated and taken out, so that shallow cells
        are not drawn as varied. ``"auto"`` looks for a usual column of ``obs`` (``total_counts``, ``n_counts``,
        ``nCount_RNA``, ``sum``), then sums raw counts in a layer, ``X`` or ``raw``, and does nothing if there
        are none. Any other string names a column, which may hold logarithms. None draws the radius as it is.
        ``flavor="paper"`` has no correction. See :doc:`/methods/depth`.
    n_near, n_middle
        Neighbours in the near field and in the middle field beyond it. By default they are the two halves of
        the graph, or 20 and 50 for ``flavor="paper"``. More give a smoother map with less local detail, and
        need a new search.
    eta
        The similarity at the border of the fields. Raising it lets far neighbours count more. Like ``d_local``,
        it has no say on a BBKNN, WNN or SNN graph, whose own weights are kept.
    d_local, d_global
        Intrinsic dimensions to use in place of the estimates. The ``obs`` columns still hold the estimates.
    fit_size
        Lay out only this many cells, drawn so that rare types and bridges are kept, and place the others on
        their map in chunks. A Dask or ``read_lazy`` representation is then never loaded whole, and its chunks run
        on the current Dask client, or else on threads. Raising it gives finer detail; 200,000 suits most atlases.
        None lays out every cell, and loads a lazy representation to do so. See
        :doc:`/reference/large-data`.
    n_components
        Axes of the map.
    neighbors_key
        The ``key_added`` that the graph was built with.
    recompute
        ``"auto"`` uses a sound stored graph, and searches if there is none or it is thinned or stale. True
        always searches, which drops the batch correction of a BBKNN graph. False always uses the stored graph.
        See :doc:`/reference/inputs`.
    use_rep, n_pcs, metric
        Where and how to search, as in :func:`scanpy.pp.neighbors`. By default, as the stored graph was built.
    n_epochs
        Steps of the layout's two stages together. By default 420 from 100,000 cells on, and up to 660 for fewer.
        More keep more neighbours.
    init_pos
        An earlier AnnData with a map, or a DataFrame of places, which the new map then follows. Cells are matched
        by name, and new ones start among their neighbours. A DataFrame with a row for each cell and none of their
        names is read by position. Also ``"pca"``, ``"spectral"``, ``"paga"``, ``"random"``, a key of ``obsm`` or
        an array. By default groups start in the order of their distances, or from ``"spectral"`` for
        ``flavor="paper"``.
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
    ``obs["spacemap_radius_corrected"]``
        If a depth is known: the radius without its effect. The map is drawn from this one.
    ``obs["spacemap_fit_weight"]``
        With ``fit_size``: how many cells a cell of the sample stands for, and 0 for a placed cell.
    ``uns["spacemap"]``
        ``d_global``, the options as they were used (``params``), which graph was used and why (``input``),
        which depth was used and how much of the radius it explained (``depth``), and the constants that
        followed from the data (``layout``).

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
    size = check_fit_size(fit_size, adata.n_obs)
    if flavor == "paper" and not (depth is None or (isinstance(depth, str) and depth == "auto")):
        raise ValueError(
            'The published method draws no density, so it has no `depth`. Leave it out, or use `flavor="balanced"`.'
        )
    library = None if flavor == "paper" else find_depth(adata, depth, use_rep, neighbors_key)
    if size:
        return embed_sample(adata, method, where, request, size, library)

    def with_depth(cells: Cells, run: Run) -> Result:
        result = method(cells, run, log_depth=None if library is None else library.log)
        return replace(result, record={**result.record, "depth": account(library, result.record["depth"])})

    return embed(adata, "spacemap", with_depth, where, request, n_neighbors=method.fields.total)
