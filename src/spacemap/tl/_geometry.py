"""sm.tl.geometry."""

from typing import Literal

from anndata import AnnData

from spacemap._adata.graph.read import read_cells
from spacemap._adata.results.geometry import check_geometry_free, save_geometry
from spacemap._adata.results.slots import slots
from spacemap._core import checks
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.runtime.threads import Workers
from spacemap._methods.fields import COLUMNS, CORRECTED, Fields, columns, corrected, summary
from spacemap.tl._depth import account, find_depth


def geometry(
    adata: AnnData,
    *,
    depth: str | None = "auto",
    n_near: int | None = None,
    n_middle: int | None = None,
    neighbors_key: str | None = None,
    recompute: bool | Literal["auto"] = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    metric: Metric | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Measure the intrinsic dimension and the local radius around each cell, with no layout.

    With :math:`R_j` the distance to a cell's :math:`j`-th neighbour, the dimension is Levina and Bickel's
    :math:`1 / \operatorname{mean}_{j<k} \ln(R_k / R_j)` (SpaceMAP, equation 5). With fewer than 20 neighbours
    it is very noisy, so the inverse estimates of a cell and its neighbours are pooled. The radius is the root
    mean square length of a cell's edges in UMAP's fuzzy graph (ScaleMAP, equation 4).

    The dimension is that at the scale of the neighbours, where noise counts as much as biology does. It runs
    low when it is high and the cells are few, so a large group seems to have more dimensions than a small one.
    :func:`spacemap.pl.dimension` compares groups at equal numbers of cells.

    Parameters
    ----------
    adata
        The cells, with or without a neighbour graph.
    n_near, n_middle
        Neighbours in the near field and in the middle field beyond it; by default, the two halves of the graph.
        More give a steadier estimate at a coarser scale. The paper takes 20 and 50.
    depth, neighbors_key, recompute, use_rep, n_pcs, metric, random_state, rng, n_jobs, copy
        As in :func:`~spacemap.tl.spacemap`.
    key_added
        Takes the place of ``spacemap`` in the names below.

    Returns
    -------
    A copy if ``copy`` is set, else None. Writes:

    ``obs["spacemap_local_dim"]``, ``obs["spacemap_global_dim"]``
        The dimension over the near field, and over both fields.
    ``obs["spacemap_radius"]``
        The radius, in the units of the data.
    ``obs["spacemap_radius_corrected"]``
        If a depth is known: the radius without its effect (:doc:`/methods/depth`).
    ``uns["spacemap"]``
        ``d_global``, the harmonic mean of ``global_dim`` (equation 6), and under ``geometry`` the fields, the
        input and the depth. A map under the same key keeps its record, and the columns that it was drawn from:
        one that would change is first copied, ``spacemap_radius`` to ``spacemap_map_radius``.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.swiss_roll()
    >>> sm.tl.geometry(adata)
    >>> round(adata.uns["spacemap"]["d_global"])
    2
    """
    fields, where = Fields(n_near, n_middle), slots(key_added, "spacemap")
    check_geometry_free(adata, where, COLUMNS, copy=copy)
    library = find_depth(adata, depth, use_rep, neighbors_key)
    with Workers(n_jobs) as workers:
        cells, source = read_cells(
            adata,
            n_neighbors=fields.total,
            neighbors_key=neighbors_key,
            recompute=recompute,
            use_rep=use_rep,
            n_pcs=n_pcs,
            metric=metric,
            seed=checks.seed(random_state, rng),
            workers=workers,
        )
        found = fields.measure(cells, workers)
        correction = corrected(cells, found, None if library is None else library.log, workers)
    if found is None:
        raise ValueError(
            "Dimension and radius need distances, and the stored graph holds only similarities. Name a "
            "representation with `use_rep` and pass `recompute=True`."
        )
    details = {
        **summary(found),
        "input": source,
        "depth": account(library, None if correction is None else correction.record()),
    }
    findings = {"d_global": found.d_global, "geometry": details}
    return save_geometry(adata, where, findings, {CORRECTED: None, **columns(found, correction)}, copy=copy)
