"""Seeded random input gives finite output, or a ValueError if it is beyond use.

To run it with numba's bounds checks on:

NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(mktemp -d) pytest tests/adata/graph/test_properties.py
"""

import anndata as ad
import numpy as np
import pytest
from scipy import sparse
from stored_graphs import embed, weights, with_graph

pytestmark = pytest.mark.filterwarnings("ignore::spacemap.SpaceMAPWarning")

PARTS = ("data", "indices", "indptr")


def pick(rng, *values):
    return values[rng.integers(len(values))]


def options(rng):
    return {
        "flavor": pick(rng, "balanced", "paper"),
        "init_pos": pick(rng, None, None, "spectral", "random"),
        "n_epochs": pick(rng, 1, 8),
    }


def assert_finite_or_refused(adata, **options):
    """Whether a map was made. A refusal must be one of ours, not an accident deep in a library."""
    try:
        embed(adata, **options)
    except ValueError as error:
        assert type(error) is ValueError
        assert str(error).endswith(".") and str(error)[0] in "`ABCDEFGHIJKLMNOPQRSTUVWXYZ", error
        assert "X_spacemap" not in adata.obsm
        return False
    assert np.isfinite(adata.obs.filter(like="spacemap").to_numpy(float)).all()
    return True


@pytest.mark.parametrize("seed", range(100))
def test_any_matrix(seed):
    rng = np.random.default_rng(seed)
    n, d = pick(rng, 3, 4, 5, 16, 17, 65, 257), pick(rng, 1, 2, 3, 20, 70)
    x = rng.normal(size=(n, d)) * pick(rng, 1, rng.lognormal(0, 3, (n, 1)), rng.random(d) < 0.5)
    x = x[rng.integers(pick(rng, 2, n // 2, n), size=n)] if rng.random() < 0.5 else x
    dtype = pick(rng, "f2", "f4", "f8", "f8", "i1", "u8", "?")
    if dtype in ("f4", "f8"):
        x = (x + pick(rng, 0, 0, 1e4)) * pick(rng, 1e-12, 1e-6, 1, 1e6, 1e12)
    else:
        x = np.abs(3 * x).clip(0, 100).round()
    x = x.astype(dtype)
    adata = ad.AnnData(sparse.csr_matrix(x) if dtype != "f2" and rng.random() < 0.2 else x)
    metric = pick(rng, "euclidean", "euclidean", "cosine", "correlation", "manhattan")
    mapped = assert_finite_or_refused(adata, metric=metric, **options(rng))
    if metric == "euclidean" and n >= 4 and np.ptp(x.astype(float), axis=0).max() > 1e-10:
        assert mapped or np.abs(x.astype(float)).max() > 1e13


@pytest.mark.parametrize("seed", range(100))
def test_any_graph(seed):
    rng = np.random.default_rng(seed)
    n = pick(rng, 4, 9, 40, 130)
    adata = with_graph(rng.normal(size=(n, 4)), min(n - 1, pick(rng, 1, 2, 14)))
    graph = adata.obsp["distances"]
    if rng.random() < 0.3:
        adata.obsp["connectivities"] = graph = weights(graph)
        adata.uns["neighbors"]["params"][pick(rng, "bbknn", "n_multineighbors")] = 1
    elif rng.random() < 0.3:
        adata.obsp["distances"] = graph = graph.tocsc()
    before = graph.copy()
    for _ in range(rng.integers(0, 3)):
        hit = rng.random(len(graph.data)) < pick(rng, 0.02, 0.3, 1)
        damage = pick(rng, "values", "values", "scale", "indices", "indices", "rows")
        if damage == "values":
            graph.data[hit] = pick(rng, 0, 0, 1, -1e-9, -1, np.nan, np.inf, 1e-40, 1e25, 1e300)
        elif damage == "scale":
            graph.data[hit] = graph.data[hit].clip(max=1e200) * pick(rng, 1e-20, 1e-6, 1e6)
        elif damage == "indices":
            graph.indices[hit] = pick(rng, -1, -7, 0, n, rng.integers(n, size=hit.sum()))
        else:
            graph.indptr[1:-1] = pick(rng, np.sort, np.sort, np.asarray)(rng.integers(graph.nnz, size=n - 1))
    if rng.random() < 0.4:
        del adata.obsm["X_pca"]
    if rng.random() < 0.3:
        del adata.uns["neighbors"]
    recompute = pick(rng, "auto", False)
    intact = all(np.array_equal(getattr(graph, part), getattr(before, part)) for part in PARTS)
    # The record says how to build the graph again, and the coordinates are there.
    replaceable = "neighbors" in adata.uns and "X_pca" in adata.obsm and "connectivities" not in adata.obsp
    chosen = options(rng)
    lacks_dimension = chosen["flavor"] == "paper" and "connectivities" in adata.obsp
    mapped = assert_finite_or_refused(adata, recompute=recompute, **chosen)
    assert mapped or lacks_dimension or not (intact or (replaceable and recompute == "auto"))
