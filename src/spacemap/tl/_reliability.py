"""Checking a map cell by cell."""

from anndata import AnnData

from spacemap._adata import log
from spacemap._adata.results.fingerprint import fingerprint
from spacemap._adata.results.maps import map_name
from spacemap._adata.results.save import Entry, check_free, save
from spacemap._adata.results.slots import Slots, basis_key, read_basis
from spacemap._adata.results.truth import Choice, read_edges, read_truths
from spacemap._core import checks
from spacemap._core.quality.reliability import check_cells
from spacemap._core.runtime.threads import Workers

_COLUMNS = ("recall", "radius_error", "lost", "detached")


def reliability(
    adata: AnnData,
    basis: str = "spacemap",
    *,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: str | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find the cells that a map draws away from their neighbours, in a false island, or at the wrong density.

    Recall and lost ("disconnected") cells follow the ScaleMAP paper. A low recall is normal inside a large
    group of many dimensions, whose neighbourhoods no flat map can keep, so compare a cell with those around
    it. Nothing here tests the distances between groups: :func:`compare` does.

    Parameters
    ----------
    adata
        Cells with a map.
    basis
        A map in ``obsm``, from any tool, with or without ``X_``.
    use_rep, n_pcs, neighbors_key, metric
        The representation to check against, as in :func:`compare`. By default, the map's own input.
    random_state, rng
        The seed of the clustering and of the neighbour search, which in large data is approximate.
    n_jobs
        Threads; all CPUs by default. The result does not depend on it.
    copy
        Return a copy with the result, and leave ``adata`` as it is.

    Returns
    -------
    The copy, if one was asked for. These slots are written, and are removed when spacemap replaces the map:

    ``obs["<basis>_recall"]``
        Share of the cell's 100 nearest neighbours that are also among its 100 nearest on the map. Under 400
        cells, the nearest quarter of all cells takes their place.
    ``obs["<basis>_lost"]``
        Whether that share is 0.
    ``obs["<basis>_radius_error"]``
        log2 of the radius that the map suggests over the radius in the data: at 1 the cell looks twice as far
        from its neighbours as it is, at -1 half as far. A radius is the RMS distance to 15 neighbours. The
        map's log radii are first given the median and spread of the data's, so any power law has no error.
    ``obs["<basis>_detached"]``
        Whether the cell lies in a piece, of five cells or more, that is drawn apart from cells that the neighbour
        graph ties it to: from the rest of its Leiden community, or from larger islands that share a tenth of its
        edges. The gap around such an island is no evidence of a cell type. :doc:`/methods/scores` has the rule.
    ``uns["<basis>_reliability"]``
        What the map was checked against (``input``).

    Examples
    --------
    >>> import spacemap as sm
    >>> roll = sm.datasets.swiss_roll(2000)
    >>> roll.obsm["truth"][7] = (200, 0)
    >>> sm.tl.reliability(roll, "truth")
    >>> roll.obs_names[roll.obs["truth_lost"]].tolist()
    ['7']
    """
    basis = basis_key(adata, basis)
    slots = Slots(map_name(basis))
    key, names = slots.obs("reliability"), [slots.obs(column) for column in _COLUMNS]
    remedy = "Rename or delete it, or store the map under another name."
    check_free(adata, key, "reliability", obs=names, remedy=remedy, copy=copy)
    seed, workers = checks.seed(random_state, rng), Workers(n_jobs)
    positions = read_basis(adata, basis)
    choice = Choice(use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    (truth,) = read_truths(adata, [basis], choice)
    with workers, log.progress("reliability") as tick:
        found = check_cells(
            truth.representation.points, positions, read_edges(adata, truth, workers), seed, workers, tick
        )
    obs = dict(zip(names, (found.recall, found.radius_error, found.recall == 0, found.detached), strict=True))
    record = {
        "params": {"basis": basis, "random_state": seed},
        "input": truth.record(),
        "fingerprint": fingerprint(adata, positions),
    }
    return save(adata, Entry(key, "reliability", record, obs, describes=basis), copy=copy)
