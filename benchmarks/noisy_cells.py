"""Any number of cells that are as noisy as real ones, grown from a small data set.

Copies of real cells with jitter form clumps, in which neighbours are easy to find. Here k-means cuts the real
cells into small clusters, and new cells come from a Gaussian fitted to each. They are simulated: they keep the
types and the noise of the real PCs, and no structure finer than a cluster.
"""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

CELLS_PER_CLUSTER = 200
RIDGE = 0.05  # of the least variance of a column: a small cluster does not span every direction


class Mixture:
    """Gaussians fitted to small clusters of ``points``; each carries its cluster's commonest label."""

    def __init__(self, points: np.ndarray, labels: pd.Categorical) -> None:
        points = np.asarray(points, np.float64)
        count = max(len(points) // CELLS_PER_CLUSTER, 1)
        cluster = KMeans(count, n_init=1, random_state=0).fit(points).labels_
        ridge = RIDGE * points.var(axis=0).min() * np.eye(points.shape[1])
        members = [np.flatnonzero(cluster == c) for c in np.unique(cluster)]
        self._shares = np.array([len(rows) for rows in members]) / len(points)
        self._means = np.array([points[rows].mean(axis=0) for rows in members], np.float32)
        covariances = [np.cov(points[rows], rowvar=False, ddof=0) + ridge for rows in members]
        self._factors = np.linalg.cholesky(covariances).astype(np.float32)
        self._labels = pd.Categorical(
            [labels[rows].value_counts().idxmax() for rows in members], labels.categories
        )

    def draw(self, n: int, seed: int = 0) -> tuple[np.ndarray, pd.Categorical]:
        """float32 coordinates and labels, in random order. Each seed gives other cells."""
        rng = np.random.default_rng(seed)
        component = rng.choice(len(self._shares), n, p=self._shares)
        points = rng.standard_normal((n, self._means.shape[1]), np.float32)
        for c, (mean, factor) in enumerate(zip(self._means, self._factors, strict=True)):
            rows = np.flatnonzero(component == c)
            points[rows] = points[rows] @ factor.T + mean
        return points, self._labels[component]


def fit(path: Path) -> Mixture:
    """The mixture for a file's ``obsm["X_pca"]`` and ``obs["label"]``."""
    source = ad.read_h5ad(path)
    return Mixture(source.obsm["X_pca"], pd.Categorical(source.obs["label"]))


def noisy_cells(path: Path, n: int, seed: int = 0) -> ad.AnnData:
    """``n`` cells grown from a file, with ``obsm["X_pca"]`` and ``obs["label"]``."""
    points, labels = fit(path).draw(n, seed)
    return ad.AnnData(obs=pd.DataFrame({"label": labels}, np.arange(n).astype(str)), obsm={"X_pca": points})
