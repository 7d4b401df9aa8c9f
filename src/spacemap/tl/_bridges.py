"""Bridges between groups of cells."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata import log
from spacemap._adata.bridges.evidence import read_doublet_scores, read_library_sizes
from spacemap._adata.bridges.table import BridgeSlots, describe
from spacemap._adata.counts import read_counts
from spacemap._adata.graph.read import read_cells
from spacemap._adata.results.save import Entry, check_free, save
from spacemap._adata.results.slots import listing, read_labels
from spacemap._core import checks
from spacemap._core.bridges.cores import MIN_GROUP
from spacemap._core.bridges.find import Search, find_links
from spacemap._core.bridges.suspects import Evidence, score_limit
from spacemap._core.bridges.verdict import LINKED
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.report import warn
from spacemap._core.runtime.threads import Workers

_OVERLAP = 0.15
"""Twenty real sets have at most 0.07, and one of 33 noisy genes has 0.25."""


def bridges(
    adata: AnnData,
    groupby: str,
    *,
    counts: str | None = None,
    depth: str | None = "auto",
    batch_key: str | None = None,
    doublet_rate: float | None = None,
    doublet_key: str | None = None,
    neighbors_key: str | None = None,
    recompute: bool | str = "auto",
    use_rep: str | None = None,
    n_pcs: int | None = None,
    metric: Metric | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find which groups are linked by real cells, and which only by doublets or shallow cells.

    A sparse chain between two groups may be cells in transition (ScaleMAP paper, section 4.3). The search uses
    the neighbour graph and the representation, never a map. The burden of proof lies on the link: each cell
    between the two cores is judged by its depth, and only ordinary cells count. They must outnumber what the
    lanes' doublets (``2 N p_a p_b rate``), shallow cells and the cores' tails could supply, at a Poisson
    p-value below 0.01 (0.001 for a bridge) after Bonferroni's correction for the number of pairs. A pair's ``kind`` is:

    ``"bridge"``
        Density falls to half that of the lower core or less, yet an unbroken chain of ordinary cells crosses
        the valley.
    ``"continuum"``
        The cores touch, with no such dip or along a wide border.
    ``"doublets"``, ``"shallow"``
        Most cells between the cores are doublets, or poorly sequenced. This is no link.
    ``"unresolved"``
        A chain or a wide border joins the groups, but artefacts could supply as many cells, and nothing shows
        that they did.

    A bridge proves neither a direction nor a lineage: convergent states and unlabelled types make chains too,
    and without a depth so do shallow cells. Nor does a missing bridge disprove one, since a quick transition
    leaves few cells.

    Parameters
    ----------
    adata
        Cells with a representation, such as PCs. With several batches it should be an integrated one.
    groupby
        The column of ``obs`` with cell types or clusters. A cell with no label, or in a group of fewer than
        five cells, can lie on a bridge but is part of no core.
    counts
        A layer of raw counts, or ``"X"``; in a MuData, such as ``"rna:counts"``. Simulated doublets are then
        placed by their genes, and not by their depth alone.
    depth
        The column of ``obs`` with library sizes. ``"auto"`` looks for one as :func:`spacemap.tl.spacemap`
        does. With None, depth is known only from ``counts``.
    batch_key
        The column of ``obs`` that names the lanes or samples. Doublets form only within one, and the table
        counts how many contribute to each link.
    doublet_rate
        The share of droplets that hold two cells. Raising it asks more cells of a link. By default 0.008 for
        each 1,000 cells of a batch, from 0.05 to 0.1; without a depth it has no lower limit. Give 0 for plates
        and cytometry, and the known rate for overloaded lanes.
    doublet_key
        The column of ``obs`` with doublet scores or flags. By default that of Scrublet, scDblFinder or
        DoubletFinder, if there is one. A column that you name always counts. One that is merely found counts only
        without ``counts``, because detectors also give high scores to true intermediates.
    neighbors_key, recompute, use_rep, n_pcs, metric
        Which graph and representation to use, as in :func:`spacemap.tl.spacemap`. Paths are Euclidean in the
        representation (in its unit rows, under cosine and correlation).
    random_state, rng
        The seed of the simulated doublets and of any neighbour search, under either of scanpy's names.
    n_jobs
        Threads; by default, all. The result does not depend on it.
    key_added
        Takes the place of ``spacemap`` in the names below.
    copy
        Return a copy instead of writing to ``adata``.

    Returns
    -------
    ``None``, or the copy, with:

    ``uns["spacemap_bridges"]["table"]``
        A row for each pair that has a kind: ``source``, ``target`` (in the order of the categories), ``kind``,
        ``why`` (the reason in plain words), ``name``, ``n_cells``, ``n_seen`` and ``n_expected`` (ordinary cells),
        ``p_value``, ``p_adjusted``, ``dip`` (1 - valley / lower peak), ``n_doublets``, ``n_shallow`` and more.
        :doc:`/methods/bridges` explains each.
    ``uns["spacemap_bridges"]["rejected"]``
        The pairs that have edges but no kind, each with its ``reason`` and ``why``.
    ``obs["spacemap_bridge"]``
        The ``name`` of each cell's bridge; missing in the cores, and for doublets and shallow cells.
    ``obs["spacemap_bridge_position"]``
        From 0 at the bridge's ``source`` end to 1 at its ``target`` end.
    ``obs["spacemap_bridge_doublets"]``
        For each cell that is judged a doublet of two groups, the ``name`` of that pair.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.bridge()
    >>> sm.tl.bridges(adata, "group")
    >>> adata.uns["spacemap_bridges"]["table"][["source", "target", "kind", "doublet_check"]]
       source target    kind doublet_check
    0  narrow   wide  bridge      not made
    """
    slots, seed, workers = BridgeSlots(key_added), checks.seed(random_state, rng), Workers(n_jobs)
    check_free(adata, slots.uns, "bridges", obs=[slots.bridge, slots.position, slots.doublets], copy=copy)
    rate = None if doublet_rate is None else checks.number("doublet_rate", doublet_rate, 0, 1)
    labels = _large_groups(read_labels(adata, groupby), groupby)
    batches = None if batch_key is None else read_labels(adata, batch_key)
    is_believed = doublet_key is not None or counts is None
    doublet_key, scores = read_doublet_scores(adata, doublet_key, use_rep)
    raw = None if counts is None else read_counts(adata, counts, use_rep)
    # A MuData's modality is named by `use_rep`, and so is known before any work.
    sizes = read_library_sizes(adata, depth, raw, use_rep if isinstance(use_rep, str) else None)
    evidence = Evidence(
        size=None if sizes is None else sizes.log.astype(np.float64),
        counts=raw,
        scores=scores,
        score_limit=score_limit(scores) if scores is not None and is_believed else None,
        lanes=None if batches is None else np.asarray(batches.codes),
        rate=rate,
        seed=seed,
    )
    with workers:
        cells, used = read_cells(
            adata,
            neighbors_key=neighbors_key,
            recompute=recompute,
            use_rep=use_rep,
            n_pcs=n_pcs,
            metric=metric,
            seed=seed,
            workers=workers,
        )
        if cells.points is None or cells.neighbors is None:
            raise ValueError(
                "Bridges are traced in a representation, and a graph alone has none. Name one with `use_rep`; "
                f"`adata.obsm` holds {listing(adata.obsm)}."
            )
        groups = [str(name) for name in labels.categories]
        search = find_links(
            cells.points, cells.neighbors, np.asarray(labels.codes), groups, evidence, workers
        )
    record, columns = describe(
        search, labels, batches, cells.points, evidence.size, cells.neighbors, adata.obs_names, slots
    )
    record["params"] = {
        "groupby": groupby,
        "counts": counts,
        "depth": depth,
        "batch_key": batch_key,
        "doublet_rate": rate,
        "doublet_key": doublet_key,
        "random_state": seed,
    }
    record |= {"neighbors": used, "depth": None if sizes is None else sizes.record()}
    record["doublet_score_limit"] = evidence.score_limit
    _warn_of_doubts(search, record, evidence)
    kinds = ", ".join(
        f"{n} {kind}" for kind, n in record["table"]["kind"].value_counts(sort=False).items() if n
    )
    by = "no depth, so doublets and shallow cells cannot be seen" if sizes is None else f"depth from {sizes}"
    log.info(f"bridges: {kinds or 'no link'}, in `uns[{slots.uns!r}]`; {by}")
    return save(adata, Entry(slots.uns, "bridges", record, obs=columns), copy=copy)


def _warn_of_doubts(search: Search, record: dict[str, Any], evidence: Evidence) -> None:
    params, table = record["params"], record["table"]
    if record["neighbors"]["source"] == "stored edges":
        warn(
            "The stored graph has edges or weights of its own, as after BBKNN or WNN, and links are traced without "
            f"them, in {record['neighbors']['use_rep']!r}. A correction that only the graph holds is lost. Name an "
            "integrated representation with `use_rep`, and pass `recompute=True`."
        )
    if search.overlap > _OVERLAP:
        warn(
            f"The groups of `adata.obs[{params['groupby']!r}]` overlap: {search.overlap:.0%} of their cells' "
            "neighbours lie in neither their own group nor its three closest. Noise then links unrelated types, so "
            "the links say little about transitions. Merge the groups into coarser ones."
        )
    if evidence.scores is not None and evidence.score_limit is None:
        doubted = table["kind"].isin(LINKED) & (table["doublet_score"] > score_limit(evidence.scores))
        if doubted.any():
            warn(
                f"`adata.obs[{params['doublet_key']!r}]` marks most cells of {listing(table['name'][doubted])} as "
                "doublets, but their counts are those of single cells. Detectors mistake true intermediates, so "
                f"the links stand. To believe the detector, pass `doublet_key={params['doublet_key']!r}`."
            )


def _large_groups(labels: pd.Categorical, groupby: str) -> pd.Categorical:
    """The labels, without the groups that are too small to have a core."""
    sizes = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.categories))
    small = labels.categories[sizes < MIN_GROUP]
    if len(sizes) - len(small) < 2:
        raise ValueError(
            f"A bridge needs two groups of at least {MIN_GROUP} cells, and `adata.obs[{groupby!r}]` has "
            f"{len(sizes) - len(small)}. Name a column of cell types or clusters."
        )
    if len(small):
        warn(f"Groups of fewer than {MIN_GROUP} cells are treated as unlabelled: {listing(small)}.")
    return labels.set_categories(labels.categories[sizes >= MIN_GROUP])
