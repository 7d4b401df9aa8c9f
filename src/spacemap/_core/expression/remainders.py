"""How unlike the reference a query's cells are in their genes.

A type that the reference lacks is invisible in its PCs, which were fitted without it. It shows in each cell's
*remainder*, its genes less the mean of its reference neighbours'. Noise is a cell's own, so what a remainder shares
with those of the cell's neighbours in the query is no noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.extmath import randomized_svd

from spacemap._core.expression.form import moments, row_sums

FEWEST_CELLS = 10

_GENES, _AXES, _NEIGHBORS = 2000, 20, 15
# All are in units of the variance among neighbours in the reference.
_MARGIN, _FACTOR = 0.02, 1.5  # the limit is the margin plus this factor times the query's usual level
_SEVERAL_TYPES = 0.08  # of variation that the query has in common with its reference neighbours
# A query of one type cannot show its usual level. It is allowed that of another sample, or of another study.
_MOST_SAMPLE, _MOST_BATCH = 0.01, 0.6


def variable_genes(new: csr_matrix, known: csr_matrix) -> np.ndarray:
    """Those most dispersed in either. A gene that no new cell shows may not have been measured."""
    (mean, variance), (known_mean, known_variance) = moments(new), moments(known)
    dispersion = np.where(variance > 0, (variance + known_variance) / (mean + known_mean + 0.05), 0)
    return np.sort(np.argsort(-dispersion, kind="stable")[: min(_GENES, np.count_nonzero(dispersion))])


@dataclass(frozen=True)
class Remainders:
    """Of a sample of the query."""

    novelty: np.ndarray
    """Above 1 for a cell that is unlike the reference."""
    is_varied: np.ndarray
    """For each batch, whether it holds several of the reference's types."""
    axes: np.ndarray
    scores: np.ndarray
    """The sample on the ``axes``, which are its own PCs."""

    def of(self, scores: np.ndarray) -> np.ndarray:
        """The novelty of any cells of the query: the median of the sample's most similar ones."""
        nearest = NearestNeighbors(n_neighbors=3).fit(self.scores).kneighbors(scores, return_distance=False)
        return np.median(self.novelty[nearest], axis=1)


def compare(
    new: csr_matrix, known: csr_matrix, found: np.ndarray, batches: np.ndarray, *, has_batch_effect: bool
) -> Remainders:
    """From log expression. ``found`` holds each new cell's neighbours among the known ones."""
    values, (n, k) = new.toarray(), found.shape
    to_known = _means(found, known.shape[0])
    expected = (to_known @ known).toarray()
    shared, noise, alike = np.zeros(n), np.zeros(n), np.empty_like(values)
    # Neighbours share noise in the genes that they were chosen by, so each half of the genes chooses for the other.
    for choosing, measured in (np.s_[::2, 1::2], np.s_[1::2, ::2]):
        around = _around(values[:, choosing] @ _axes(values[:, choosing]))
        alike[:, measured], mean = around @ values[:, measured], expected[:, measured]
        squares = to_known @ row_sums(known[:, measured].power(2))
        noise += (variance := (squares - np.square(mean).sum(axis=1)) * k / max(k - 1, 1))
        shared += np.einsum("ij,ij->i", values[:, measured] - mean, alike[:, measured] - around @ mean)
        # Cells with reference neighbours in common also share those neighbours' noise.
        shared -= variance * row_sums(to_known.multiply(around @ to_known).tocsr())
    around = _around(scores := new @ (axes := _axes(values)))
    unit = np.maximum(around @ noise, 1e-6)
    shared = around @ shared / unit

    most = _MOST_BATCH if has_batch_effect else _MOST_SAMPLE
    limits, is_varied = np.empty(n), np.zeros(batches.max() + 1, bool)
    for batch in np.unique(batches):
        cells = batches == batch
        some = cells if cells.sum() >= FEWEST_CELLS else slice(None)
        common = np.einsum("ij,ij->i", alike[some], expected[some] - expected[some].mean(axis=0))
        is_varied[batch] = common.mean() > _SEVERAL_TYPES * unit[some].mean()
        usual = _usual(shared[some], found[some])
        limits[cells] = _MARGIN + _FACTOR * (usual if is_varied[batch] else min(usual, most))
    return Remainders(shared / limits, is_varied, axes, scores)


def _axes(values: np.ndarray) -> np.ndarray:
    count = min(_AXES, len(values) - 1)
    return randomized_svd(values - values.mean(axis=0), count, n_iter=3, random_state=0)[2].T


def _around(scores: np.ndarray) -> csr_matrix:
    """The matrix that averages over each cell's neighbours."""
    search = NearestNeighbors(n_neighbors=min(_NEIGHBORS, max(2, len(scores) // 8))).fit(scores)
    return _means(search.kneighbors(return_distance=False), len(scores))


def _usual(shared: np.ndarray, found: np.ndarray) -> float:
    """The median over the reference's cells, so that a new type counts little however many cells it has."""
    uses = np.bincount(found.ravel())
    sums = np.bincount(found.ravel(), np.repeat(shared, found.shape[1]))
    return max(float(np.median(sums[uses > 0] / uses[uses > 0])), 0)


def _means(indices: np.ndarray, n: int) -> csr_matrix:
    weights = np.full(indices.size, 1 / indices.shape[1], np.float32)
    return csr_matrix(
        (weights, indices.ravel(), np.arange(len(indices) + 1) * indices.shape[1]), (len(indices), n)
    )
