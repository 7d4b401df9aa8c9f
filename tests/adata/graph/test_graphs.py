"""Stored graphs as other tools leave them. Any warning of ours that a test does not expect fails it."""

from contextlib import nullcontext

import anndata as ad
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from stored_graphs import embed, knn, read, share_alike, weights, with_graph

import spacemap as sm
from spacemap import SpaceMAPWarning
from spacemap._adata.graph.provenance import read_representation


def stripped(adata):
    """The graph alone."""
    return ad.AnnData(obs=adata.obs.copy(), obsp=dict(adata.obsp), uns=dict(adata.uns))


def wide_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def repeated(matrix):
    return sparse.csr_matrix(
        (matrix.data.repeat(2), matrix.indices.repeat(2), 2 * matrix.indptr), matrix.shape
    )


SAME_GRAPH = {
    "self as a stored zero": lambda x: knn(x, own=True),
    "float32": lambda x: knn(x).astype(np.float32),
    "ordered by column": lambda x: knn(x).sorted_indices(),
    "csr_array": lambda x: sparse.csr_array(knn(x)),
    "csc": lambda x: knn(x).tocsc(),
    "int64 indices": lambda x: wide_indices(knn(x)),
    "entries twice": lambda x: repeated(knn(x)),
    "dense with zeros for no edge": lambda x: knn(x).toarray(),
    "dense with every pair": lambda x: cdist(x, x),
    "sparse with every pair": lambda x: sparse.csr_matrix(cdist(x, x)),
}


@pytest.mark.parametrize("build", SAME_GRAPH.values(), ids=SAME_GRAPH)
def test_one_graph_in_any_format_gives_one_map(blobs, build):
    expected, _ = embed(blobs.copy())
    blobs.obsp["distances"] = matrix = build(blobs.obsm["X_pca"])
    before = matrix.copy()
    positions, record = embed(blobs)
    np.testing.assert_array_equal(positions, expected)
    assert (record["source"], record["k"]) == ("stored", 14)
    if sparse.issparse(matrix):
        np.testing.assert_array_equal(matrix.indices, before.indices)
        np.testing.assert_array_equal(matrix.data, before.data)


@pytest.mark.parametrize("k", [14, 15], ids=["rapids", "pynndescent"])
def test_k_is_measured(blobs, k):
    blobs.obsp["distances"] = knn(blobs.obsm["X_pca"], k, own=True)
    assert embed(blobs)[1]["k"] == k


def test_the_old_file_in_scanpy_is_recognised(pbmc):
    """Its record has `n_neighbors` as an array, and does not say that 30 of the 50 PCs were used."""
    record = embed(pbmc)[1]
    assert (record["source"], record["use_rep"], record["n_pcs"], record["k"]) == ("stored", "X_pca", 30, 9)
    assert read_representation(pbmc).points.shape == (700, 30)


@pytest.mark.parametrize("recompute", ["auto", False])
@pytest.mark.parametrize("copies", [3, 40])
@pytest.mark.filterwarnings("ignore:.*identical to another cell")
def test_stored_zeros_are_edges(blobs, copies, recompute):
    points = blobs.obsm["X_pca"]
    points[:copies] = points[0]
    adata = with_graph(points)
    neighbors = read(adata, recompute=recompute)[0].neighbors
    assert (neighbors.distances[0] == 0).sum() == min(copies - 1, 14)
    assert embed(adata, recompute=recompute)[1]["source"] == "stored"
    assert np.isfinite(adata.obs.filter(like="spacemap")).all(axis=None)


def test_self_left_among_identical_cells_is_dropped(blobs):
    blobs.obsm["X_pca"][1] = blobs.obsm["X_pca"][0]
    adata = with_graph(blobs.obsm["X_pca"])
    adata.obsp["distances"].indices[0] = 0
    cells, record = read(adata)
    assert (record["source"], record["k"], cells.neighbors.indices[0, 0]) == ("stored", 14, 1)


@pytest.mark.filterwarnings("ignore:.*identical to another cell")
def test_self_missing_from_most_rows_among_identical_cells(blobs):
    points = blobs.obsm["X_pca"]
    points[:200] = points[0]
    adata = with_graph(points)
    adata.obsp["distances"] = sparse.vstack([knn(points, 16)[:200], knn(points, 15, own=True)[200:]])
    record = embed(adata)[1]
    assert (record["source"], record["k"]) == ("stored", 15)


@pytest.mark.parametrize("copies", [2, 40])
@pytest.mark.filterwarnings("ignore:.*identical to another cell")
def test_eliminated_zeros_are_restored_without_a_warning(blobs, copies):
    points = blobs.obsm["X_pca"]
    points[:copies] = points[0]
    adata = with_graph(points)
    adata.obsp["distances"].eliminate_zeros()
    np.testing.assert_allclose(read(adata)[0].neighbors.distances.ravel(), knn(points).data, rtol=1e-5)
    embed(adata)


def test_a_subset_is_searched_again(blobs):
    subset = blobs[::2].copy()
    with pytest.warns(SpaceMAPWarning, match="cells are removed"):
        positions, record = embed(subset)
    assert (record["source"], record["k"]) == ("search", 14)
    np.testing.assert_array_equal(positions, embed(subset, recompute=True)[0])
    with pytest.warns(SpaceMAPWarning, match="used all the same"):
        assert embed(subset, recompute=False)[1]["source"] == "stored"


def test_a_subset_with_no_edge_left(blobs):
    subset = blobs[:4].copy()
    subset.obsp["distances"] = sparse.csr_matrix((4, 4))
    with pytest.warns(SpaceMAPWarning, match="no edges.*cells are removed"):
        assert embed(subset)[1]["k"] == 3


def test_a_subset_of_whole_groups_is_sound(blobs):
    assert embed(blobs[blobs.obs["label"] != "a"].copy())[1]["source"] == "stored"


def test_a_subset_is_searched_in_the_corrected_coordinates(blobs):
    blobs.obsm["X_scVI"] = blobs.obsm["X_pca"]
    blobs.obsm["X_pca"] = np.random.default_rng(1).normal(size=(300, 10))
    for params in ({"use_rep": "X_scVI"}, {}):
        blobs.uns["neighbors"]["params"] = params
        with pytest.warns(SpaceMAPWarning, match=r"searched again in `obsm\['X_scVI'\]`"):
            assert embed(blobs[::2].copy())[1]["use_rep"] == "X_scVI"


def test_a_stale_graph_is_found(blobs):
    old = blobs.obsm["X_pca_old"] = blobs.obsm["X_pca"]
    blobs.obsm["X_pca"] = old + np.random.default_rng(0).normal(0, 0.2, old.shape)
    with pytest.warns(SpaceMAPWarning, match="no longer matches"):
        record = embed(blobs)[1]
    assert (record["source"], record["use_rep"]) == ("search", "X_pca")
    with pytest.warns(SpaceMAPWarning, match="no longer matches.*used all the same"):
        cells, record = read(blobs, recompute=False, n_neighbors=70)
    assert (record["source"], record["k"], cells.points) == ("stored", 14, None)


def test_a_correction_that_only_shifts_a_batch_is_found():
    points = np.random.default_rng(0).normal(size=(300, 5))
    adata = with_graph(points + 50 * (np.arange(300) % 2)[:, None])
    adata.obsm["X_pca"] = points
    with pytest.warns(SpaceMAPWarning, match="searched again"):
        assert embed(adata)[1]["components"] == 1


@pytest.mark.filterwarnings("ignore:Observation names")
@pytest.mark.parametrize("size", [1000, 20])
def test_concatenated_graphs_are_found(size):
    rng = np.random.default_rng(0)
    parts = [with_graph(rng.normal(size=(n, 5))) for n in (1000, size)]
    adata = ad.concat(parts, pairwise=True)
    with pytest.warns(SpaceMAPWarning, match="concatenated"):
        record = embed(adata)[1]
    assert (record["source"], record["components"]) == ("search", 1)


def test_an_approximate_graph_raises_no_alarm():
    """Only every other true neighbour is there, as pynndescent can leave it in pure noise."""
    points = np.random.default_rng(0).normal(size=(800, 50))
    adata, wide = with_graph(points), knn(points, 28)
    adata.obsp["distances"] = sparse.csr_matrix((wide.data[::2], wide.indices[::2], wide.indptr // 2))
    assert read(adata)[1]["source"] == "stored"


@pytest.fixture
def wnn(blobs):
    distances = blobs.obsp["distances"]
    distances.data = np.sqrt(0.5 * (1 - np.exp(-distances.data)))
    blobs.uns["neighbors"]["params"] |= {"n_multineighbors": 200, "use_rep": {"rna": -1, "atac": "X_lsi"}}
    return blobs


def test_wnn_keeps_its_edges_and_says_what_is_missing(wnn):
    cells, _ = read(wnn, connectivities=True)
    assert cells.neighbors is None
    assert abs(cells.edges - wnn.obsp["connectivities"]).max() < 1e-6
    with pytest.warns(SpaceMAPWarning, match="dimension"):
        positions, record = embed(wnn, n_epochs=50)
    assert "cannot be estimated" in record["reason"]
    assert share_alike(positions, wnn.obs["label"]) > 0.95


def test_wnn_with_a_representation(wnn):
    assert embed(wnn, use_rep="X_pca")[1]["source"] == "search"
    record = embed(wnn, use_rep="X_pca", recompute=False)[1]
    assert (record["source"], record["k"]) == ("stored edges", 15)
    with pytest.raises(ValueError, match="several modalities"):
        embed(wnn, recompute=True)


@pytest.mark.parametrize("params", [{"method": np.array(["snn"])}, {"method": b"nn"}, {}])
def test_seurat_similarities_are_never_distances(blobs, params):
    expected = read(blobs, recompute=True, n_neighbors=15)[0].neighbors.distances
    similarities = weights(blobs.obsp.pop("distances")) + sparse.eye(300, format="csr")
    if params.get("method") == b"nn":
        similarities.data[:] = 1
    blobs.obsp = {"distances": similarities}
    blobs.obsm["pca"] = blobs.obsm.pop("X_pca")
    blobs.uns["neighbors"] = {"params": params}
    with pytest.warns(SpaceMAPWarning, match="similarities, not distances"):
        assert embed(blobs)[1]["use_rep"] == "pca"
    cells, record = read(blobs, recompute=False)
    assert record["source"] == "stored edges"
    np.testing.assert_array_equal(cells.neighbors.distances, expected)
    with pytest.warns(SpaceMAPWarning, match="cannot be estimated"):
        cells, record = read(stripped(blobs))
    assert cells.neighbors is None
    assert "similarities, not distances" in record["reason"]


def test_hand_built_keyed_and_old_graphs(blobs):
    expected, _ = embed(blobs.copy())
    matrix, record = blobs.obsp["distances"], blobs.uns.pop("neighbors")
    cases = [
        ({"distances": matrix}, {}, None),
        ({"mine_distances": matrix}, {}, "mine"),
        ({"d": matrix}, {"mine": {**record, "distances_key": "d"}}, "mine"),
        ({}, {"neighbors": {"distances": matrix, "params": {"n_neighbors": np.array([15])}}}, None),
    ]
    for obsp, uns, key in cases:
        blobs.obsp, blobs.uns = obsp, uns
        positions, used = embed(blobs, neighbors_key=key)
        assert (used["source"], used["neighbors_key"]) == ("stored", key or "neighbors")
        np.testing.assert_array_equal(positions, expected)


@pytest.mark.parametrize("params", [{}, {"method": "umap", "metric": None}, {"use_rep": "X_gone"}])
def test_a_graph_of_unknown_origin_is_never_replaced_by_the_pcs(blobs, params):
    blobs.obsm["X_pca"] = np.random.default_rng(1).normal(size=(300, 10))
    blobs.uns["neighbors"]["params"] = params
    cells, record = read(blobs, n_neighbors=70)
    assert (record["source"], record["k"], cells.points) == ("stored", 14, None)


def test_a_graph_alone_gives_a_map(blobs):
    alone = stripped(blobs)
    assert share_alike(embed(alone, n_epochs=50)[0], blobs.obs["label"]) > 0.95
    assert np.isfinite(alone.obs["spacemap_radius"]).all()
    with pytest.raises(ValueError, match="neither `X` nor PCs"):
        embed(alone, recompute=True)


def test_connectivities(blobs):
    stored = blobs.obsp["connectivities"]
    assert read(blobs)[0].edges is None
    assert (read(blobs, connectivities=True)[0].edges != stored).nnz == 0
    del blobs.obsp["distances"]
    assert (read(blobs)[0].edges != stored).nnz == 0
    assert embed(blobs)[1]["source"] == "stored edges"
    with pytest.warns(SpaceMAPWarning, match="cells are removed"):
        assert read(blobs[::2])[1]["source"] == "search"


def test_components_and_lone_cells(blobs):
    keep = sparse.diags(np.arange(300) > 0, dtype=float)
    alone = stripped(blobs)
    alone.obsp["distances"] = (keep @ blobs.obsp["distances"] @ keep).tocsr()
    with pytest.warns(SpaceMAPWarning, match="lost neighbours"):
        positions, record = embed(alone, n_epochs=100)
    assert record["components"] == 4
    assert share_alike(positions[1:], blobs.obs["label"][1:]) > 0.99


@pytest.mark.parametrize(("part", "value"), [("indices", -1), ("data", np.inf), ("data", np.nan)])
def test_missing_entries_are_repaired(blobs, part, value):
    getattr(blobs.obsp["distances"], part)[13] = value
    with pytest.warns(SpaceMAPWarning, match="1 NaN") if np.isnan(value) else nullcontext():
        assert read(blobs, recompute=False)[0].neighbors.indices[0, -1] == -1
        np.testing.assert_array_equal(
            read(blobs)[0].neighbors.indices.ravel(), knn(blobs.obsm["X_pca"]).indices
        )
        assert embed(blobs)[1]["source"] == "stored"


@pytest.mark.parametrize(
    ("part", "value", "match"),
    [("data", -1, "negative"), ("indices", 300, "out of range"), ("indptr", 10**6, "indptr")],
)
def test_damage_is_named(blobs, part, value, match):
    getattr(blobs.obsp["distances"], part)[5] = value
    with pytest.raises(ValueError, match=match):
        embed(blobs, recompute=False)
    with pytest.warns(SpaceMAPWarning, match=match):
        assert embed(blobs)[1]["source"] == "search"


def test_a_graph_of_the_wrong_shape_is_named(blobs):
    blobs.uns["neighbors"]["distances"] = blobs.obsp.pop("distances")[:50, :50]
    with pytest.raises(ValueError, match=r"shape \(50, 50\), but there are 300"):
        embed(blobs, recompute=False)


@pytest.mark.parametrize("claim", ["true", "euclidean", None, lambda a, b: 0.0])
@pytest.mark.parametrize("metric", ["cosine", "correlation", "sqeuclidean"])
def test_squared_metrics_become_lengths_whatever_the_record_says(blobs, metric, claim):
    adata = with_graph(blobs.obsm["X_pca"], metric=metric)
    adata.uns["neighbors"]["params"]["metric"] = metric if claim == "true" else claim
    cells, record = read(adata)
    assert (record["source"], record["metric"]) == ("stored", metric)
    lengths = np.linalg.norm(cells.points[cells.neighbors.indices] - cells.points[:, None], axis=2)
    np.testing.assert_allclose(cells.neighbors.distances, lengths, rtol=1e-3)
    embed(adata)


def test_more_or_fewer_neighbours_than_are_stored(blobs):
    for k, source in ((5, "stored"), (70, "search")):
        cells, record = read(blobs, n_neighbors=k)
        np.testing.assert_array_equal(cells.neighbors.indices.ravel(), knn(blobs.obsm["X_pca"], k).indices)
        assert record["source"] == source
    assert read(blobs, n_neighbors=70, recompute=False)[1]["k"] == 14


def test_options_that_differ_from_the_graph_bring_a_search(blobs):
    assert read(blobs, use_rep="X_pca", metric="l2")[1]["source"] == "stored"
    for options in ({"n_pcs": 5}, {"metric": "cosine"}, {"use_rep": "X"}):
        record = read(blobs, **options)[1]
        assert record["source"] == "search"
        assert options.items() <= record.items()
        with pytest.warns(SpaceMAPWarning, match="no effect"):
            assert read(blobs, recompute=False, **options)[1]["source"] == "stored"


def test_wrong_keys_list_what_is_there(blobs):
    with pytest.raises(ValueError, match=r"no graph 'knn'.*'neighbors'"):
        sm.tl.spacemap(blobs, neighbors_key="knn")
    with pytest.raises(ValueError, match="'auto', True or False"):
        sm.tl.spacemap(blobs, recompute="yes")
    blobs.obsp = {"other": blobs.obsp["distances"]}
    with pytest.raises(ValueError, match=r"no neighbour graph.*'other'"):
        sm.tl.spacemap(blobs, recompute=False)


@pytest.mark.parametrize("tool", ["spacemap", "scalemap", "umap", "geometry", "bridges", "reliability"])
def test_every_tool_honours_neighbors_key(blobs, tool):
    """Any look at the default graph or the PCs, which hold NaN here, would be an error."""
    blobs.obsm["X_map"] = blobs.obsm["X_pca"][:, :2].copy()
    blobs.obsm["X_scVI"] = blobs.obsm["X_pca"].copy()
    sm.pp.neighbors(blobs, use_rep="X_scVI", key_added="good")
    blobs.obsm["X_pca"][:] = np.nan
    args = {"bridges": ["label"], "reliability": ["map"]}.get(tool, [])
    before = {*blobs.obs, *blobs.obsm}
    getattr(sm.tl, tool)(blobs, *args, neighbors_key="good")
    assert {*blobs.obs, *blobs.obsm} > before
    with pytest.raises(ValueError, match="NaN"):
        getattr(sm.tl, tool)(blobs, *args)
