"""sm.tl.project."""

from collections.abc import Callable, Iterable, Mapping
from time import perf_counter
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.log import info, notice, progress
from spacemap._adata.projection import labels
from spacemap._adata.projection.cache import placer_for
from spacemap._adata.projection.query import Query
from spacemap._adata.projection.reference import map_key, query_depth, read_reference
from spacemap._adata.results.maps import map_name
from spacemap._adata.results.save import Entry, check_free, save
from spacemap._adata.results.slots import check_adata, slots
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers
from spacemap._methods.fields import CORRECTED

_ENOUGH_TO_JUDGE = 100


def project(
    query: AnnData,
    reference: AnnData,
    *,
    obs: str | Iterable[str] | Mapping[str, str] | None = None,
    basis: str = "spacemap",
    use_rep: str | None = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Place new cells on a finished map, label them, and mark those that are unlike anything on it.

    Each cell finds its neighbours in the reference, starts on the one that lies best among the others, and
    settles under the map's own attraction, repulsion and scales. The reference is not changed, and the query's
    cells do not act on each other. :doc:`/projection` gives the accuracy, and :doc:`/methods/projection` the method.

    With :math:`\bar d_i` the mean distance from a cell to its neighbours :math:`j` in the reference, its
    novelty is :math:`\bar d_i / \sqrt{\operatorname{mean}_j \bar d_j}`, divided by the 99th percentile of
    the same among the reference's own cells.

    The query is checked against the reference by its values. Its genes are normalised, logged and scaled as the
    reference's were, where the reference shows how; what cannot be put right gets a warning or an error.

    Every cell lands beside cells of the reference, even a type that the reference lacks: only the novelty
    shows that. Batch effects are not corrected, and they raise it too.

    Parameters
    ----------
    query
        The new cells. They need the representation that the map was made from. If that is PCs and the query has
        none, or has its own, its genes are matched by name and projected through the reference's loadings; raw
        counts will do. A Dask array is worked through in chunks.
    reference
        The mapped cells, as a tool left them or as read from a file. What is worked out from it is kept while
        the object lives, and used again unless the object has changed.
    obs
        Columns of ``reference.obs`` to transfer from the nearest cells in the representation: labels by a weighted
        vote, numbers by a weighted mean. Integers with at most 100 values count as labels. A mapping gives the
        columns other names in the query. A column of the query that this tool did not write is never replaced.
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
    ``obs["spacemap_radius_corrected"]``
        If the reference has it: the radius without the effect of sequencing depth, by the reference's rule. The
        depth is read as it was for the reference. Without one, a cell is taken to be as deep as its neighbours.
    ``obs["spacemap_novelty"]``
        Above 1 for cells that lie farther out than 99 % of the reference's own. Projected genes give lower
        values, so also compare between the query's clusters.
    ``obs[name]``, ``uns[f"{name}_colors"]``
        For each column of ``obs``, with the reference's categories and colours.
    ``obs[f"{name}_confidence"]``
        From 0 to 1: the winning share of the vote, or one minus the neighbours' variance over the reference's. It
        is lowered for a novelty above 0.9, and is 0 from 1.2. It is no probability.
    ``uns["spacemap"]``, ``uns["spacemap_labels"]``
        The basis (``params``), the coordinates used and how the genes were prepared (``input``); the columns
        that were transferred.

    Examples
    --------
    >>> import scanpy as sc, spacemap as sm
    >>> cells = sc.datasets.pbmc68k_reduced()
    >>> reference, query = cells[:600].copy(), cells[600:].copy()
    >>> sm.tl.spacemap(reference, recompute=True)
    >>> sm.tl.project(query, reference, obs={"bulk_labels": "predicted"})
    >>> bool((query.obs["predicted"].astype(str) == query.obs["bulk_labels"]).mean() > 0.7)
    True
    >>> query.obsm["X_spacemap"].shape
    (100, 2)
    >>> bool((query.obs["spacemap_novelty"] > 1).mean() < 0.05)
    True
    """
    key = map_key(reference, basis)
    where = slots(key_added, map_name(key))
    check_adata(query)
    if query is reference and not copy:
        raise ValueError("The query is the reference itself, whose map would be overwritten.")
    if query.n_obs == 0:
        raise ValueError("The query has no cells.")
    measures = {name: where.obs(name) for name in ("radius", CORRECTED, "novelty")}
    columns, labels_key = labels.read_columns(reference, obs, measures.values()), f"{where.name}_labels"
    check_free(query, where.uns, "map", obs=measures.values(), obsm=[where.obsm], copy=copy)
    if columns:
        names = [name for column in columns for name in labels.names_of(column.name)]
        check_free(query, labels_key, "labels", obs=names, remedy=labels.REMEDY, copy=copy)

    began = perf_counter()
    with Workers(n_jobs) as workers, progress("project") as tick:
        info(f"placing {query.n_obs:,} cells on {map_name(key)}")
        mapped = read_reference(reference, key, use_rep, workers)
        entered = mapped.space.enter(query, mapped.reference.coordinates)
        placer = placer_for(reference, key, mapped.reference, workers)
        annotations = tuple(column.annotation(mapped.cells) for column in columns)
        placed = placer.place(
            entered.rows, workers, tick, log_depth=query_depth(query, mapped), annotations=annotations
        )
        _tell(entered, placed.columns["novelty"], lambda: placer.lie_off(entered.rows, workers))

    route = {"route": entered.route, "matrix": entered.matrix, "prepared": ", ".join(entered.steps)}
    record = {
        "method": "project",
        "params": {"basis": map_name(key)},
        "input": mapped.source.record() | route,
    }
    if mapped.reference.radius_corrected is None:
        del measures[CORRECTED]
    measured = {column: placed.columns[name] for name, column in measures.items()}
    entries = [Entry(where.uns, "map", record, measured, {where.obsm: placed.positions})]
    if columns:
        found: dict[str, Any] = {}
        for column, result in zip(columns, placed.transferred, strict=True):
            found |= column.columns(*result)
        params = {"basis": map_name(key), "obs": [column.source for column in columns]}
        entries.append(
            Entry(labels_key, "labels", {"params": params}, found, keep=True, remedy=labels.REMEDY)
        )
    written = save(query, *entries, copy=copy)
    labels.copy_colors(query if written is None else written, columns)
    info(f"    finished ({perf_counter() - began:.1f} s)")
    return written


def _tell(query: Query, novelty: np.ndarray, lie_off: Callable[[], bool]) -> None:
    """Say what was done to the query, and what is wrong with it."""
    if query.steps:
        notice(f"The query's `{query.matrix}` is prepared as the reference was: {', '.join(query.steps)}.")
    for message in query.warnings:
        warn(message)
    if query.warnings and query.route == "obsm":  # they name the cause
        return
    cause = (
        "its coordinates come from another model than the reference's (such as a PCA, Harmony or scVI run on it "
        "alone), or hold a batch effect. Compute them on both together, or with a model that takes new cells."
        if query.route == "obsm"
        else "the two were normalised differently or need to be integrated."
    )
    if (share := (novelty > 1).mean()) > 0.5:
        if len(novelty) >= _ENOUGH_TO_JUDGE:
            warn(
                f"{share:.0%} of the query's cells are unlike the reference's. Unless they are of new types, {cause}"
            )
    elif not query.warnings and lie_off():  # the novelty does not show it
        warn(
            f"The query's cells as a whole are unlike the reference's. Unless they are of new types, {cause}"
        )
