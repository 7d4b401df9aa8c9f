"""Columns that are transferred, and a reference that is used again."""

import gc
import weakref

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import spacemap as sm
from spacemap._adata.projection import cache


def cells(points, **obs):
    return ad.AnnData(obs=pd.DataFrame(obs, [f"c{i}" for i in range(len(points))]), obsm={"X_pca": points})


def points(n, seed):
    """Two groups that overlap along the first axis."""
    x = np.random.default_rng(seed).normal(size=(n, 4))
    x[:, 0] += np.where(np.arange(n) % 2, 2, -2)
    return x.astype(np.float32)


@pytest.fixture
def reference():
    x = points(400, 0)
    kind = pd.Categorical.from_codes(np.arange(400) % 2, ["left", "right", "unused"], ordered=True)
    adata = cells(x, kind=kind, time=1e9 + x[:, 0].astype(float), noise=np.random.default_rng(5).random(400))
    adata.uns["kind_colors"] = np.array(["#ff0000", "#00ff00", "#0000ff"])
    sm.tl.spacemap(adata, n_epochs=20)
    return adata


def test_real_labels_are_as_good_as_a_plain_vote_and_errors_have_low_confidence(pbmc):
    x, labels = pbmc.obsm["X_pca"], pbmc.obs["bulk_labels"].to_numpy()
    right, plain, confidence = [], [], []
    for held in np.arange(700) % 3 == np.arange(3)[:, None]:
        sm.tl.spacemap(reference := cells(x[~held], label=labels[~held]), n_epochs=0)
        sm.tl.project(query := cells(x[held]), reference, obs="label")
        right += list(query.obs["label"].to_numpy() == labels[held])
        confidence += list(query.obs["label_confidence"])
        plain += list(KNeighborsClassifier(15).fit(x[~held], labels[~held]).predict(x[held]) == labels[held])
    assert np.mean(right) > np.mean(plain) - 0.01
    assert roc_auc_score(right, confidence) > 0.75


def test_confidence_is_low_between_groups_and_for_novel_cells(reference):
    query = cells(np.float32([[-2.5, 0, 0, 0], [2.5, 0, 0, 0], [0, 0, 0, 0], [30, 0, 0, 0]]))
    sm.tl.project(query, reference, obs=["kind", "time", "noise"])
    assert list(query.obs["kind"].iloc[[0, 1, 3]]) == ["left", "right", "right"]
    left, right, between, novel = query.obs["kind_confidence"]
    assert min(left, right) > 0.95 and between < 0.85 and novel == 0
    np.testing.assert_allclose(query.obs["time"].iloc[:3] - 1e9, [-2.5, 2.5, 0], atol=0.4)
    assert query.obs["time_confidence"].iloc[:2].min() > 0.9 > 0.6 > query.obs["noise_confidence"].max()


def test_columns_keep_their_kind(reference, tmp_path):
    right = np.arange(400) % 2 == 1
    columns = {
        "flag": right,
        "cluster": np.where(right, 10, 2),
        "text": np.where(right, "c10", "c2"),
        "partly": pd.array(np.where(right, 1, None), "Int64"),
        "gaps": np.where(right, 1.5, np.nan),
    }
    reference.obs = reference.obs.assign(**columns)
    query = cells(np.float32([[-3, 0, 0, 0], [3, 0, 0, 0]]))
    sm.tl.project(query, reference, obs=["kind", *columns])
    assert query.obs["kind"].dtype == reference.obs["kind"].dtype
    assert list(query.uns["kind_colors"]) == list(reference.uns["kind_colors"])
    assert query.uns["kind_colors"] is not reference.uns["kind_colors"]
    assert list(query.obs["text"].cat.categories) == ["c2", "c10"]
    for name in ("flag", "cluster", "partly", "gaps"):
        pd.testing.assert_series_equal(query.obs[name], reference.obs[name].iloc[:2])
    assert query.obs["partly_confidence"].iloc[0] == query.obs["gaps_confidence"].iloc[0] == 0
    query.write_h5ad(tmp_path / "query.h5ad")


def test_labels_do_not_depend_on_the_other_cells(reference):
    x = points(700, 1)
    whole = sm.tl.project(cells(x), reference, obs=["kind", "time"], copy=True)
    for part in (x[:3], da.from_array(x, (90, 4))):
        found = sm.tl.project(cells(part), reference, obs=["kind", "time"], copy=True)
        pd.testing.assert_frame_equal(found.obs, whole.obs[: len(part)], check_exact=True)
    unlabelled = sm.tl.project(cells(x), reference, copy=True)
    np.testing.assert_array_equal(unlabelled.obsm["X_spacemap"], whole.obsm["X_spacemap"])


def test_only_columns_that_were_transferred_are_replaced(reference):
    query = cells(points(10, 1), kind="mine")
    with pytest.raises(ValueError, match=r"obs\['kind'\].*another name"):
        sm.tl.project(query, reference, obs="kind")
    assert list(query.obs) == ["kind"] and "X_spacemap" not in query.obsm
    for obs in ({"kind": "found"}, {"kind": "found"}, "time"):
        sm.tl.project(query, reference, obs=obs)
    assert {"found", "found_confidence", "time"} < set(query.obs) and (query.obs["kind"] == "mine").all()
    query.obs["found"] = "corrected"
    with pytest.raises(ValueError, match="has been changed"):
        sm.tl.project(query, reference, obs={"kind": "found"})


@pytest.mark.parametrize(
    ("obs", "match"),
    [("type", r"reference.obs`, which holds 'kind'"), (3, "must name"), ("spacemap_radius", "twice")],
)
def test_bad_columns(reference, obs, match):
    with pytest.raises(ValueError, match=match):
        sm.tl.project(cells(points(10, 1)), reference, obs=obs)


CHANGES = {
    "one coordinate": lambda r: r.obsm["X_pca"].__setitem__((slice(7, 8), 0), 0),
    "the map": lambda r: r.uns["spacemap"].pop("landmarks") and r.obsm["X_spacemap"].__imul__(-1),
    "the radius": lambda r: setattr(r, "obs", r.obs.assign(spacemap_radius=1.0)),
    "the record": lambda r: r.uns["spacemap"]["input"].update(k=5),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_reference_is_searched_once_and_again_after_a_change(reference, monkeypatch, change):
    made, placer = [], cache.Placer

    def counted(*arguments):
        made.append(weakref.ref(new := placer(*arguments)))
        return new

    monkeypatch.setattr(cache, "Placer", counted)
    reference = reference.copy()
    reference.obsm["X_pca"] += np.float32(1e-3)  # unlike that of any other test
    query = cells(points(10, 1))
    sm.tl.project(query, reference, obs="kind")
    before = query.obs["kind"].cat.codes
    reference.obs["kind"] = reference.obs["kind"].to_numpy()[::-1]
    sm.tl.project(query, reference, obs="kind")
    assert len(made) == 1 and (query.obs["kind"].cat.codes != before).all()
    change(reference)
    sm.tl.project(query, reference)
    assert len(made) == 2
    del reference
    gc.collect()
    assert [each() for each in made] == [None, None]
