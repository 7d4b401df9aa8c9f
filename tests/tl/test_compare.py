import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.stats import spearmanr
from sklearn.manifold import trustworthiness
from sklearn.metrics import silhouette_score
from sklearn.neighbors import kneighbors_graph

import spacemap as sm
from spacemap._core.quality import scores

PERFECT = dict.fromkeys(
    ["recall15", "recall100", "density", "spearman", "trustworthiness", "continuity", "triplet_accuracy"], 1
) | {"lost": 0, "stress": 0}


def cells(x, **maps):
    return AnnData(np.asarray(x, np.float32), obsm=maps)


def slow_scores(x, y, labels):
    """Every score from the full distance matrices."""
    dx, dy = squareform(pdist(x)), squareform(pdist(y))
    nx, ny = np.argsort(dx, axis=1)[:, 1:101], np.argsort(dy, axis=1)[:, 1:101]
    shared = {
        k: np.array([len(set(a[:k]) & set(b[:k])) for a, b in zip(nx, ny, strict=True)]) for k in (15, 100)
    }
    r = np.corrcoef(*(np.log((np.sort(d, axis=1)[:, 1:16] ** 2).mean(axis=1)) for d in (dx, dy)))[0, 1]
    d, e = pdist(x), pdist(y)
    paths = squareform(shortest_path(kneighbors_graph(x, 15, mode="distance"), directed=False), checks=False)
    joined = np.isfinite(paths)
    pure = (labels[nx[:, :15]] == labels[:, None]).all(axis=1)
    votes = np.array([max(row, key=row.count) for row in labels[ny[:, :15]].tolist()])
    exact = {
        "recall15": shared[15].mean() / 15,
        "recall100": shared[100].mean() / 100,
        "density": r * abs(r),
        "lost": 100 * (shared[100] == 0).mean(),
        "trustworthiness": trustworthiness(x, y, n_neighbors=15),
        "continuity": trustworthiness(y, x, n_neighbors=15),
        "mixing": (labels[ny[pure, :15]] != labels[pure, None]).any(axis=1).mean(),
        "silhouette": silhouette_score(y, labels),
        "knn_accuracy": (votes == labels).mean(),
    }
    sampled = {
        "spearman": spearmanr(d, e)[0],
        "stress": np.linalg.lstsq(e[:, None], d, rcond=None)[1][0] / (d @ d),
        "triplet_accuracy": np.mean(
            [((a[:, None] < a) == (b[:, None] < b)).mean() for a, b in zip(dx, dy, strict=True)]
        ),
        "demap": spearmanr(paths[joined], e[joined])[0],
    }
    return pd.Series(exact), pd.Series(sampled)


@pytest.mark.parametrize("n_components", [2, 3, 8])
def test_scores_match_their_definitions(pbmc, n_components):
    x = pbmc.obsm["X_pca"].astype(float)
    y = pbmc.obsm["X_umap"].copy() if n_components == 2 else x[:, :n_components].copy()
    y[:20] = y[:20][::-1]
    pbmc.obsm["X_map"] = y
    found = sm.tl.compare(
        pbmc, "map", groupby="bulk_labels", use_rep="X_pca", n_pcs=50, readability=False
    ).loc["map"]
    exact, sampled = slow_scores(x, y, pbmc.obs["bulk_labels"].cat.codes.to_numpy())
    assert set(found.index) == {*exact.index, *sampled.index}
    np.testing.assert_allclose(found[exact.index], exact, atol=2e-4)
    np.testing.assert_allclose(found[sampled.index], sampled, atol=0.015)


def test_ranks_counted_in_a_sample_are_unbiased(pbmc, monkeypatch):
    names = ["trustworthiness", "continuity"]
    full = sm.tl.compare(pbmc, "umap", sample_size=200)[names]
    monkeypatch.setattr(scores, "_REFERENCE", 300)
    np.testing.assert_allclose(sm.tl.compare(pbmc, "umap", sample_size=200)[names], full, atol=0.005)


def test_a_turned_and_scaled_copy_is_perfect_and_noise_is_not():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))
    adata = cells(x, X_copy=1e4 * x @ [[0.6, 0.8], [-0.8, 0.6]], X_noise=rng.normal(size=(400, 2)))
    table = sm.tl.compare(adata, ["copy", "X_noise"])
    assert table.index.tolist() == ["copy", "X_noise"]
    assert table.loc["copy", list(PERFECT)].to_dict() == pytest.approx(PERFECT, abs=1e-3)
    chance = {"recall15": 15 / 399, "spearman": 0, "trustworthiness": 0.5, "triplet_accuracy": 0.5}
    assert table.loc["X_noise", list(chance)].to_dict() == pytest.approx(chance, abs=0.05)


def test_identical_cells_cost_a_perfect_map_nothing():
    x = np.repeat(np.random.default_rng(0).normal(size=(30, 2)), np.arange(30) + 1, axis=0)
    found = sm.tl.compare(cells(np.pad(x, [(0, 0), (0, 4)]), X_copy=x), "copy").loc["copy"]
    assert found[list(PERFECT)].to_dict() == pytest.approx(PERFECT, abs=5e-3)
    assert found["recall15"] == 1


def test_a_collapsed_map_is_no_better_than_chance(blobs):
    blobs.obsm["X_dot"] = np.zeros((300, 2))
    found = sm.tl.compare(blobs, "dot").loc["dot"]
    assert found[["density", "spearman", "demap"]].isna().all()
    assert found["stress"] == 1
    assert found["continuity"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("n", [4, 17])
def test_tiny_data(n):
    x = np.random.default_rng(0).normal(size=(n, 2))
    found = sm.tl.compare(cells(x, X_copy=x), "copy").loc["copy"]
    assert found[list(PERFECT)].to_dict() == pytest.approx(PERFECT, abs=1e-6)


def test_unlabelled_cells_are_passed_over(blobs):
    blobs.obsm["X_map"] = y = blobs.obsm["X_pca"][:, :3]
    known = np.arange(300) % 4 > 0
    blobs.obs["some"] = blobs.obs["label"].where(known)
    blobs.obs["one"], blobs.obs["none"] = "G1/S", pd.Categorical([None] * 300)
    names = ["mixing", "silhouette", "knn_accuracy"]
    some, one, none = (
        sm.tl.compare(blobs, "map", groupby=g).loc["map", names] for g in ("some", "one", "none")
    )
    np.testing.assert_allclose(some, [0, silhouette_score(y[known], blobs.obs["label"][known]), 1], atol=1e-6)
    np.testing.assert_array_equal(one, [0, np.nan, 1])
    assert none.isna().all()


def test_the_graph_chooses_representation_and_metric(blobs):
    x = blobs.obsm["X_corrected"] = np.random.default_rng(0).normal(size=(300, 3))
    blobs.obsm["X_sphere"] = x / np.linalg.norm(x, axis=1, keepdims=True)
    blobs.uns["neighbors"]["params"] |= {"use_rep": "X_corrected", "metric": "cosine"}
    assert (
        np.argsort(cdist(x[:1], x, "cosine"))[0, :16].tolist() != np.argsort(cdist(x[:1], x))[0, :16].tolist()
    )
    assert sm.tl.compare(blobs, "sphere").loc["sphere", "recall15"] == pytest.approx(1, abs=1e-3)
    assert sm.tl.compare(blobs, "sphere", use_rep="X_pca").loc["sphere", "recall15"] < 0.1
    with pytest.warns(sm.SpaceMAPWarning, match="Euclidean distance is used"):
        sm.tl.compare(blobs, "sphere", metric="manhattan")


def test_each_map_is_scored_against_its_own_input(blobs):
    blobs.obsm["X_scVI"] = np.random.default_rng(0).normal(size=(300, 4)).astype(np.float32)
    sm.tl.umap(blobs, n_epochs=20)
    sm.tl.umap(blobs, use_rep="X_scVI", n_pcs=3, metric="cosine", key_added="other", n_epochs=20)
    named = sm.tl.compare(blobs, ["other", "umap"], use_rep="X_scVI", n_pcs=3, metric="cosine")
    pd.testing.assert_frame_equal(sm.tl.compare(blobs, "other"), named[:1])
    with pytest.warns(sm.SpaceMAPWarning, match=r"different inputs.*X_scVI.*X_pca"):
        both = sm.tl.compare(blobs, ["other", "umap"])
    pd.testing.assert_frame_equal(both, pd.concat([named[:1], sm.tl.compare(blobs, "umap")]))
    assert named.loc["umap", "recall15"] < 0.1 < both.loc["umap", "recall15"]
    del blobs.obsm["X_scVI"]
    with pytest.raises(ValueError, match=r"input of the map 'X_other'.*X_scVI"):
        sm.tl.compare(blobs, "other")


def test_density_against_the_corrected_radius(blobs):
    y = blobs.obsm["X_map"] = blobs.obsm["X_pca"][:, 3:5]
    assert "density_corrected" not in sm.tl.compare(blobs, "map")
    drawn = np.sqrt((np.sort(cdist(y, y), axis=1)[:, 1:16] ** 2).mean(axis=1))
    blobs.obs["spacemap_radius_corrected"] = np.where(np.arange(300) < 5, np.nan, drawn**0.3)
    found = sm.tl.compare(blobs, "map").loc["map"]
    assert found["density_corrected"] == pytest.approx(1, abs=1e-4)
    assert found["density"] < 0.5


def test_nothing_is_written_and_threads_do_not_matter(pbmc):
    view = pbmc[::2]
    one, two = (sm.tl.compare(view, "umap", groupby="phase", n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert view.is_view


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bases": ["umap", "tsne"]}, "no map 'tsne'"),
        ({"bases": []}, "one or more maps"),
        ({"bases": "broken"}, "NaN"),
        ({"bases": "umap", "groupby": "type"}, "no column 'type'"),
        ({"bases": "umap", "groupby": "percent_mito"}, "not groups"),
        ({"bases": "umap", "sample_size": 0}, "sample_size"),
    ],
)
def test_bad_input(pbmc, options, message):
    pbmc.obsm["X_broken"] = np.full((700, 2), np.nan)
    with pytest.raises(ValueError, match=message):
        sm.tl.compare(pbmc, **options)


def test_corrected_radii_count_only_in_the_input_that_they_were_measured_in(blobs):
    blobs.obs["total_counts"] = np.random.default_rng(0).lognormal(8, 0.5, 300).round()
    blobs.obsm["X_other"] = blobs.obsm["X_pca"][::-1].copy()
    sm.tl.spacemap(blobs, n_epochs=2)
    sm.tl.umap(blobs, n_epochs=2)
    sm.tl.umap(blobs, n_epochs=2, use_rep="X_other", key_added="X_second")
    with pytest.warns(sm.SpaceMAPWarning, match="different inputs"):
        scores = sm.tl.compare(blobs, ["spacemap", "umap", "second"], readability=False)
    assert scores["density_corrected"].notna().tolist() == [True, True, False]
