"""Bridges between groups of cells."""

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata import log
from spacemap._adata.bridges import BridgeSlots, describe, read_counts, read_doublet_scores
from spacemap._adata.graph.read import read_cells
from spacemap._adata.results.slots import listing, read_labels
from spacemap._adata.results.write import check_writable, write
from spacemap._core import checks
from spacemap._core.bridges.doublets import Evidence
from spacemap._core.bridges.find import find_links
from spacemap._core.bridges.groups import MIN_GROUP
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.report import warn
from spacemap._core.threads import Workers


def bridges(
    adata: AnnData,
    groupby: str,
    *,
    counts: str | None = None,
    batch_key: str | None = None,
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
    """Find the sparse chains of cells that join groups, name their cells, and check them for doublets.

    Such chains may be cells in transition (ScaleMAP paper, section 4.3). The search uses the neighbour graph
    and the representation, never a map. For each pair of groups with edges between them, cells are counted
    along a path from one core to the other, and the pair gets a ``kind``:

    ``"bridge"``
        Density falls to half that of the lower core or less, yet an unbroken chain of at least 10 cells
        crosses the valley, far more than the tails of the two cores explain (Poisson, p < 0.001).
    ``"continuum"``
        The groups touch with no such dip; or they merge along a wide border, where density stays above a
        fifth of the lower core's.
    ``"doublets"``
        There are cells in the valley, but a third or more look like doublets of the two groups.

    A bridge proves neither a direction nor a lineage: ambient RNA, dying cells and convergent states make
    chains too. Nor does a missing bridge disprove one, since a quick transition leaves few cells.

    Parameters
    ----------
    adata
        Cells with a representation, such as PCs. With several batches it should be an integrated one.
    groupby
        The column of ``obs`` with cell types or clusters. A cell with no label, or in a group of fewer than
        five cells, can lie on a bridge but is part of no core.
    counts
        A layer of raw counts, or ``"X"``. Each chain's positions and library sizes are then compared with
        those of simulated doublets of its two groups.
    batch_key
        The column of ``obs`` that names the samples, to count how many contribute to each link.
    doublet_key
        The column of ``obs`` with doublet scores from 0 to 1. By default that of Scrublet, scDblFinder or
        DoubletFinder, if there is one. It decides only when there are no ``counts``, because detectors also
        give high scores to true intermediates.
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
        A row for each link: ``source``, ``target`` (in the order of the categories), ``kind``, ``name``,
        ``n_cells``, ``n_edges``, ``dip`` (1 - valley / lower peak), ``gap`` (the emptiest stretch, as a share
        of the path), ``p_value``, ``doublet_check`` (``"counts"``, ``"score only"`` or ``"not made"``) and
        its evidence; with ``batch_key``, ``n_batches`` and ``top_batch_share``. :doc:`/bridges` explains each.
    ``uns["spacemap_bridges"]["rejected"]``
        The pairs that have edges but no link, each with its ``reason``.
    ``obs["spacemap_bridge"]``
        The ``name`` of each cell's bridge; missing off a bridge.
    ``obs["spacemap_bridge_position"]``
        From 0 at the bridge's ``source`` end to 1 at its ``target`` end.
    ``obs["spacemap_bridge_doublets"]``
        The ``name`` of the link, for cells in a chain of kind ``"doublets"``.

    Examples
    --------
    >>> import spacemap as sm
    >>> adata = sm.datasets.bridge()
    >>> sm.tl.bridges(adata, "group")
    >>> adata.uns["spacemap_bridges"]["table"][["source", "target", "kind", "doublet_check"]]
       source target    kind doublet_check
    0  narrow   wide  bridge      not made
    """
    check_writable(adata, copy=copy)
    slots, seed, workers = BridgeSlots(key_added), checks.seed(random_state, rng), Workers(n_jobs)
    labels = _large_groups(read_labels(adata, groupby), groupby)
    batches = None if batch_key is None else read_labels(adata, batch_key)
    doublet_key, scores = read_doublet_scores(adata, doublet_key)
    evidence = Evidence(None if counts is None else read_counts(adata, counts), scores, seed)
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
        links = find_links(cells.points, cells.neighbors, np.asarray(labels.codes), evidence, workers)
    groups = [str(name) for name in labels.categories]
    record, bridge, position, doublets = describe(adata, links, groups, cells.neighbors, batches)
    record["params"] = {
        "groupby": groupby,
        "counts": counts,
        "batch_key": batch_key,
        "doublet_key": doublet_key,
        "random_state": seed,
    }
    record["neighbors"] = used
    log.info(f"bridges: {len(bridge.categories)} of {len(record['table'])} links, in `uns[{slots.uns!r}]`")
    return write(
        adata,
        obs={slots.bridge: bridge, slots.position: position, slots.doublets: doublets},
        uns={slots.uns: record, f"{slots.bridge}_colors": None, f"{slots.doublets}_colors": None},
        copy=copy,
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
