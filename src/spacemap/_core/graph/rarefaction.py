"""Intrinsic dimension at a fixed number of cells, so that groups of different sizes can be compared."""

import numpy as np

from spacemap._core.graph.geometry import dimension
from spacemap._core.neighbors.search import search
from spacemap._core.runtime.threads import Workers

_ESTIMATES = 1000  # for each group, over all draws


def rarefied_dimension(
    points: np.ndarray, rows: np.ndarray, size: int, k: int, workers: Workers
) -> np.ndarray:
    """The estimates from ``k`` neighbours within random draws of ``size`` of these ``rows``, pooled over draws.

    More cells bring the neighbours closer, down to where noise fills every direction, and the estimate rises.
    """
    rng = np.random.default_rng(0)
    draws = 1 if size == len(rows) else -(-_ESTIMATES // size)
    samples = (points[np.sort(rng.choice(rows, size, replace=False))] for _ in range(draws))
    return np.concatenate(
        [dimension(search(sample, k, seed=0, workers=workers), workers) for sample in samples]
    )
