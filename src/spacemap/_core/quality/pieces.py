"""Cells that a map draws apart from those that the neighbour graph ties them to."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from spacemap._core.quality.communities import leiden, undirected
from spacemap._core.runtime.threads import Workers

GRAPH_NEIGHBORS = 14
"""Other cells in a row of the data's graph: scanpy's default of 15 counts the cell itself."""
RESOLUTIONS = (0.7, 1.0, 1.5)
"""No one clustering is the right one, so three are consulted."""
LINK = 1 / 20
"""Edges for each cell of the smaller of two sets of cells, from which the graph is said to link them."""

_SMALLEST_PIECE = 5  # fewer cells are strays, which nobody takes for a group
_TIED = (
    0.1  # of an island's edges. Islands that hold a whole annotated type had up to 0.07, and most had none.
)


def find_communities(graph: csr_matrix, seed: int, workers: Workers) -> np.ndarray:
    """A row of labels for each resolution."""
    found = np.empty((len(RESOLUTIONS), graph.shape[0]), np.int32)
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    rows = graph[order]
    banded = csr_matrix(
        (rows.data, np.argsort(order).astype(np.int32)[rows.indices], rows.indptr), graph.shape
    )

    def task(level: int, _: int) -> None:
        found[level, order] = leiden(banded, RESOLUTIONS[level], np.random.default_rng([seed, level]))

    workers.run(task, len(RESOLUTIONS), 1)
    return found


def find_pieces(drawn: np.ndarray, community: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's piece, and whether that is detached: large enough to see, yet not its community's largest.

    A piece is a set of cells of one community that are joined by their neighbours on the map, ``drawn``.
    """
    n = len(drawn)
    inside = community[drawn] == community[:, None]
    starts = np.concatenate([[0], np.cumsum(inside.sum(axis=1))])
    joined = csr_matrix((np.ones(starts[-1]), drawn[inside], starts), (n, n))
    n_pieces, piece = connected_components(joined, connection="weak")
    sizes, home = np.bincount(piece), np.empty(n_pieces, np.intp)
    home[piece] = community
    by_size = np.lexsort((sizes, home))
    is_main = np.zeros(n_pieces, bool)
    is_main[by_size[np.append(np.diff(home[by_size]) > 0, True)]] = True
    return piece, (~is_main & (sizes >= _SMALLEST_PIECE))[piece]


def find_detached(neighbors: np.ndarray, drawn: np.ndarray, seed: int, workers: Workers) -> np.ndarray:
    """Cells in an island or a piece that the graph does not support."""
    return _torn_from_community(neighbors, drawn, seed, workers) | _tied_to_larger_islands(neighbors, drawn)


def _torn_from_community(neighbors: np.ndarray, drawn: np.ndarray, seed: int, workers: Workers) -> np.ndarray:
    """Cells that at most resolutions lie in a detached piece, which the graph links to the rest of its community.

    Modularity merges a rare type into a large community over a single edge. Its island is right, and is not marked.
    """
    votes = np.zeros(len(neighbors), np.int8)
    for community in find_communities(undirected(neighbors), seed, workers):
        piece, detached = find_pieces(drawn, community)
        cells, sizes = np.flatnonzero(detached), np.bincount(piece)
        around = neighbors[cells]
        leaves = (piece[around] != piece[cells, None]) & (community[around] == community[cells, None])
        # The cells of a very small group have to fill their rows with others.
        leaves &= np.arange(around.shape[1]) < sizes[piece[cells], None] - 1
        ties = np.bincount(piece[cells], leaves.sum(axis=1), len(sizes))
        votes += (ties >= LINK * sizes)[piece]
    return 2 * votes > len(RESOLUTIONS)


def _tied_to_larger_islands(neighbors: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Cells of an island with many edges both to and from larger ones, even if it holds whole communities.

    Islands are joined by mutual neighbours on the map, so that a stray between two does not make them one.
    """
    mutual = undirected(drawn) > 1
    island = connected_components(mutual, directed=False)[1]
    sizes = np.bincount(island)
    rank = np.argsort(np.argsort(sizes, kind="stable")).astype(np.int32)[island]
    step = rank[neighbors] - rank[:, None]
    leaving = np.bincount(island, (step > 0).sum(axis=1))
    arriving = np.bincount(island[neighbors[step < 0]], minlength=len(sizes))
    tied = np.minimum(leaving, arriving) >= _TIED * neighbors.shape[1] * sizes
    return (tied & (sizes >= _SMALLEST_PIECE))[island]
