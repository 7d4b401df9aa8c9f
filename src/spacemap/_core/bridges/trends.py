"""How each gene changes between two groups: its mean in five stretches of the way, and the pattern that they make.

Position comes from the same genes, so one blob cut in two has genes that differ between its ends, by any
ordinary test. A change therefore counts only if it exceeds both the error of sampling and what the gene's own
noise could do by moving cells along the way. No p-value is given.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, issparse
from scipy.special import ndtri, stdtrit

PATTERNS = ("rising", "falling", "peak", "dip", "flat")
STRETCHES = np.array([(-np.inf, 0.2), (0.2, 0.5), (0.35, 0.65), (0.5, 0.8), (0.8, np.inf)])
"""The start, three overlapping stretches between, and the end."""
START, MIDDLE, END = 0, 2, 4
MIN_CELLS = 3
"""A stretch with fewer has no mean."""

_CHANCE = 0.05
"""That noise gives a pattern to any of all the genes."""
_PLACING = 2000
"""The most variable genes, which are taken to have made the representation, as in scanpy's recipe."""


@dataclass(frozen=True)
class Means:
    """A row for each stretch and a column for each gene; NaN in a stretch that has too few cells."""

    mean: np.ndarray
    variance: np.ndarray
    n_cells: np.ndarray


@dataclass(frozen=True)
class Trends:
    """An entry for each gene. Its effect is its mean in one stretch less that in another."""

    pattern: np.ndarray
    """Its place in ``PATTERNS``."""
    stretch: np.ndarray
    baseline: np.ndarray

    def effect(self, means: Means) -> np.ndarray:
        """The same difference, in any cells."""
        genes = np.arange(len(self.pattern))
        return np.asarray(means.mean[self.stretch, genes] - means.mean[self.baseline, genes])


def stretch_means(blocks: Iterable[tuple[np.ndarray, Any]]) -> Means:
    """From blocks of cells: their positions, and their values as a dense or sparse matrix."""
    n_cells, sums, squares = np.zeros((len(STRETCHES), 1)), np.zeros(()), np.zeros(())
    for position, values in blocks:
        inside = (position >= STRETCHES[:, :1]) & (position < STRETCHES[:, 1:])
        weights = csr_matrix(inside, dtype=np.float64)
        first, second = weights @ values, weights @ (values.power(2) if issparse(values) else values**2)
        sums = sums + (first.toarray() if issparse(first) else first)
        squares = squares + (second.toarray() if issparse(second) else second)
        n_cells[:, 0] += inside.sum(axis=1)
    n = np.where(n_cells < MIN_CELLS, np.nan, n_cells)
    return Means(sums / n, np.maximum(squares - sums**2 / n, 0) / (n - 1), n_cells[:, 0])


def _sampling_error(means: Means, one: Any, other: Any, chance: float) -> np.ndarray:
    """The difference between two stretches that sampling exceeds with this chance, by Student's t.

    A few cells may all lack a gene and so seem to agree. The smaller stretch therefore gets the larger variance.
    """
    genes = np.arange(means.mean.shape[1])
    (n, m), (v, w) = (
        (means.n_cells[one], means.n_cells[other]),
        (means.variance[one, genes], means.variance[other, genes]),
    )
    few, many = np.minimum(n, m), np.maximum(n, m)
    with np.errstate(divide="ignore"):
        error = np.sqrt(np.maximum(v, w) / few + np.where(n > m, v, w) / many)
    # Rounding leaves a constant gene a difference, and no variance.
    return np.asarray(-stdtrit(few - 1, chance) * error + 1e-6 * np.abs(means.mean[one, genes]))


def _own_doing(means: Means, chance: float) -> np.ndarray:
    """The difference between the ends that a gene's noise could make, through its part in position.

    If genes are independent, their squared correlations with any sum of them add up to one. Each has about its
    share of the variance, and the two ends of a blob lie up to three deviations apart.
    """
    noise = np.nan_to_num(means.variance[[START, END]].mean(axis=0))
    total = max(float(np.sort(noise)[-_PLACING:].sum()), 1e-300)
    return np.asarray(-ndtri(chance) * 3 * noise / np.sqrt(total))


def find_trends(means: Means, unlogged: Means | None, n_dims: int) -> Trends:
    """Each gene's largest change that stands out from noise, or else the change from start to end.

    A mean of logarithms rises with depth in every rare gene. The ``unlogged`` means do not, and must agree.
    Fewer genes than the representation has dimensions, ``n_dims``, cannot have made it.
    """
    genes = np.arange(means.mean.shape[1])
    chance = _CHANCE / 2 / len(genes)
    higher = np.where(means.mean[END] > means.mean[START], END, START)
    options: list[tuple[str, int, Any, int]] = [("rising", END, START, 1), ("falling", END, START, -1)]
    for between in range(START + 1, END):
        options += [("peak", between, higher, 1), ("dip", between, END - higher, -1)]
    found = Trends(*(np.full(len(genes), first) for first in (PATTERNS.index("flat"), END, START)))
    best, own_doing = np.zeros(len(genes)), _own_doing(means, chance) * (len(genes) >= n_dims)
    for pattern, stretch, baseline, sign in options:
        size = sign * (means.mean[stretch] - means.mean[baseline, genes])
        floor = _sampling_error(means, stretch, baseline, chance) + own_doing * (stretch == END)
        wins = (size > floor) & (size > best)
        if unlogged is not None:
            for end in {START, END} - {stretch}:
                plain = sign * (unlogged.mean[stretch] - unlogged.mean[end])
                wins &= plain > _sampling_error(unlogged, stretch, end, _CHANCE / 2)
        best[wins], found.pattern[wins], found.stretch[wins] = size[wins], PATTERNS.index(pattern), stretch
        found.baseline[wins] = np.broadcast_to(baseline, len(genes))[wins]
    return found


def smooth(position: np.ndarray, values: Any, grid: np.ndarray) -> np.ndarray:
    """A Gaussian running mean, with a row for each place of the grid; NaN where hardly a cell is near."""
    weights = np.exp(-0.5 * ((grid[:, None] - position) / 0.08) ** 2)
    totals = weights.sum(axis=1, keepdims=True)
    return np.asarray((weights / np.where(totals < MIN_CELLS / 2, np.nan, totals)) @ values)
