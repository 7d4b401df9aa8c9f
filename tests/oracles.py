"""Slow, obvious versions of what the core computes fast."""

import numpy as np
from scipy.spatial import KDTree

from spacemap._core.neighbors.knn import Neighbors


def neighbors_of(x, k):
    """Exact neighbours of distinct points."""
    distances, indices = KDTree(x).query(x, k + 1)
    return Neighbors(indices[:, 1:].astype(np.int32), distances[:, 1:].astype(np.float32))


def dense(neighbors, values):
    """A value for each neighbour, as a square matrix."""
    matrix = np.zeros((len(values),) * 2)
    np.put_along_axis(matrix, neighbors.indices, values, axis=1)
    return matrix


def recall(x, y, k=15):
    """Share of the k nearest neighbours in x that are among the k nearest in y."""
    near, drawn = neighbors_of(x, k).indices, neighbors_of(y, k).indices
    return (near[:, :, None] == drawn[:, None, :]).any(axis=2).mean()


def widths(y, labels):
    """The root mean square radius of each group."""
    labels = np.asarray(labels)
    return {label: np.sqrt(y[labels == label].var(axis=0).sum()) for label in np.unique(labels)}
