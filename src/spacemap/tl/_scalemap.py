"""sm.tl.scalemap."""

from typing import Literal

from anndata import AnnData

from spacemap._adata.results.slots import slots
from spacemap._core import checks
from spacemap._core.neighbors.metrics import Metric
from spacemap._methods.scalemap import MIN_DIST, Scalemap
from spacemap.tl._embed import Request, embed
from spacemap.tl._start import Start


def scalemap(
    adata: AnnData,
    *,
    flavor: Literal["umap", "pacmap"] = "umap",
    strength: float | None = None,
    percentile: float = 95,
    min_dist: float = MIN_DIST,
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
    r"""Map the cells with ScaleMAP (Poorna and Cicerone 2026), which draws sparse groups large.

    UMAP's forces act on :math:`|y_i - y_j|^2 / (\rho_i \rho_j)`, where
    :math:`\rho = (r / r_\text{percentile})^\text{strength}` and :math:`r` is the local radius (equations 4 and
    7 to 10). As on a UMAP, the distances between groups mean little. See :doc:`/methods/scalemap`.

    Parameters
    ----------
    adata
        The cells, with or without a neighbour graph.
    flavor
        ``"pacmap"`` applies the same change to PaCMAP's forces (the paper's section 2.6).
    strength
        The paper's lambda. 0 gives UMAP or PaCMAP, and more draws sparse groups larger. The default is
        the intrinsic dimension over ``n_components``, kept from 1 to 2: 1 draws flat data at their true
        sizes, and the radii of many dimensions vary too little to show unless they are squared.
    percentile
        The radius that gets a scale of 1. Raising it shrinks the map and changes little else.
    min_dist
        As in UMAP: raising it spreads each group more evenly. PaCMAP has no use for it.
    n_components, neighbors_key, recompute, use_rep, n_pcs, metric, n_epochs, random_state, rng, n_jobs, copy
        As in :func:`~spacemap.tl.spacemap`.
    init_pos
        As in :func:`~spacemap.tl.spacemap`. The default is ``"spectral"``, or ``"pca"`` for PaCMAP.
    key_added
        Takes the place of ``scalemap`` in the names below.

    Returns
    -------
    A copy if ``copy`` is set, else None. Writes:

    ``obsm["X_scalemap"]``
        The map.
    ``obs["scalemap_radius"]``
        The local radius, in the units of the data.
    ``uns["scalemap"]``
        ``params``, with the strength used, and ``input``.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.xoi()
    >>> sm.tl.scalemap(adata)
    >>> round(adata.uns["scalemap"]["params"]["strength"], 1)
    1.0
    """
    request = Request.of(locals())
    method = Scalemap(flavor=flavor, strength=strength, percentile=percentile, min_dist=min_dist)
    return embed(adata, "scalemap", method, slots(key_added, "scalemap"), request)
