"""sm.tl.cpm."""

from typing import Literal

from anndata import AnnData

from spacemap._adata.results.slots import check_adata, slots
from spacemap._core import checks
from spacemap._core.cells import Cells
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.report import warn
from spacemap._methods.cpm import Cpm
from spacemap._methods.run import Result, Run
from spacemap.tl._embed import Request, embed
from spacemap.tl._start import Start


def cpm(
    adata: AnnData,
    *,
    distance: Literal["euclidean", "geodesic", "diffusion"] = "euclidean",
    n_scales: int = 11,
    softening: float = 0.03,
    fit_size: int = 6000,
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
    r"""Capacity Preserving Mapping (Wang and Zhang): keep the sizes of groups, and what lies inside what.

    CPM estimates the dimension :math:`n(r)` at each distance :math:`r`, and stretches distances so that a map of
    :math:`d` dimensions has room for as many pairs: :math:`\mathrm{d}\log \tilde D / \mathrm{d}\log r = n(r) / d`.
    It then minimises :math:`\mathrm{KL}(P \| Q)`, where :math:`p_{ij} \propto 1 / (\epsilon + \tilde D_{ij}^2)` and
    :math:`q_{ij} \propto 1 / (1 + |y_i - y_j|^2)` are each normalised once, over all pairs.

    The map keeps fewer nearest neighbours than UMAP or :func:`spacemap.tl.spacemap` does, and separates groups
    less. See :doc:`/methods/cpm`.

    Parameters
    ----------
    adata
        Cells with a representation, a neighbour graph, or both.
    distance
        ``"euclidean"`` is straight through the representation (its unit rows, under cosine and correlation).
        ``"geodesic"`` follows shortest paths on the neighbour graph and unrolls curved sheets. ``"diffusion"``
        follows a random walk on it, and separates groups best but does not keep their sizes.
    n_scales
        Number of shells in which the dimension is estimated. More follow it more closely, with more noise.
    softening
        The share of pairs nearer than :math:`\sqrt\epsilon`, which count about alike. Raising it keeps the
        order from centre to rim better, and nearest neighbours worse.
    fit_size
        The most cells to fit together. Of more, this many random landmarks are fitted and the others are placed
        among them. Time and memory grow with its square: 6,000 take about 0.4 GB. A fit that cannot be held in
        memory is refused before any work.
    n_components
        Dimensions of the map.
    neighbors_key, recompute, use_rep, n_pcs, metric
        Which graph and representation to use, as in :func:`spacemap.tl.spacemap`.
    n_epochs
        Steps of the optimiser; by default 150.
    init_pos
        The start, as in :func:`spacemap.tl.spacemap`. By default, classical scaling of the distances.
    random_state, rng
        The seed, under either of scanpy's names.
    n_jobs
        Threads; by default, all. The map does not depend on it.
    key_added
        Takes the place of ``cpm`` in the names below.
    copy
        Return a copy instead of writing to ``adata``.

    Returns
    -------
    ``None``, or the copy, with:

    ``obsm["X_cpm"]``
        The map.
    ``uns["cpm"]["scales"]``, ``uns["cpm"]["dimensions"]``
        Each shell's median distance and its dimension, which :func:`spacemap.pl.dimension` draws. The first is
        the correlation dimension. Later ones fall as shells outgrow the groups, down to 0 where pairs thin out.
    ``uns["cpm"]["n_fitted"]``, ``uns["cpm"]["params"]``
        The number of cells fitted together, and the options used.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.ball_in_shell(500, n_dims=3)
    >>> sm.tl.cpm(adata)
    >>> adata.obsm["X_cpm"].shape, round(adata.uns["cpm"]["dimensions"][0])
    ((500, 2), 3)
    """
    request = Request.of(locals())
    check_adata(adata)
    method = Cpm(distance=distance, n_scales=n_scales, softening=softening, fit_size=fit_size)
    method.check_memory(adata.n_obs)

    def lay_out(cells: Cells, run: Run) -> Result:
        if distance != "euclidean" and not cells.plain and (n_pcs is not None or metric is not None):
            warn(
                f"`distance={distance!r}` follows the stored graph's edges, which `n_pcs` and `metric` do not change."
            )
        return method(cells, run)

    return embed(adata, "cpm", lay_out, slots(key_added, "cpm"), request)
