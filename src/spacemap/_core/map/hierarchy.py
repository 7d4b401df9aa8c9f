"""A hierarchy of ever coarser graphs, made by merging each node with its closest neighbour."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.graph.symmetric import pattern
from spacemap._core.runtime.jit import kernel
from spacemap._core.runtime.threads import Workers

_SHRINK = 3  # a level aims at this many times fewer nodes
_LARGEST = 2  # a node may hold this many times the mean number of cells
_PROGRESS = 0.9  # a level that keeps more of its nodes is made again, with larger ones allowed
_CHUNK = 4096


@dataclass(frozen=True)
class Level:
    """A graph whose nodes are sets of cells."""

    graph: csr_matrix
    """The summed weights of the edges between two nodes. It has no loops."""
    sizes: np.ndarray
    """The number of cells in each node."""
    volumes: np.ndarray
    """The weight of all edges of a node's cells, those inside it included."""

    def __len__(self) -> int:
        return len(self.sizes)

    def smooth(self, positions: np.ndarray, steps: int, workers: Workers) -> np.ndarray:
        """Positions after each cell has been moved, ``steps`` times, to the weighted mean of its neighbours."""
        positions, edges = np.ascontiguousarray(positions, np.float32), pattern(self.graph)
        for _ in range(steps):
            positions, before = np.empty_like(positions), positions
            workers.run(_smooth, len(self), _CHUNK, *edges, self.graph.data, self.volumes, before, positions)
        return positions


@dataclass(frozen=True)
class Hierarchy:
    """Level 0 is the graph of cells. ``parents[k]`` gives each node of level k its node in level k + 1."""

    levels: list[Level]
    parents: list[np.ndarray]

    @property
    def top(self) -> int:
        """The coarsest level."""
        return len(self.parents)

    def ancestors(self, level: int, above: int) -> np.ndarray:
        """For each node of a level, the node that holds it in a level ``above``."""
        nodes = np.arange(len(self.levels[above]), dtype=np.int32)
        for parents in reversed(self.parents[level:above]):
            nodes = nodes.take(parents)
        return nodes

    def means(self, values: np.ndarray, level: int, above: int) -> np.ndarray:
        """The mean row of each node of a level ``above``, over its cells, from a row for each node of ``level``."""
        sizes, count = self.levels[level].sizes, len(self.levels[above])
        members = csr_matrix(
            (sizes, self.ancestors(level, above), np.arange(len(sizes) + 1)), (len(sizes), count)
        )
        return np.asarray(members.T @ values) / self.levels[above].sizes[:, None]

    def interpolate(self, positions: np.ndarray, level: int, workers: Workers) -> np.ndarray:
        """From the top down to a level. Nodes start at their parent, and each level is smoothed twice."""
        for below in reversed(range(level, self.top)):
            positions = self.levels[below].smooth(positions.take(self.parents[below], axis=0), 2, workers)
        return np.asarray(positions, np.float32)


def coarsen(
    graph: csr_matrix, points: np.ndarray | None, most: int, workers: Workers, *, keep: float = np.inf
) -> Hierarchy:
    """Merge until about ``most`` nodes have edges, and at most as many have none.

    A node with no edge is a whole component. If there are too many, those with similar ``points`` share a node.
    Levels of more than ``keep`` nodes lose their edges once they are passed, except the cells' own. In noisy data
    each has nearly as many as the cells.
    """
    n = graph.shape[0]
    hierarchy = Hierarchy([Level(graph, np.ones(n, np.float32), graph @ np.ones(n, np.float32))], [])

    def add(parents: np.ndarray) -> None:
        last = hierarchy.levels[-1]
        if hierarchy.top and len(last) > keep:
            hierarchy.levels[-1] = replace(last, graph=csr_matrix(last.graph.shape, dtype=np.float32))
        hierarchy.levels.append(_contract(last, parents, workers))
        hierarchy.parents.append(parents)

    while (parents := _match(hierarchy.levels[-1], most, workers)) is not None:
        add(parents)
    alone = np.diff(hierarchy.levels[-1].graph.indptr) == 0
    if alone.sum() > most:
        centres = None if points is None else hierarchy.means(points, 0, hierarchy.top)[alone]
        labels = np.arange(len(alone)) + most
        labels[alone] = np.arange(alone.sum()) % most if centres is None else _k_centres(centres, most)
        add(np.unique(labels, return_inverse=True)[1].astype(np.int32))
    return hierarchy


def _match(level: Level, most: int, workers: Workers) -> np.ndarray | None:
    """Each node's parent, or None if the level is small enough.

    Closeness is an edge's weight over the product of its ends' volumes, which lets small nodes merge first and
    weakly linked groups last.
    """
    linked = np.diff(level.graph.indptr) > 0
    count = int(linked.sum())
    if count <= most / _PROGRESS:
        return None
    closest, closeness = np.empty(len(level), np.int32), np.empty(len(level), np.float32)
    inverse = 1 / np.maximum(level.volumes, np.float32(1e-15))
    workers.run(
        _closest, len(level), _CHUNK, *pattern(level.graph), level.graph.data, inverse, closest, closeness
    )
    order, wanted = np.argsort(-closeness), max(most, count // _SHRINK)
    largest = _LARGEST * float(level.sizes.sum(where=linked, dtype=np.float64)) / wanted
    parents = np.empty(len(level), np.int32)
    while count - _merge(order, closest, level.sizes.copy(), largest, count - wanted, parents) > max(
        wanted, _PROGRESS * count
    ):
        largest *= 2
    return parents


def _contract(level: Level, parents: np.ndarray, workers: Workers) -> Level:
    """The graph of the parents. Each row is summed in room for all its members' edges, and then packed."""
    n, count = len(level), int(parents.max()) + 1
    members = csr_matrix((np.ones(n, bool), parents, np.arange(n + 1)), (n, count)).T.tocsr()
    ends, columns = pattern(level.graph)
    room = np.r_[0, np.bincount(parents, np.diff(ends), count).astype(np.int64).cumsum()]
    loose = np.empty(room[-1], np.int32), np.empty(room[-1], np.float32)
    packed_ends = np.zeros(count + 1, np.int64)
    chunk = -(-count // (4 * workers.count))
    edges = ends, columns, level.graph.data
    workers.run(_sum_rows, count, chunk, *pattern(members), parents, *edges, room, *loose, packed_ends[1:])
    np.cumsum(packed_ends, out=packed_ends)
    packed = np.empty(packed_ends[-1], np.int32), np.empty(packed_ends[-1], np.float32)
    workers.run(_pack_rows, count, chunk, room, *loose, packed_ends, *packed)
    sizes, volumes = (np.bincount(parents, v, count).astype(np.float32) for v in (level.sizes, level.volumes))
    return Level(csr_matrix((packed[1], packed[0], packed_ends), (count, count)), sizes, volumes)


def _k_centres(points: np.ndarray, k: int) -> np.ndarray:
    """Each point's nearest of ``k`` centres, each the point farthest from those before (Gonzalez 1985)."""
    nearest, labels = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    for label in range(k):
        offsets = points - points[nearest.argmax()]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        labels[squares < nearest] = label
        np.minimum(nearest, squares, out=nearest)
    return labels


@kernel
def _closest(
    start: int,
    stop: int,
    ends: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    inverse: np.ndarray,
    closest: np.ndarray,
    closeness: np.ndarray,
) -> None:
    for i in range(start, stop):
        best, most = -1, np.float32(-1)
        for e in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
            value = data[e] * inverse[np.uint32(columns[e])]
            best, most = (columns[e], value) if value > most else (best, most)
        closest[i], closeness[i] = best, most * inverse[i]


@kernel
def _merge(
    order: np.ndarray, closest: np.ndarray, sizes: np.ndarray, largest: float, most: int, parents: np.ndarray
) -> int:
    """Join nodes to their closest, in this order, at ``most`` times; number the sets. Returns the joins made."""
    roots, joins = np.empty_like(parents), 0
    for i in range(len(roots)):
        roots[i] = i
    for i in order:
        if closest[i] < 0 or joins == most:
            break
        a, b = i, closest[i]
        while roots[a] != a:
            a = roots[a]
        while roots[b] != b:
            b = roots[b]
        if a != b and sizes[a] + sizes[b] <= largest:
            a, b = (a, b) if sizes[a] <= sizes[b] else (b, a)
            roots[a], sizes[b], joins = b, sizes[a] + sizes[b], joins + 1
    # By their first members: which member is the root can depend on rounding.
    count, parents[:] = 0, -1
    for i in range(len(roots)):
        a = i
        while roots[a] != a:
            a = roots[a]
        if parents[a] < 0:
            parents[a], count = count, count + 1
        parents[i] = parents[a]
    return joins


@kernel
def _sum_rows(
    start: int,
    stop: int,
    member_ends: np.ndarray,
    members: np.ndarray,
    parents: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    room: np.ndarray,
    new_columns: np.ndarray,
    new_data: np.ndarray,
    lengths: np.ndarray,
) -> None:
    last_row, sums = np.empty(len(lengths), np.int32), np.empty(len(lengths), np.float32)
    for node in range(len(lengths)):
        last_row[node], sums[node] = -1, 0
    for row in range(start, stop):
        tail, last_row[row] = np.uint64(room[row]), row
        for i in members[member_ends[row] : member_ends[row + 1]]:
            for e in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
                j = np.uint32(parents[np.uint32(columns[e])])
                new_columns[tail] = j  # kept only if it is new: a branch here could not be predicted
                tail += np.uint64(last_row[j] != row)
                last_row[j] = row
                sums[j] += data[e]
        for e in range(np.uint64(room[row]), tail):
            j = np.uint32(new_columns[e])
            new_data[e], sums[j] = sums[j], 0
        lengths[row], sums[row] = np.int64(tail) - room[row], 0


@kernel
def _pack_rows(
    start: int,
    stop: int,
    room: np.ndarray,
    loose_columns: np.ndarray,
    loose_data: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
) -> None:
    for row in range(start, stop):
        shift = np.uint64(room[row] - ends[row])
        for e in range(np.uint64(ends[row]), np.uint64(ends[row + 1])):
            columns[e], data[e] = loose_columns[e + shift], loose_data[e + shift]


@kernel
def _smooth(
    start: int,
    stop: int,
    ends: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    volumes: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    for i in range(start, stop):
        for axis in range(before.shape[1]):
            own, pull = before[i, axis], np.float32(0)
            for e in range(np.uint64(ends[i]), np.uint64(ends[i + 1])):
                pull += data[e] * (before[np.uint32(columns[e]), axis] - own)
            after[i, axis] = own + pull / volumes[i] if volumes[i] > 0 else own
