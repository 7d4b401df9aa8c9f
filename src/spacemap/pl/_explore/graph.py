"""The neighbours of a selection, from the graph and never from a map."""

from collections.abc import Callable
from functools import cache

import numpy as np
from anndata import AnnData
from scipy.sparse import csr_matrix

from spacemap._adata.graph.params import find_graph
from spacemap._adata.results.maps import map_record
from spacemap._adata.results.records import section
from spacemap._adata.results.slots import in_memory
from spacemap._adata.results.truth import Choice, read_truths
from spacemap._core.neighbors.search import search
from spacemap._core.runtime.threads import Workers

_SEARCHED = 14  # the others in a row of scanpy's default graph


def neighbor_finder(
    adata: AnnData, basis: str, neighbors_key: str | None
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from rows to their neighbours' rows, by default in the input of the map ``obsm[basis]``.

    The graph is loaded, or searched, at the first call: the view is to open at once.
    """
    recorded = section(map_record(adata, basis), "input").get("neighbors_key")
    if (
        neighbors_key is None
        and isinstance(recorded, str)
        and recorded != "neighbors"
        and recorded in adata.uns
    ):
        neighbors_key = recorded
    stored, names = find_graph(adata, neighbors_key), adata.obs_names

    @cache
    def graph() -> csr_matrix:
        if stored is not None:
            return csr_matrix(
                in_memory(stored.connectivities if stored.distances is None else stored.distances)
            )
        if not adata.obs_names.equals(names):
            raise ValueError("The cells of `adata` have changed. Call `sm.pl.explore` again.")
        return _search(adata, basis)

    def neighbors(rows: np.ndarray) -> np.ndarray:
        found = graph()[rows].indices  # a stored zero is an edge too: that to an identical cell
        return found[found >= 0]

    return neighbors


def _search(adata: AnnData, basis: str) -> csr_matrix:
    (truth,) = read_truths(adata, [basis], Choice())
    n, k = adata.n_obs, min(_SEARCHED, adata.n_obs - 1)
    with Workers(None) as workers:
        found = search(truth.representation.points, k, seed=0, workers=workers)
    return csr_matrix((np.ones(n * k, bool), found.indices.ravel(), np.arange(n + 1) * k), (n, n))
