"""sm.tl.project."""

from collections.abc import Iterable, Mapping
from functools import partial
from time import perf_counter
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from spacemap._adata.log import info, progress
from spacemap._adata.projection import labels
from spacemap._adata.projection.batches import check_correct, corrected, read_batches
from spacemap._adata.projection.cache import placer_for
from spacemap._adata.projection.novelty import gene_novelty
from spacemap._adata.projection.reference import map_key, query_depth, read_reference
from spacemap._adata.projection.report import tell_novelty, tell_preparation, unusable_cells
from spacemap._adata.results.fingerprint import fingerprint
from spacemap._adata.results.maps import map_name
from spacemap._adata.results.save import Entry, check_free, save
from spacemap._adata.results.slots import check_adata, read_basis, slots
from spacemap._core.runtime.threads import Workers
from spacemap._methods.fields import CORRECTED

_UNUSABLE = 2.0  # the novelty of a cell whose values cannot be compared


def project(
    query: AnnData,
    reference: AnnData,
    *,
    obs: str | Iterable[str] | Mapping[str, str] | None = None,
    basis: str = "spacemap",
    use_rep: str | None = None,
    correct: bool | Literal["auto"] = "auto",
    batch_key: str | None = None,
    preparation: Mapping[str, float] | Literal["done"] | None = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    r"""Place new cells on a finished map, label them, and mark those that are unlike anything on it.

    The query's genes are normalised, logged and scaled by the steps that take the reference's own counts to its
    PCs. Each cell then finds its neighbours in the reference, and settles among them under the map's own forces.
    The reference is not changed. See :doc:`/guide/new-cells`, and :doc:`/methods/projection` for the method.

    Every cell lands beside cells of the reference, even a type that the reference lacks: only the novelty shows
    that. It is the larger of two measures, each with a limit of 1. One is the cell's distance to its neighbours,
    against that of the reference's own cells. The other is the part of its genes that those neighbours do not
    explain, and that similar cells of the query share.

    So novelty and confidence depend on the other cells of the query. Places and labels do so only under the batch
    correction, which follows Symphony (Kang et al. 2021).

    Parameters
    ----------
    query
        The new cells. They need the representation that the map was made from. If that is PCs and the query has
        none, or has its own, its genes are matched by name and projected through the reference's loadings; raw
        counts are best, also on a map of PCs that Harmony has corrected. A Dask array is worked through in chunks.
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
    correct
        Move the query's PCs onto the reference's, to take out a batch effect. ``"auto"`` does so if genes are
        projected onto an integrated reference, or if ``batch_key`` is given. It also removes a real difference
        that all cells of a type share, such as a treatment's.
    batch_key
        A column of ``query.obs``. Each of its batches is corrected by itself.
    preparation
        What the reference does not show. ``{"target_sum": 1e4, "base": 2}`` states its arguments to
        ``sc.pp.normalize_total`` and ``sc.pp.log1p``. ``"done"`` takes the query's ``X`` as it is.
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
        Above 1 for cells that are unlike the reference's. A few in a hundred of a known type are, by chance.
    ``obs[name]``, ``uns[f"{name}_colors"]``
        For each column of ``obs``, with the reference's categories and colours.
    ``obs[f"{name}_confidence"]``
        From 0 to 1: the winning share of the vote, or one minus the neighbours' variance over the reference's. It
        is lowered for a novelty above 0.9, is under a half above 1, and 0 from 1.1. It is no probability.
    ``uns["spacemap"]``, ``uns["spacemap_labels"]``
        The basis and the correction (``params``); the coordinates used, how the genes were ``prepared`` and whether
        that was ``verified`` (``input``); the columns that were transferred.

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
    check_correct(correct, batch_key)
    batches = read_batches(query, batch_key)
    measures = {name: where.obs(name) for name in ("radius", CORRECTED, "novelty")}
    columns, labels_key = labels.read_columns(reference, obs, measures.values()), f"{where.name}_labels"
    check_free(query, where.uns, "map", obs=measures.values(), obsm=[where.obsm], copy=copy)
    if columns:
        names = [name for column in columns for name in labels.names_of(column.name)]
        check_free(query, labels_key, "labels", obs=names, remedy=labels.REMEDY, copy=copy)

    began = perf_counter()
    with Workers(n_jobs) as workers, progress("project") as tick:
        info(f"placing {query.n_obs:,} cells on {map_name(key)}")
        mapped = read_reference(reference, key, use_rep, preparation, workers)
        entered = mapped.space.enter(query, mapped.reference.coordinates)
        tell_preparation(entered, is_stated=preparation is not None)
        corrects = bool(entered.is_uncorrected or batch_key) if correct == "auto" else bool(correct)
        placer = placer_for(reference, key, mapped.reference, workers)
        rows, search = entered.rows, partial(placer.neighbors, workers=workers)

        novelty, is_varied = gene_novelty(
            *mapped.space.genes(query, entered),
            lambda some: mapped.cells[search(entered.rows.take(some, workers))],
            batches,
            workers,
            has_batch_effect=corrects,
        ) or (np.zeros(query.n_obs), {})
        unusable = unusable_cells(entered, query.obs_names, workers)
        novelty[unusable] = _UNUSABLE
        if corrects:
            rows = corrected(
                rows, mapped.reference.coordinates, search, batches, novelty <= 1, is_varied, workers
            )
        placed = placer.place(
            rows,
            workers,
            tick,
            log_depth=query_depth(query, mapped),
            annotations=tuple(column.annotation(mapped.cells) for column in columns),
            least_novelty=novelty,
        )
        tell_novelty(
            entered,
            placed.columns["novelty"],
            measures["novelty"],
            lambda: not unusable.any() and placer.lie_off(rows, workers),
            corrected=corrects,
        )

    record = {
        "method": "project",
        "params": {"basis": map_name(key), "correct": corrects, "batch_key": batch_key},
        "input": mapped.source.record() | entered.record(),
        "reference": fingerprint(reference, read_basis(reference, key)),
    }
    if mapped.reference.radius_corrected is None:
        del measures[CORRECTED]
    measured = {column: placed.columns[name] for name, column in measures.items()}
    entries = [Entry(where.uns, "map", record, measured, {where.obsm: mapped.stored(placed.positions)})]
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
