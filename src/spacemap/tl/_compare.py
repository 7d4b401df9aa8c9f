"""Scoring maps against the data."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.results.maps import basis_list
from spacemap._adata.results.slots import basis_keys, read_basis, read_labels
from spacemap._adata.results.truth import (
    Choice,
    read_corrected,
    read_edges,
    read_stored_neighbors,
    read_truths,
)
from spacemap._core import checks
from spacemap._core.quality.readability import Readability
from spacemap._core.quality.scores import SAMPLE, Scorer
from spacemap._core.runtime.threads import Workers


def compare(
    adata: AnnData,
    bases: str | Iterable[str] = ("spacemap", "umap"),
    *,
    groupby: str | None = None,
    readability: bool = True,
    sample_size: int = SAMPLE,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: str | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Score maps for how well they keep neighbours, density and global arrangement, and for how they read.

    Each map is scored against the input that it was made from, on the same sample of cells and of 100,000 pairs.
    The sampled cells' neighbours are exact, and are sought among all cells. The scores say how faithful a map
    is to the representation, not whether the representation is faithful to the biology. :doc:`/methods/scores`
    explains them, and gives the formulas and their sources.

    Parameters
    ----------
    adata
        Cells with their maps. Nothing is written.
    bases
        Maps in ``obsm``, from any tool, with or without ``X_``. All components of a map count, except in the
        scores of readability, which take the two that a figure shows.
    groupby
        A column of labels in ``obs``, which adds ``mixing``, ``silhouette`` and ``knn_accuracy``. Cells with no
        label are passed over.
    readability
        False leaves out the six scores from ``split`` on. They cluster all cells, which in an atlas takes longer
        than the other scores together.
    sample_size
        Cells to score. More make the scores steadier and the call slower.
    use_rep, n_pcs, metric
        The representation and its metric: ``"euclidean"``, ``"cosine"`` or ``"correlation"``. By default,
        those that the map records, and for another tool's map those of the neighbour graph. Maps of different
        inputs get a warning; ``use_rep`` scores them all against one.
    neighbors_key
        A graph whose record supplies these defaults for every map.
    random_state, rng
        The seed of the sample, under either of scanpy's names.
    n_jobs
        Threads; all CPUs by default. The scores do not depend on it.

    Returns
    -------
    A row for each map and a column for each score. Higher is better, and 1 is perfect, except where it says
    otherwise. A score that is undefined, such as the silhouette of one group, is NaN.

    ``recall15``, ``recall100``
        Share of a cell's 15 or 100 nearest neighbours that are also its nearest on the map.
    ``density``
        Signed R² between the log RMS distance to 15 neighbours in the data and on the map.
    ``spearman``
        Rank correlation of the distances of random pairs.
    ``lost``
        Percentage of cells that keep none of their 100 neighbours. Lower is better.
    ``trustworthiness``, ``continuity``
        How near in the data a cell's 15 neighbours on the map are, by rank; and the reverse.
    ``stress``
        Normalised squared error of distances, at the map's best scale. Lower is better.
    ``triplet_accuracy``
        How often the nearer of two random cells is also the nearer on the map.
    ``demap``
        Rank correlation of distances on the map with shortest paths through the data.
    ``density_corrected``
        ``density`` against ``obs["spacemap_radius_corrected"]``, which has the effect of sequencing depth taken
        out. It is there if that column, or one of the maps' own, was measured in the input that is scored against.
    ``mixing``
        Of the cells whose 15 neighbours all share their label, the share for which that fails on the map.
        Lower is better.
    ``silhouette``
        Mean silhouette width of the groups on the map.
    ``knn_accuracy``
        How often the commonest label of a cell's 15 neighbours on the map is its own.
    ``split``
        Percentage of cells in a piece drawn apart from the rest of its community. A community is a Leiden
        cluster of the data's neighbour graph. Lower is better, here and in the next four.
    ``cut``
        Percentage of pairs of neighbours with an empty gap between them.
    ``grain``
        Percentage of cells in a clump or a hole.
    ``stray``
        Percentage of cells drawn alone.
    ``touch``
        Percentage of cells drawn against a community that the graph does not link to theirs.
    ``visible``
        Share of its cells that a small or dense community shows in a figure, where dots hide each other.

    Examples
    --------
    >>> import spacemap as sm
    >>> roll = sm.datasets.swiss_roll(2000)
    >>> roll.obsm["end_on"] = roll.X[:, [0, 2]]
    >>> scores = sm.tl.compare(roll, ["truth", "end_on"])
    >>> scores["recall15"].round(1).to_dict()
    {'truth': 1.0, 'end_on': 0.2}
    """
    sample_size = checks.integer("sample_size", sample_size, 10)
    seed, workers = checks.seed(random_state, rng), Workers(n_jobs)
    readability = checks.flag("readability", readability)
    keys = basis_keys(adata, basis_list(bases))
    maps = {key: read_basis(adata, key) for key in keys.values()}
    labels = None if groupby is None else np.asarray(read_labels(adata, groupby).codes)
    choice = Choice(use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    rows: dict[str, dict[str, float]] = {}
    with workers:
        for truth, group in read_truths(adata, maps, choice).items():
            corrected = read_corrected(adata, truth, [*group, *maps])
            scorer = Scorer(truth.representation.points, labels, corrected, sample_size, seed, workers)
            rows |= {key: scorer.score(maps[key]) for key in group}
            if readability:
                neighbors = read_edges(adata, truth, workers)
                if neighbors is None:
                    neighbors = scorer.neighbors(read_stored_neighbors(adata, neighbors_key, workers), seed)
                reader = Readability(neighbors, seed, workers)
                rows |= {key: rows[key] | reader.score(maps[key]) for key in group}
    return pd.DataFrame([rows[key] for key in keys.values()], index=pd.Index(list(keys), name="basis"))
