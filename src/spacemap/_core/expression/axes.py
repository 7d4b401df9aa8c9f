"""Whether a query's coordinates lie in the reference's space, judged from the coordinates alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spacemap._core.neighbors.brute_force import exact
from spacemap._core.rows import Rows, dense
from spacemap._core.runtime.threads import Workers

LEAST_CELLS = 20
"""A smaller query is not judged as a whole."""

_WIDEST = 512  # columns whose products are summed
# For cells that are a part of what the axes were fitted to, n times a squared mean or correlation is about 1.
_CENTRED, _UNCORRELATED = 1e-4, 2e-2
_NEIGHBORS, _MIRRORS = 5, 4
# Proper queries of real cells reach 0.2 and 1.2; those with axes of their own mostly pass one of these limits.
_NO_BETTER, _FARTHER = 0.3, 1.4
# A fair sample of at least _MANY cells fits no better with one of the _LEADING axes flipped (by _CERTAIN standard
# errors), and has their variance within a factor of _SPREAD.
_MANY, _LEADING, _CERTAIN, _SPREAD = 100, 5, 4, 3


@dataclass(frozen=True)
class Moments:
    """Of all the cells of a matrix."""

    n: int
    mean: np.ndarray
    square: np.ndarray
    products: np.ndarray
    """The mean products of the leading columns."""

    @classmethod
    def of(cls, rows: Rows, workers: Workers) -> "Moments":
        """In one pass."""
        return cls(len(rows), *(total / len(rows) for total in rows.total(_sums, workers)))

    def centred(self, others: int) -> float:
        """The share of the columns whose mean is nearer to zero than chance allows for a part of a larger set.

        ``others`` is the number of further cells that such a set would have.
        """
        variance = self.square - self.mean**2
        varies = variance > 1e-9 * self.square
        limit = _CENTRED * min(1, others / self.n)
        return (
            float(np.mean(self.n * self.mean[varies] ** 2 < limit * variance[varies])) if varies.any() else 0
        )

    def orthogonal(self, others: int) -> bool:
        """Whether the columns are at right angles beyond chance, as in a PCA or an LSI of just these cells."""
        square = np.diag(self.products)
        pairs = np.triu(np.outer(square, square) > 0, 1)
        if pairs.sum() < 10 or not self.products[pairs].any():  # too few to tell, or an indicator matrix
            return False
        cosines = self.products[pairs] ** 2 / np.outer(square, square)[pairs]
        return bool(np.mean(self.n * cosines < _UNCORRELATED * min(1, others / self.n)) >= 0.9)

    def fitted_alone(self, others: int) -> bool:
        """Whether the axes were fitted to these cells and to no others."""
        if self.n < LEAST_CELLS or len(self.mean) < 2:
            return False
        return self.centred(others) >= 0.9 or self.orthogonal(others)


def share_cells(new: np.ndarray, known: np.ndarray) -> bool:
    """Whether some cell is in both, which proves that they have one space."""
    new_keys, known_keys = (
        x[:, 0].astype(np.float32) + 1j * x[:, -1].astype(np.float32) for x in (new, known)
    )
    return bool(np.isin(new_keys[new_keys != 0], known_keys).any())


def agreement(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The correlation of each column of ``a`` with the same of ``b``."""
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    return (a * b).sum(axis=0) / np.maximum(np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0)), 1e-300)


def lie_off(new: np.ndarray, known: np.ndarray, workers: Workers) -> bool:
    """Whether these cells fit among the known ones little better than they would with other axes.

    In noisy PCs every cell is about as far from its neighbours as any other point is, so a distance alone says
    little. The yardstick is the same cell mirrored along random axes. The cell's nearest known cell, treated
    alike, shows what a cell that belongs there scores.
    """
    if min(len(new), len(known)) < LEAST_CELLS:
        return False
    rng, centre = np.random.default_rng(0), known.mean(axis=0)

    def reach(points: np.ndarray) -> np.ndarray:
        return exact(known, points, _NEIGHBORS, workers=workers).distances.mean(axis=1)

    def mirrored(points: np.ndarray) -> np.ndarray:
        signs = rng.choice(np.array([-1, 1], np.float32), (_MIRRORS, *points.shape))
        return np.array([reach(centre + (points - centre) * each) for each in signs])

    found = exact(known, new, _NEIGHBORS, workers=workers)
    peers, far = found.indices[:, 0].astype(np.intp), found.distances.mean(axis=1)
    usual = reach(peers)  # rows of `known`, which are not their own neighbours
    mirrors = mirrored(new)
    no_better, by_chance = (mirrors < far).mean(), (mirrored(known[peers]) < usual).mean()
    if no_better > _NO_BETTER + by_chance:
        return True
    if _centred_alone(new, known):
        signs = 1 - 2 * np.eye(known.shape[1], dtype=np.float32)[np.argsort(-known.var(axis=0))[:_LEADING]]
        gains = np.array([far - reach(centre + (new - centre) * each) for each in signs])
        is_flipped = gains.mean(axis=1) > _CERTAIN * gains.std(axis=1) / np.sqrt(len(new))
        if is_flipped.any() or not 1 / _SPREAD < _leading_variance(new, known) < _SPREAD:
            return True
    is_far = np.median(far - _FARTHER * usual) > 0
    return bool(is_far and np.median(far - usual) > 0.25 * np.median(mirrors.mean(axis=0) - usual))


def _centred_alone(new: np.ndarray, known: np.ndarray) -> bool:
    """Whether enough cells share the known ones' mean on every axis. They should then be a fair sample of them."""
    if len(new) < _MANY or new.shape[1] < _LEADING:
        return False
    errors = len(new) * (new.mean(axis=0) - known.mean(axis=0)) ** 2 / np.maximum(new.var(axis=0), 1e-30)
    return bool(errors.mean() < 3 and errors.max() < 15)


def _leading_variance(new: np.ndarray, known: np.ndarray) -> float:
    """On the known cells' widest axes, over theirs."""
    leading = np.argsort(-known.var(axis=0))[:_LEADING]
    return float(np.median(new.var(axis=0)[leading] / np.maximum(known.var(axis=0)[leading], 1e-30)))


def _sums(block: Any, first: int) -> tuple[np.ndarray, ...]:
    x = dense(block).astype(np.float64)
    with np.errstate(all="ignore"):  # values that are not finite are named when the cells are placed
        return x.sum(axis=0), np.square(x).sum(axis=0), x[:, :_WIDEST].T @ x[:, :_WIDEST]
