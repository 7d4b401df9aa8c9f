"""Comparing a query's genes with those of the reference's most similar cells.

The reference's average would not do: a query of one type rightly lacks the markers of all the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.expression.axes import agreement
from spacemap._core.expression.form import extremes, row_sums

MATCHES = 5

_EXPECTED = 15  # cells that should show a gene, for its absence from all of them to be no chance
_LIKELY = 3  # the same, once the query is known to be padded
_MOST_SILENT = 0.05  # of the expected genes; donors differ in a few, such as XIST
_STRETCH, _UNRELATED = (
    100,
    0.2,
)  # the fewest genes whose levels are compared, and the correlation that they need
_ROWS = 2048


class Matcher:
    """Finds similar cells by the cosine of root expression, which no normalisation changes."""

    def __init__(self, known: csr_matrix) -> None:
        roots = _roots(known).toarray()
        lengths = np.linalg.norm(roots, axis=1, keepdims=True)
        self._directions = np.ascontiguousarray((roots / np.where(lengths > 0, lengths, 1)).T)

    def __call__(self, new: csr_matrix, count: int = MATCHES) -> np.ndarray:
        """The known rows that are most like each new one, best first."""
        parts = (
            _roots(new[start : start + _ROWS]) @ self._directions for start in range(0, new.shape[0], _ROWS)
        )
        return np.concatenate([_largest(part, min(count, part.shape[1])) for part in parts])


@dataclass(frozen=True)
class MatchedTotal:
    """The factors that give each cell the sum that its matches have, for a reference whose total is not known."""

    matcher: Matcher
    leading: np.ndarray
    """The genes that cells are matched by."""
    genes: np.ndarray
    """Those that are summed."""
    known_sums: np.ndarray

    def __call__(self, linear: csr_matrix) -> np.ndarray:
        """One for each cell."""
        sums = row_sums(linear[:, self.genes])
        wanted = np.median(self.known_sums[self.matcher(linear[:, self.leading])], axis=1)
        return wanted / np.where(sums > 0, sums, np.inf)


def check_genes(
    new: csr_matrix, known: csr_matrix, leading: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which genes were filled in and not measured, and which are out of step with their names.

    None are padded, unless many that the cells should show never vary. ``columns`` is their order in the query.
    """
    silent, out_of_step = np.equal(*extremes(new)), np.zeros(new.shape[1], bool)
    leading = leading[~silent[leading]]
    if new.shape[0] < _EXPECTED or not len(leading):
        return silent & (new.nnz == 0), out_of_step  # else there are few cells, or only copies of one
    matches = Matcher(known[:, leading])(new[:, leading])
    uses = np.bincount(matches.ravel(), minlength=known.shape[0]) / matches.shape[1]
    shown = (known != 0).T
    # A gene counts only if several of the known cells show it: one cell can be the match of many.
    expected = np.minimum(shown @ uses, shown @ (uses > 0).astype(float))
    expected *= min(1, new[:, ~silent].nnz / max((shown @ uses)[~silent].sum(), 1))  # a shallower query
    expected[np.equal(*extremes(known))] = 0
    sure = expected >= _EXPECTED

    # A slip may begin anywhere, so stretches of columns are judged. Two halves of the matches show what can be had.
    levels, roots = np.ravel(_roots(new).sum(axis=0)), _roots(known)
    halves = [uses[start::2] @ roots[start::2] for start in (0, 1)]
    order = np.flatnonzero(~silent)[np.argsort(columns[~silent])]
    for genes in (
        np.array_split(order, np.clip(len(order) // (2 * _STRETCH), 1, 10)) if len(order) >= _STRETCH else ()
    ):
        first, second = (half[genes, None] for half in halves)
        can, does = agreement(first, second)[0], agreement(levels[genes, None], first + second)[0]
        out_of_step[genes] = can > 0.8 and does < _UNRELATED
    return silent & (expected >= _LIKELY) & (silent[sure].sum() > _MOST_SILENT * sure.sum()), out_of_step


def _roots(values: csr_matrix) -> csr_matrix:
    roots = values.sorted_indices()
    roots.data = np.sign(roots.data) * np.sqrt(np.abs(roots.data))
    return roots.astype(np.float32)


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    best = np.argpartition(-scores, count - 1, axis=1)[:, :count]
    return np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1), axis=1), 1)
