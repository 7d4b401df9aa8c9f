"""Scoring maps against the data."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.results.maps import basis_list, read_truth
from spacemap._adata.results.slots import read_basis, read_labels
from spacemap._core import checks
from spacemap._core.quality.scores import SAMPLE, Scorer
from spacemap._core.threads import Workers


def compare(
    adata: AnnData,
    bases: str | Iterable[str] = ("spacemap", "umap"),
    *,
    groupby: str | None = None,
    sample_size: int = SAMPLE,
    use_rep: str | None = None,
    n_pcs: int | None = None,
    neighbors_key: str | None = None,
    metric: str | None = None,
    random_state: checks.Seed = 0,
    rng: checks.Seed = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Score maps for how well they keep neighbours, density and global arrangement.

    Every map is scored against the same representation, on the same sample of cells and of 100,000 pairs.
    The sampled cells' neighbours are exact, and are sought among all cells. The scores say how faithful a map
    is to the representation, not whether the representation is faithful to the biology. :doc:`/scores` gives
    the formulas and their sources.

    Parameters
    ----------
    adata
        Cells with their maps. Nothing is written.
    bases
        Maps in ``obsm``, from any tool, with or without ``X_``. All components of a map count.
    groupby
        A column of labels in ``obs``, which adds the last three scores. Cells with no label are passed over.
    sample_size
        Cells to score. More make the scores steadier and the call slower.
    use_rep, n_pcs, metric
        The representation and its metric: ``"euclidean"``, ``"cosine"`` or ``"correlation"``. By default,
        those that the neighbour graph was built on.
    neighbors_key
        The graph whose record supplies these defaults. Its edges are not used.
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
    ``mixing``
        Of the cells whose 15 neighbours all share their label, the share for which that fails on the map.
        Lower is better.
    ``silhouette``
        Mean silhouette width of the groups on the map.
    ``knn_accuracy``
        How often the commonest label of a cell's 15 neighbours on the map is its own.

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
    maps = {basis: read_basis(adata, basis) for basis in basis_list(bases)}
    labels = None if groupby is None else np.asarray(read_labels(adata, groupby).codes)
    points = read_truth(adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric)
    with workers:
        scorer = Scorer(points, labels, sample_size, seed, workers)
        rows = [scorer.score(positions) for positions in maps.values()]
    return pd.DataFrame(rows, index=pd.Index(list(maps), name="basis"))
