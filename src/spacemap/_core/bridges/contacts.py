"""Which groups touch in the neighbour graph, and how firmly."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import maximum_flow

from spacemap._core.neighbors.knn import Neighbors

_WIDE_EDGES, _WIDE_MUTUAL = 0.6, 0.1
"""A wide border has one of these shares of a full border's edges: in all, or as mutual pairs."""


@dataclass(frozen=True)
class Contact:
    """The graph's edges between two groups."""

    pair: list[int]
    n_edges: int
    cells: np.ndarray
    """The cells at either end of these edges."""
    mutual: np.ndarray
    """A row for each two cells, one of either group, that are each other's neighbours.

    An outlier must find its neighbours somewhere, however far off, but they do not return its edges.
    """
    full: float
    """The edges of a full border. A flat blob of n cells has about sqrt(n) along one side, with k edges each."""

    @property
    def is_wide(self) -> bool:
        """Whether the groups meet along a border, and not at a point."""
        return self.n_edges >= _WIDE_EDGES * self.full or len(self.mutual) >= _WIDE_MUTUAL * self.full


def is_returned(neighbors: Neighbors, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Whether each of some edges is in the graph the other way round too."""
    returned = np.zeros(len(starts), bool)
    for column in neighbors.indices.T:
        returned |= column[stops] == starts
    return returned


def _slices(keys: np.ndarray, n_keys: int) -> list[slice]:
    """Where each key from 0 up lies in a sorted array."""
    bounds = np.searchsorted(keys, np.arange(n_keys + 1)).tolist()
    return list(map(slice, bounds, bounds[1:]))


def find_contacts(neighbors: Neighbors, owner: np.ndarray) -> list[Contact]:
    """Every pair of groups with an edge between them. ``owner`` is each cell's group, or -1."""
    sizes, own, other = np.bincount(owner[owner >= 0]), owner[:, None], owner[neighbors.indices]
    rows, columns = np.nonzero((other != own) & (other >= 0) & (own >= 0) & (neighbors.indices >= 0))
    ends = np.column_stack([rows, neighbors.indices[rows, columns]])
    sides = owner[ends].astype(np.int64)
    keys = sides.min(axis=1) * len(sizes) + sides.max(axis=1)
    keys, which, n_edges = np.unique(keys, return_inverse=True, return_counts=True)
    pairs = np.column_stack(np.divmod(keys, len(sizes)))
    touching, cells = np.divmod(np.unique(which[:, None] * len(owner) + ends), len(owner))
    mutual = np.flatnonzero(is_returned(neighbors, *ends.T) & (sides[:, 0] < sides[:, 1]))
    mutual = mutual[np.argsort(which[mutual], kind="stable")]
    return list(
        map(
            Contact,
            pairs.tolist(),
            n_edges.tolist(),
            [cells[part] for part in _slices(touching, len(keys))],
            [ends[mutual[part]] for part in _slices(which[mutual], len(keys))],
            (neighbors.k * np.sqrt(sizes[pairs].min(axis=1))).tolist(),
        )
    )


def count_paths(neighbors: Neighbors, first: np.ndarray, between: np.ndarray, last: np.ndarray) -> int:
    """The paths that lead from the ``first`` cells through those ``between`` to the ``last``, sharing no edge.

    It is also the fewest edges whose removal would cut the way.
    """
    node = np.full(len(neighbors.indices) + 1, -1, np.int32)  # the last is for a neighbour that is missing
    node[first], node[last], node[between] = 0, 1, 2 + np.arange(len(between))
    cells = np.concatenate([first, between, last])
    starts, stops = np.repeat(node[cells], neighbors.k), node[neighbors.indices[cells]].ravel()
    kept = (stops >= 0) & (np.maximum(starts, stops) >= 2)
    edges = csr_matrix((np.ones(kept.sum(), np.int32), (starts[kept], stops[kept])), (len(between) + 2,) * 2)
    return int(maximum_flow(edges + edges.T, 0, 1).flow_value)


def overlap(neighbors: Neighbors, labels: np.ndarray) -> float:
    """The share of a group's edges that go to neither itself nor its three closest groups, on average.

    A lineage gives a group a parent and a daughter or two. Noise gives it a little of every group.
    """
    n_groups, reached = int(labels.max()) + 1, labels[neighbors.indices]
    known = (labels[:, None] >= 0) & (reached >= 0) & (neighbors.indices >= 0)
    keys = (labels[:, None].astype(np.int64) * n_groups + reached)[known]
    edges = np.bincount(keys, minlength=n_groups**2).reshape(n_groups, n_groups)
    totals = np.maximum(edges.sum(axis=1), 1)
    np.fill_diagonal(edges, 0)
    return float(np.mean(np.sort(edges, axis=1)[:, :-3].sum(axis=1) / totals))
