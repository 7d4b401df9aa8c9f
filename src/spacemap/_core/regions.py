"""A coarse picture of the graph: a few hundred connected regions, and the distances between them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from spacemap._core.jit import kernel
from spacemap._core.symmetric import pattern

_MOST = 256
_CELLS_EACH = 10  # at least, on average


@dataclass(frozen=True)
class Regions:
    """Cells grouped around random landmarks, each with the landmark that is the fewest edges away."""

    of_cell: np.ndarray
    sizes: np.ndarray
    links: np.ndarray
    """The summed weight of the edges between each two regions."""
    centres: np.ndarray | None
    """The mean of each region's points, where points are known."""


def partition(graph: csr_matrix, points: np.ndarray | None, rng: np.random.Generator) -> Regions:
    """Grow the regions. Components that no landmark reaches become regions of their own."""
    n = graph.shape[0]
    landmarks = rng.choice(n, min(_MOST, max(n // _CELLS_EACH, min(n, 32))), replace=False)
    ends, columns = pattern(graph)
    of_cell = np.full(n, -1, np.int32)
    count = _grow(ends, columns, landmarks, of_cell, np.empty(n, np.int32))
    if count > 2 * _MOST:  # so many scraps have to share
        scraps = of_cell >= _MOST
        of_cell[scraps] = _MOST + of_cell[scraps] % _MOST
        count = 2 * _MOST
    links = np.zeros((count, count))
    _sum_links(ends, columns, graph.data, of_cell, links)
    sizes = np.bincount(of_cell).astype(np.float64)
    centres = None
    if points is not None:
        members = csr_matrix((np.ones(n, np.float32), of_cell, np.arange(n + 1)), shape=(n, count))
        centres = (members.T @ points) / sizes[:, None]
    return Regions(of_cell, sizes, links, centres)


def path_lengths(regions: Regions) -> np.ndarray:
    """Shortest paths between the regions along the graph; inf between its components.

    A link is as long as the distance between its centres. With no centres, it is the longer the smaller a
    share it has of its regions' edges.
    """
    mass = regions.links.sum(axis=1)
    linked = regions.links > 0
    share = np.where(linked, regions.links, 1) / np.where(linked, np.sqrt(np.outer(mass, mass)), 1)
    if regions.centres is None:
        lengths = 1 - np.log(share)
    else:
        # A stray edge or two must not short-circuit a sheet.
        stray = regions.links < 0.05 * np.median(regions.links[linked]) if linked.any() else linked
        lengths = cdist(regions.centres, regions.centres) * np.where(stray, 10, 1) + 1e-30
    return np.asarray(shortest_path(csr_matrix(lengths * linked), method="D", directed=False))


@kernel
def _grow(
    ends: np.ndarray, columns: np.ndarray, landmarks: np.ndarray, of_cell: np.ndarray, queue: np.ndarray
) -> int:
    count = len(landmarks)
    for region in range(count):
        queue[region] = landmarks[region]
        of_cell[landmarks[region]] = region
    tail, unreached = count, 0
    for head in range(len(queue)):
        if head == tail:
            while of_cell[unreached] >= 0:
                unreached += 1
            queue[tail], of_cell[unreached] = unreached, count
            tail, count = tail + 1, count + 1
        if tail == len(queue):
            break
        i = queue[head]
        for e in range(ends[i], ends[i + 1]):
            j = columns[e]
            if of_cell[j] < 0:
                queue[tail], of_cell[j] = j, of_cell[i]
                tail += 1
    return count


@kernel
def _sum_links(
    ends: np.ndarray, columns: np.ndarray, data: np.ndarray, of_cell: np.ndarray, links: np.ndarray
) -> None:
    for i in range(len(of_cell)):
        for e in range(ends[i], ends[i + 1]):
            links[of_cell[i], of_cell[columns[e]]] += data[e]
