"""Which groups touch in the neighbour graph, and how firmly."""

from dataclasses import dataclass

import numpy as np

from spacemap._core.bridges.cores import Cores, evenly, split_by
from spacemap._core.neighbors.knn import Neighbors


@dataclass(frozen=True)
class Contact:
    """The graph's edges between two groups."""

    source: int
    target: int
    n_edges: int
    cells: np.ndarray
    """The cells at either end of these edges."""
    mutual: np.ndarray
    """A row for each two cells, one of either group, that are each other's neighbours.

    An outlier must find its neighbours somewhere, however far off, but they do not return its edges.
    """
    in_cores: np.ndarray
    """For each of these rows, whether both cells lie in their cores."""
    within_reach: float
    """The pairs of mutual neighbours that the cells of the smaller group have in all."""

    @property
    def pair(self) -> list[int]:
        """The two groups, as an index."""
        return [self.source, self.target]


def _is_returned(neighbors: Neighbors, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    returned = np.zeros(len(starts), bool)
    for column in neighbors.indices.T:
        returned |= column[stops] == starts
    return returned


def mutual_neighbours(neighbors: Neighbors, cells: np.ndarray) -> np.ndarray:
    """The neighbours that return an edge of these cells, once for each such edge."""
    rows, columns = np.nonzero(neighbors.indices[cells] >= 0)
    stops = neighbors.indices[cells[rows], columns]
    return stops[_is_returned(neighbors, cells[rows], stops)]


def find_contacts(neighbors: Neighbors, cores: Cores) -> list[Contact]:
    """Every pair of groups with an edge between them."""
    n_groups, own, other = len(cores.members), cores.owner[:, None], cores.owner[neighbors.indices]
    rows, columns = np.nonzero((other != own) & (other >= 0) & (own >= 0) & (neighbors.indices >= 0))
    ends = np.column_stack([rows, neighbors.indices[rows, columns]])
    sides = cores.owner[ends].astype(np.int64)
    mutual = _is_returned(neighbors, *ends.T) & (sides[:, 0] < sides[:, 1])
    totals = [
        len(mutual_neighbours(neighbors, evenly(cells, 2000))) * max(len(cells) / 2000, 1)
        for cells in cores.members
    ]
    pairs, which = np.unique(sides.min(axis=1) * n_groups + sides.max(axis=1), return_inverse=True)
    contacts = []
    for pair, edges in zip(pairs.tolist(), split_by(which, len(pairs)), strict=True):
        a, b = divmod(pair, n_groups)
        both = ends[edges[mutual[edges]]]
        in_cores, within_reach = np.asarray(cores.in_core(both).all(axis=1)), min(totals[a], totals[b])
        contacts.append(Contact(a, b, len(edges), np.unique(ends[edges]), both, in_cores, within_reach))
    return contacts
