import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import spacemap as sm
from spacemap import SpaceMAPWarning


def cells(points, **obs):
    names = [f"c{i}" for i in range(points.shape[0])]
    return ad.AnnData(obs=pd.DataFrame(obs, names), obsm={"X_pca": points})


def groups(n, seed, widths=(1, 1, 1)):
    label = np.arange(n) % len(widths)
    noise = np.random.default_rng(seed).normal(size=(n, 6)) * np.take(widths, label)[:, None]
    return cells((noise + 12 * np.eye(6)[label]).astype(np.float32), label=label)


def placed(query, reference, **options):
    done = sm.tl.project(query, reference, copy=True, **options)
    return np.column_stack([done.obsm["X_spacemap"], done.obs[["spacemap_radius", "spacemap_novelty"]]])


def accuracy(query, reference, key):
    votes = KNeighborsClassifier(15).fit(reference.obsm[key], reference.obs["label"])
    return votes.score(query.obsm[key], query.obs["label"])


@pytest.fixture
def reference():
    sm.tl.spacemap(adata := groups(600, 0))
    return adata


@pytest.fixture
def query():
    return groups(150, 1)


@pytest.fixture
def expressed():
    """A reference and a query from 120 genes. Only the reference has PCs; the query's true ones come third."""
    rng = np.random.default_rng(0)
    label = np.arange(500) % 3
    x = np.log1p(rng.poisson(rng.gamma(1, 3, (3, 120))[label])).astype(np.float32)
    both = ad.AnnData(csr_matrix(x), obs=pd.DataFrame({"label": label}, np.arange(500).astype(str)))
    both.var_names = [f"g{i}" for i in range(120)]
    reference, query = both[:400].copy(), both[400:].copy()
    reference.var["highly_variable"] = np.arange(120) < 100
    sc.pp.pca(reference, n_comps=10)
    sm.tl.spacemap(reference)
    return reference, query, (x[400:] - x[:400].mean(axis=0)) @ reference.varm["PCs"]


TOOLS = {
    "balanced": ("spacemap", {}),
    "paper": ("spacemap", {"flavor": "paper"}),
    "cosine": ("spacemap", {"metric": "cosine"}),
    "manhattan": ("spacemap", {"metric": "manhattan"}),
    "three axes": ("spacemap", {"n_components": 3, "n_pcs": 20}),
    "scalemap": ("scalemap", {}),
    "pacmap": ("scalemap", {"flavor": "pacmap"}),
    "umap": ("umap", {}),
    "cpm": ("cpm", {}),
}


@pytest.mark.parametrize(("tool", "options"), TOOLS.values(), ids=TOOLS)
def test_held_out_cells_land_among_their_type(pbmc, tool, options):
    held, labels = np.arange(700) % 5 == 0, pbmc.obs["bulk_labels"].to_numpy()
    query, reference = (cells(pbmc.obsm["X_pca"][rows], label=labels[rows]) for rows in (held, ~held))
    getattr(sm.tl, tool)(reference, **options)
    sm.tl.project(query, reference, basis=tool)
    share = 0.75 if tool == "cpm" else 0.9  # CPM gives up neighbours for its own cells too
    assert accuracy(query, reference, f"X_{tool}") > share * accuracy(query, reference, "X_pca")


def test_scanpys_umap(pbmc):
    pbmc.obs["label"] = pbmc.obs["bulk_labels"]
    pbmc.uns["umap"] = {"params": {"a": 0.583, "b": 1.334}}
    query, reference = pbmc[:140].copy(), pbmc[140:].copy()
    sm.tl.project(query, reference, basis="umap")
    misses = np.linalg.norm(query.obsm["X_umap"] - pbmc.obsm["X_umap"][:140], axis=1)
    assert 0 < np.median(misses) < 0.1 * pbmc.obsm["X_umap"].std()


def test_a_cell_between_two_groups_is_not_left_in_the_gap(reference):
    middle = np.random.default_rng(0).normal([6, 6, 0, 0, 0, 0], 0.3, (50, 6))
    tree = KDTree(reference.obsm["X_spacemap"])
    gaps = tree.query(placed(cells(middle), reference)[:, :2])[0]
    assert gaps.max() < np.linalg.norm(tree.data[0::3].mean(axis=0) - tree.data[1::3].mean(axis=0)) / 4


def test_many_cells_fill_a_group_instead_of_piling_on_its_cells(reference):
    new = placed(groups(6000, 1), reference)[:, :2]
    old = reference.obsm["X_spacemap"]
    apart = [np.median(KDTree(y).query(y, 2)[0][:, 1]) for y in (new, old)]
    assert apart[0] > 0.5 * apart[1] / 10**0.5  # ten times as many cells in the same area
    assert np.linalg.norm(new[::3].std(axis=0)) == pytest.approx(
        np.linalg.norm(old[::3].std(axis=0)), rel=0.25
    )


def test_radius_is_on_the_footing_of_the_reference():
    reference, query = groups(1500, 0, (0.5, 1, 2)), groups(150, 1, (0.5, 1, 2))
    both = ad.concat([query, reference], index_unique="-")
    sm.tl.geometry(both)
    sm.tl.spacemap(reference)
    ratio = placed(query, reference)[:, 2] / both.obs["spacemap_radius"][:150]
    assert np.median(ratio) == pytest.approx(1.01, abs=0.03)
    assert np.log(ratio).std() < 0.08


def test_novelty_finds_a_type_beside_a_dense_one_that_distance_takes_for_a_sparse_one():
    reference, query = groups(900, 0, (0.3, 1, 2)), groups(600, 1, (0.3, 1, 2))
    new = np.arange(600) % 12 == 0
    query.obsm["X_pca"][new, 5] += 3
    sm.tl.spacemap(reference)
    novelty = placed(query, reference)[:, 3]
    plain = KDTree(reference.obsm["X_pca"]).query(query.obsm["X_pca"], 15)[0].mean(axis=1)
    assert roc_auc_score(new, novelty) > 0.95 > 0.8 > roc_auc_score(new, plain)
    assert (novelty[~new] > 1).mean() < 0.03


@pytest.mark.parametrize("n", [600, 9000], ids=["exact search", "index"])
def test_a_cell_does_not_depend_on_the_others(n):
    reference, query = groups(n, 0), groups(700, 1)
    sm.tl.spacemap(reference, n_epochs=40)
    whole = placed(query, reference)
    for rows in ([5], np.random.default_rng(0).permutation(700)[:333]):
        np.testing.assert_array_equal(placed(query[rows], reference, n_jobs=1), whole[rows])
    np.testing.assert_array_equal(
        placed(cells(da.from_array(query.obsm["X_pca"], (90, 4))), reference), whole
    )


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_file_is_enough_and_the_reference_is_not_changed(reference, query, tmp_path, suffix):
    getattr(reference, f"write_{suffix}")(path := tmp_path / f"reference.{suffix}")
    sm.tl.project(query, reference)
    saved = getattr(ad, f"read_{suffix}")(path)
    pd.testing.assert_frame_equal(reference.obs, saved.obs, check_index_type=False)
    np.testing.assert_equal(dict(reference.obsm), dict(saved.obsm))
    np.testing.assert_equal(reference.uns, saved.uns)
    for each in (saved, ad.experimental.read_lazy(path)):
        np.testing.assert_array_equal(placed(query, each)[:, :2], query.obsm["X_spacemap"])
    query.write_h5ad(tmp_path / "query.h5ad")
    again = ad.read_h5ad(tmp_path / "query.h5ad")
    np.testing.assert_array_equal(again.obsm["X_spacemap"], query.obsm["X_spacemap"])
    pd.testing.assert_frame_equal(again.obs, query.obs, check_index_type=False)
    np.testing.assert_equal(again.uns, query.uns)


def test_cells_of_the_reference_stay_where_they_are(reference):
    np.testing.assert_array_equal(placed(reference[:50], reference)[:, :2], reference.obsm["X_spacemap"][:50])


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7)])
def test_units_and_origin_do_not_matter(reference, query, factor, shift):
    expected = placed(query, reference)
    for each in (reference, query):
        each.obsm["X_pca"] = each.obsm["X_pca"].astype(float) * factor + shift
    sm.tl.spacemap(reference)
    sm.tl.project(query, reference)
    assert accuracy(query, reference, "X_spacemap") == 1
    np.testing.assert_allclose(query.obs["spacemap_radius"] / factor, expected[:, 2], rtol=1e-3)
    np.testing.assert_allclose(query.obs["spacemap_novelty"], expected[:, 3], rtol=1e-3)


@pytest.mark.parametrize("tool", ["spacemap", "scalemap", "umap"])
@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.filterwarnings("ignore:.*identical to another cell")
def test_few_or_mostly_identical_cells(tool, n):
    points = np.random.default_rng(0).normal(size=(4, 3)).repeat(n // 4, axis=0)
    getattr(sm.tl, tool)(reference := cells(points))
    sm.tl.project(query := cells(np.vstack([points[:1], points[-1:] + 0.1])), reference, basis=tool)
    assert np.isfinite(query.obsm[f"X_{tool}"]).all() and np.isfinite(query.obs.to_numpy()).all()


def test_genes_are_matched_by_name_and_projected(expressed):
    reference, query, pcs = expressed
    expected = placed(cells(pcs), reference)
    shuffled = query[:, np.random.default_rng(0).permutation(110)].copy()  # the last genes have no loading
    found = placed(shuffled, reference)
    np.testing.assert_allclose(found[:, 2], expected[:, 2], rtol=1e-3)
    np.testing.assert_array_equal(placed(shuffled[:7], reference)[:, :3], found[:7, :3])
    shuffled.X = da.from_array(shuffled.X.toarray(), (30, 50))
    np.testing.assert_array_equal(placed(shuffled, reference), found)


def test_missing_genes_count_as_the_mean(expressed):
    reference, query, _ = expressed
    filled = query.copy()
    filled.X = filled.X.toarray()
    filled.X[:, :5] = reference.X[:, :5].toarray().mean(axis=0)
    with pytest.warns(SpaceMAPWarning, match="lacks 5 of the 100 genes"):
        found = placed(query[:, 5:], reference)
    np.testing.assert_allclose(found[:, 2], placed(filled, reference)[:, 2], rtol=1e-3)


def test_the_querys_own_pca_is_not_taken_for_the_references(expressed):
    reference, query, _ = expressed
    expected = placed(query, reference)
    sc.pp.pca(query, n_comps=10)
    with pytest.warns(SpaceMAPWarning, match="PCA of its own"):
        np.testing.assert_array_equal(placed(query, reference), expected)


@pytest.mark.parametrize("n_vars", [40, 120], ids=["X itself", "PCs that were not stored"])
def test_a_map_made_from_x(expressed, n_vars):
    reference, query = (
        ad.AnnData(a.X, a.obs[["label"]], a.var[[]])[:, :n_vars].copy() for a in expressed[:2]
    )
    sm.tl.spacemap(reference)
    sm.tl.project(query := query[:, ::-1].copy(), reference)
    assert accuracy(query, reference, "X_spacemap") == 1
    assert (query.obs["spacemap_novelty"] > 1).mean() < 0.1
    with pytest.raises(ValueError, match=r"lacks 30 .*'g0'"):
        sm.tl.project(query[:, :-30], reference)


GENE_FAULTS = {
    "same kind of names": lambda r, q: setattr(q, "var_names", "ENSG" + q.var_names),
    "query's genes are centred": lambda r, q: setattr(q, "X", q.X.toarray() - 1),
    "do not give its PCs": lambda r, q: setattr(r, "X", r.X.expm1()),
    "no loadings": lambda r, q: (r.varm.clear(), setattr(r, "X", None)),
    "query has no `X`": lambda r, q: setattr(q, "X", None),
}


@pytest.mark.parametrize(("match", "spoil"), GENE_FAULTS.items(), ids=GENE_FAULTS)
def test_genes_that_cannot_be_projected(expressed, match, spoil):
    reference, query, _ = expressed
    spoil(reference, query)
    with pytest.raises(ValueError, match=match):
        sm.tl.project(query, reference)


FAULTS = {
    "reference has no map": lambda r, q: r.obsm.pop("X_spacemap"),
    "5 columns in the query and 6": lambda r, q: q.obsm.update(X_pca=q.obsm["X_pca"][:, :5]),
    "metric 'cosine'": lambda r, q: sm.pp.neighbors(q, metric="cosine"),
    r"2 cells \('c3', 'c140'\)": lambda r, q: q.obsm["X_pca"].__setitem__(([3, 140], 1), np.nan),
    r"reference's .*'c9'": lambda r, q: r.obsm["X_pca"].__setitem__((9, 1), np.inf),
    "coordinates cannot be found": lambda r, q: r.obsm.pop("X_pca"),
    "itself placed": lambda r, q: sm.tl.project(r, r.copy()),
    "has gaps": lambda r, q: r.obs.__setitem__("spacemap_radius", np.nan),
    "Upgrade": lambda r, q: r.uns["spacemap"].update(format_version=99),
}


@pytest.mark.parametrize(("match", "spoil"), FAULTS.items(), ids=FAULTS)
def test_bad_input_leaves_the_query_as_it_was(reference, query, match, spoil):
    spoil(reference, query)
    with pytest.raises(ValueError, match=match):
        sm.tl.project(query, reference)
    assert list(query.obsm) == ["X_pca"] and list(query.obs) == ["label"] and "spacemap" not in query.uns


def test_bad_arguments(reference, query):
    for match, arguments, options in [
        ("reference itself", (reference, reference), {}),
        ("no cells", (query[:0], reference), {}),
        ("not a map", (query, reference), {"basis": "pca", "key_added": "a"}),
        ("AnnData", (query.obsm["X_pca"], reference), {}),
    ]:
        with pytest.raises(ValueError, match=match):
            sm.tl.project(*arguments, **options)


def test_warns_of_batch_effects(reference, query):
    reference.uns["spacemap"]["input"]["source"] = "stored edges"
    with pytest.warns(SpaceMAPWarning, match="may correct batches"):
        sm.tl.project(query, reference, key_added="atlas")
    assert {"atlas_radius", "atlas_novelty"} < set(query.obs) and "X_atlas" in query.obsm
    reference.uns["spacemap"]["input"]["source"] = "search"
    with pytest.warns(SpaceMAPWarning, match="100% of the query's cells"):
        sm.tl.project(cells(query.obsm["X_pca"] + 5), reference)
