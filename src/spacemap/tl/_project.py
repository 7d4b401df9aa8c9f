"""sm.tl.project."""

from time import perf_counter

from anndata import AnnData

from spacemap._adata.log import info, progress
from spacemap._adata.projection.reference import map_slots, read_reference
from spacemap._adata.results.slots import check_adata, slots
from spacemap._adata.results.write import check_writable, write
from spacemap._core.report import warn
from spacemap._core.threads import Workers
from spacemap._methods.project import Placer
from spacemap.tl._embed import map_columns

_ENOUGH_TO_JUDGE = 100


def project(
    query: AnnData,
    reference: AnnData,
    *,
    basis: str = "spacemap",
    use_rep: str | None = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Place new cells on a finished map, and mark those that are unlike anything on it.

    Each cell finds its neighbours in the reference, starts on the one that lies best among the others, and
    settles under the map's own attraction, repulsion and scales. The reference is not changed, and a cell's
    place does not depend on the other cells of the query. :doc:`/projection` gives the method and its accuracy.

    With :math:`\bar d_i` the mean distance from a cell to its neighbours :math:`j` in the reference, its
    novelty is :math:`\bar d_i / \sqrt{\operatorname{mean}_j \bar d_j}`, divided by the 99th percentile of
    the same among the reference's own cells.

    Every cell lands beside cells of the reference, even a type that the reference lacks: only the novelty
    shows that. Batch effects are not corrected, and they raise it too.

    Parameters
    ----------
    query
        The new cells. They need the representation that the map was made from. If that is the PCs and the query
        has none, or has its own, its genes are matched by name and projected through ``reference.varm["PCs"]``;
        normalise them as the reference's were. A Dask array is worked through in chunks.
    reference
        The mapped cells, as a tool left them or as read from a file.
    basis
        The map: ``"spacemap"``, ``"scalemap"``, ``"umap"`` (scanpy's too) or a ``key_added``. On a map whose
        forces are not stored, such as CPM or t-SNE, cells settle under attraction alone.
    use_rep
        A representation that both objects have, in place of the one that the map was made from.
    n_jobs
        Threads; by default, one for each CPU that the process may use. The result is the same for any number.
    key_added
        Takes the place of the basis in the names below.
    copy
        Return a copy of the query instead of writing to it.

    Returns
    -------
    A copy if ``copy`` is set, else None. Writes, to the query:

    ``obsm["X_spacemap"]``
        Positions on the reference's map.
    ``obs["spacemap_radius"]``
        The radius that the cell would have among the reference's cells.
    ``obs["spacemap_novelty"]``
        Above 1 for cells that lie farther out than 99 % of the reference's own. Projected genes give lower
        values, so also compare between the query's clusters.
    ``uns["spacemap"]``
        The basis (``params``), and the coordinates used (``input``).

    Examples
    --------
    >>> import scanpy as sc, spacemap as sm
    >>> cells = sc.datasets.pbmc68k_reduced()
    >>> reference, query = cells[:600].copy(), cells[600:].copy()
    >>> sm.tl.spacemap(reference, recompute=True)
    >>> sm.tl.project(query, reference)
    >>> query.obsm["X_spacemap"].shape
    (100, 2)
    >>> bool((query.obs["spacemap_novelty"] > 1).mean() < 0.05)
    True
    """
    check_adata(reference)
    origin = map_slots(reference, basis)
    where = slots(key_added, origin.name)
    check_writable(query, copy=copy, where=where)
    if query is reference and not copy:
        raise ValueError("The query is the reference itself, whose map would be overwritten.")
    if query.n_obs == 0:
        raise ValueError("The query has no cells.")
    began = perf_counter()
    with Workers(n_jobs) as workers, progress("project") as tick:
        info(f"placing {query.n_obs:,} cells on {origin.name}")
        rows, known, source = read_reference(query, reference, origin, use_rep, workers)
        positions, measured = Placer(known, workers).place(rows, workers, tick)
    if query.n_obs >= _ENOUGH_TO_JUDGE and (share := (measured["novelty"] > 1).mean()) > 0.5:
        warn(
            f"{share:.0%} of the query's cells are unlike the reference's. Unless they are of new types, the two "
            "were normalised differently or need to be integrated."
        )
    columns = map_columns(where, {name: measured[name] for name in ("radius", "novelty")})
    record = {"method": "project", "params": {"basis": origin.name}, "input": source}
    written = write(query, obsm={where.obsm: positions}, obs=columns, uns={where.uns: record}, copy=copy)
    info(f"    finished ({perf_counter() - began:.1f} s)")
    return written
