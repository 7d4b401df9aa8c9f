"""Taking a batch effect out of a query's PCs, after Symphony (Kang et al. 2021). The reference does not move."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.preprocessing import normalize

from spacemap._core.rows import some_rows

_MOST_CENTRES, _CELLS_PER_CENTRE, _SOFTNESS = 100, 30, 0.1  # Harmony's
_RIDGE = 20  # cells; a centre with fewer of the batch takes mostly the batch's common shift
_ROUNDS = 5  # a strong shift hides which centre a cell belongs to, until a part of it is gone
_FITTED, _BLOCK = 20_000, 50_000  # cells
_SEVERAL_TYPES = 0.25  # of the reference's variance

Search = Callable[[np.ndarray], np.ndarray]
"""The rows of some points' neighbours in the reference, nearest first."""


class Correction:
    """The soft clusters of a reference, towards which batches are moved."""

    def __init__(self, known: np.ndarray, search: Search) -> None:
        self._known, self._search = known, search
        sample = known[some_rows(len(known), _FITTED)].astype(np.float64)
        self._middle, self._variance = sample.mean(axis=0), sample.var(axis=0).sum()
        directions = normalize(sample - self._middle)
        count = int(np.clip(len(np.unique(sample, axis=0)) // _CELLS_PER_CENTRE, 1, _MOST_CENTRES))
        self._directions = normalize(KMeans(count, n_init=1, random_state=0).fit(directions).cluster_centers_)
        weights = self._memberships(sample)
        self._centres = weights.T @ sample / weights.sum(axis=0)[:, None]

    def __call__(self, points: np.ndarray, is_familiar: np.ndarray, is_varied: bool | None) -> np.ndarray:
        """One batch, corrected. Only its familiar cells are fitted, so a new type is not drawn to an old one.

        ``is_varied`` is whether it holds several of the reference's types, if the genes have shown that.
        """
        if not len(fitted := np.flatnonzero(is_familiar)):
            return points
        rows = fitted[some_rows(len(fitted), _FITTED)]
        found = self._search(sample := points[rows])
        if is_varied is None:
            is_varied = self._known[found].mean(axis=1).var(axis=0).sum() > _SEVERAL_TYPES * self._variance
        if not is_varied:
            return points - self._shift(sample, found)
        moved = points.copy()
        for _ in range(_ROUNDS):
            weights = self._memberships(moved[rows])
            mass = weights.sum(axis=0)[:, None]
            sums = weights.T @ sample - mass * self._centres
            common = sums.sum(axis=0) / len(rows)
            own = (sums - mass * common) / (mass + _RIDGE)
            for part in (slice(start, start + _BLOCK) for start in range(0, len(points), _BLOCK)):
                moved[part] = (
                    points[part] - common - is_familiar[part, None] * (self._memberships(moved[part]) @ own)
                )
        return moved

    def _memberships(self, points: np.ndarray) -> np.ndarray:
        return softmax(2 * normalize(points - self._middle) @ self._directions.T / _SOFTNESS, axis=1)

    def _shift(self, points: np.ndarray, found: np.ndarray) -> np.ndarray:
        """How far the cells lie from their neighbours, beyond what these do from theirs.

        A centre would not do for one type: it mixes several, and would draw the cells towards the others.
        """
        peers = self._known[found[np.arange(len(found)), np.arange(len(found)) % found.shape[1]]]
        theirs = self._known[self._search(peers)[:, 1:]].mean(axis=1)
        return (points - self._known[found].mean(axis=1) - peers + theirs).mean(axis=0)
