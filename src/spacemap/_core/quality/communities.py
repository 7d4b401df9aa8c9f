"""Communities of a neighbour graph, by the Leiden algorithm (Traag, Waltman and van Eck 2019).

igraph has it too, but draws from one generator for the whole process, which cannot be read back. Seeding that
would change the user's own clustering, and two calls could not run side by side.
"""

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.runtime.jit import kernel

_ITERATIONS = 2  # scanpy's advice for `sc.tl.leiden`
_BLOCK = 16_384  # nodes visited in random order. Fewer fit the cache better, and give a lower modularity.


def undirected(neighbors: np.ndarray) -> csr_matrix:
    """The graph of these rows of neighbours: weight 2 if two cells list each other, 1 if one does."""
    n, k = neighbors.shape
    listed = (neighbors != np.arange(n)[:, None]).astype(np.float32)
    directed = csr_matrix((listed.ravel(), neighbors.flatten(), np.arange(n + 1) * k), (n, n))
    directed.sum_duplicates()
    np.minimum(directed.data, 1, out=directed.data)
    return directed + directed.T


def merge(graph: csr_matrix, group: np.ndarray) -> csr_matrix:
    """The graph of groups of nodes. An edge weighs as much as all those that it stands for."""
    n, m = len(group), int(group.max()) + 1
    members = csr_matrix((np.ones(n, np.float32), (group, np.arange(n))), (m, n))
    return members @ csr_matrix((graph.data, group[graph.indices], graph.indptr), (n, m))


def leiden(graph: csr_matrix, resolution: float, rng: np.random.Generator) -> np.ndarray:
    """A community for each node of a symmetric graph, numbered from 0, that makes the modularity high.

    It is quickest if neighbours have near numbers.
    """
    community = np.arange(graph.shape[0], dtype=np.int32)
    if graph.nnz:
        for _ in range(_ITERATIONS):
            community = _improve(graph, community, resolution / graph.data.sum(dtype=np.float64), rng)
    return community


def _improve(graph: csr_matrix, community: np.ndarray, cost: float, rng: np.random.Generator) -> np.ndarray:
    """Move nodes, merge well-connected parts of each community into nodes, and repeat on those."""
    node_of_cell = np.arange(len(community))
    degree = np.asarray(graph.sum(axis=1, dtype=np.float64)).ravel()
    while True:
        edges = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False), graph.data
        order = _shuffled_in_blocks(len(degree), rng)
        _move(*edges, degree, cost, order.copy(), community)
        part = _renumber(_refine(*edges, degree, cost, order, community))
        if part.max() + 1 == len(part):
            return _renumber(community)[node_of_cell]
        of_part = np.empty(part.max() + 1, np.int32)
        of_part[part] = community
        graph, degree = merge(graph, part), np.bincount(part, degree)
        community, node_of_cell = _renumber(of_part), part[node_of_cell]


def _shuffled_in_blocks(n: int, rng: np.random.Generator) -> np.ndarray:
    blocks = [start + rng.permutation(min(_BLOCK, n - start)) for start in range(0, n, _BLOCK)]
    return np.concatenate(blocks).astype(np.int32)


def _renumber(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]


@kernel
def _move(
    starts: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray,
    degree: np.ndarray,
    cost: float,
    queue: np.ndarray,
    community: np.ndarray,
) -> None:
    """Give each node the community where it gains most, and look again at the neighbours that it leaves."""
    n = len(degree)
    total, link = np.zeros(n), np.zeros(n)
    near, waiting = np.empty(n, np.int32), np.ones(n, np.bool_)
    for node in range(n):
        total[community[node]] += degree[node]
    head, count, unused = 0, n, 0
    while count:
        node = queue[head]
        head, count, waiting[node] = (head + 1) % n, count - 1, False
        n_near = 0
        for edge in range(starts[node], starts[node + 1]):
            if others[edge] != node:
                c = community[others[edge]]
                near[n_near] = c
                n_near += link[c] == 0
                link[c] += weights[edge]
        best = own = community[node]
        total[own] -= degree[node]
        most = link[own] - cost * degree[node] * total[own]
        for i in range(n_near):
            c = near[i]
            gain = link[c] - cost * degree[node] * total[c]
            link[c] = 0
            if gain > most + 1e-9:
                best, most = c, gain
        if most < -1e-9:  # it is better off alone
            while total[unused] > 0:
                unused = (unused + 1) % n
            best = np.int32(unused)
        total[best] += degree[node]
        if best != own:
            community[node] = best
            for edge in range(starts[node], starts[node + 1]):
                other = others[edge]
                if not waiting[other] and community[other] != best:
                    queue[(head + count) % n], waiting[other] = other, True
                    count += 1


@kernel
def _refine(
    starts: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray,
    degree: np.ndarray,
    cost: float,
    order: np.ndarray,
    community: np.ndarray,
) -> np.ndarray:
    """Connected parts of the communities: each node that is still alone joins the part where it gains most."""
    n = len(degree)
    part, near = np.empty(n, np.int32), np.empty(n, np.int32)
    total, link = np.zeros(n), np.zeros(n)
    for node in range(n):
        part[node], total[node] = node, degree[node]
    for node in order:
        if total[node] != degree[node]:
            continue
        n_near = 0
        for edge in range(starts[node], starts[node + 1]):
            if others[edge] != node and community[others[edge]] == community[node]:
                p = part[others[edge]]
                near[n_near] = p
                n_near += link[p] == 0
                link[p] += weights[edge]
        best, most = node, 0.0
        for i in range(n_near):
            p = near[i]
            gain = link[p] - cost * degree[node] * total[p]
            link[p] = 0
            if gain > most:
                best, most = p, gain
        total[node] = 0
        total[best] += degree[node]
        part[node] = best
    return part
