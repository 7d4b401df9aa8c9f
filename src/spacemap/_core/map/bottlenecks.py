"""The links at which a graph of regions is only one region wide, as it is along a sparse chain of cells."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, depth_first_order, minimum_spanning_tree


def bottlenecks(
    links: np.ndarray, walk: np.ndarray, mass: np.ndarray, share: float, neck: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each region's partner across such a link, and the link's load; 0 if it has none.

    The candidates are the strongest links that span the graph, each of which cuts its tree in two. The load is
    the root of the lighter side's mass. It is halved for a link that has only ``share`` of an end's links
    (``walk``), and if only ``neck`` of all links across the cut meet at one end; below that it soon vanishes.
    """
    m = len(mass)
    weakness = csr_matrix(np.triu(np.maximum(walk, walk.T)), dtype=np.float64)
    weakness.data = 1 / weakness.data
    forest = minimum_spanning_tree(weakness).tocoo()
    count, component = connected_components(forest, directed=False)
    roots = np.unique(component, return_index=True)[1]
    ends = np.r_[forest.row, roots], np.r_[forest.col, np.full(count, m)]
    order, parents = depth_first_order(csr_matrix((np.ones(m), ends), (m + 1, m + 1)), m, directed=False)

    # In the order of a depth-first search, each node is followed by the rest of its subtree.
    order, sizes = order[1:], np.ones(m + 1, np.intp)
    for node in order[::-1]:
        sizes[parents[node]] += sizes[node]
    places = np.argsort(order)
    child = np.flatnonzero(parents[:m] < m)
    parent, first, last = parents[child], places[child], places[child] + sizes[child]
    by_row = np.pad(links[np.ix_(order, order)], ((0, 0), (1, 0))).cumsum(axis=1, dtype=np.float64)
    by_block = np.pad(by_row, ((1, 0), (0, 0))).cumsum(axis=0)

    def within(sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return sums[rows, last] - sums[rows, first]

    cut = by_block[last, m] - by_block[first, m] - within(by_block, last) + within(by_block, first)
    through = np.maximum(by_row[first, m] - within(by_row, first), within(by_row, places[parent]))
    strength = np.maximum(walk[child, parent], walk[parent, child]).astype(np.float64)
    clarity = 1 / (1 + (share / strength) ** 4) / (1 + (neck * cut / np.maximum(through, 1e-30)) ** 4)

    before = np.r_[0, mass[order].cumsum(dtype=np.float64)]
    side = before[last] - before[first]
    partners, loads = np.arange(m, dtype=np.int32), np.zeros(m, np.float32)
    partners[child] = parent
    loads[child] = (
        clarity * np.minimum(side, np.bincount(component, mass)[component[child]] - side).clip(0) ** 0.5
    )
    return partners, loads
