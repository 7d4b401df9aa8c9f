"""How far to search, from a sample of points whose true neighbours are found first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from spacemap._core.neighbors.ivf.probe import Batch
from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.threads import Workers

AIM, FLOOR = 0.99, 0.87
"""The recall where it is cheap, and the least. A sample measures it, so a promise of 85 % needs a margin."""

_BUDGET = 700  # points that a query may screen for 14 neighbours, for each doubling of the number of points
_HALVINGS = 6


@dataclass(frozen=True)
class Tuning:
    """The setting for one number of neighbours."""

    cosine: float
    """See ``probe``."""
    reach: np.ndarray
    """The true distance from each point of the sample to its last neighbour."""


def tune(
    batches: Sequence[Batch], centres: np.ndarray, nearest: Neighbors, recall: float | None, workers: Workers
) -> Tuning:
    """The least cosine that finds ``recall`` of the neighbours; by default as many as the budget allows.

    ``batches`` hold the sample, and ``nearest`` has every point's nearest centres.
    """

    def each(function: Callable[..., Any], *args: Any) -> list[Any]:
        results = {}
        workers.run(lambda i, _: results.update({i: function(batches[i], *args)}), len(batches), 1)
        return [results[i] for i in range(len(batches))]

    needed, reach = map(np.concatenate, zip(*each(_needed_cosines, centres, nearest), strict=True))
    low, high = map(float, np.quantile(needed, [recall or FLOOR, recall or AIM], method="higher"))
    sample, k = needed.shape
    budget = sample * _BUDGET * np.log2(len(nearest.indices)) * np.sqrt(max(k / 14, 1))
    cosine = high
    for _ in range(_HALVINGS):
        if low < high:
            low, high = (cosine, high) if sum(each(Batch.work, cosine)) <= budget else (low, cosine)
            cosine = (low + high) / 2
    return Tuning(low, reach)


def _needed_cosines(batch: Batch, centres: np.ndarray, nearest: Neighbors) -> tuple[np.ndarray, np.ndarray]:
    """For each true neighbour, the least cosine with which it is found; and the last one's distance."""
    truth, r = batch.finish(1.0), batch.radii[:, None].astype(np.float64)
    homes, p = nearest.indices[truth.indices, 0], nearest.distances[truth.indices, 0].astype(np.float64)
    d = np.take_along_axis(cdist(batch.queries, centres), homes, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.nan_to_num((d**2 + p**2 - r**2) / (2 * d * p)).clip(0, 1)
    # Any cosine finds those in the nearest lists, and a tie with one of them is as good.
    needed[(homes[:, :, None] == batch.probed[:, None]).any(axis=2) | (truth.distances >= r)] = 0
    return needed, truth.distances[:, -1]
