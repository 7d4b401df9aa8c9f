import anndata as ad
import numpy as np
import pytest
from scipy.spatial import procrustes
from sklearn.metrics import roc_auc_score, silhouette_score

import spacemap as sm
from spacemap._core.runtime import memory

DISTANCES = ["euclidean", "geodesic", "diffusion"]


def of(points):
    return ad.AnnData(obsm={"X_pca": np.asarray(points, np.float32)}, shape=(len(points), 0))


@pytest.mark.parametrize("seed", [1, 2])
def test_the_shell_stays_outside_the_ball(seed):
    adata = sm.datasets.ball_in_shell(random_state=seed)
    sm.tl.cpm(adata)
    assert roc_auc_score(adata.obs["label"] == "shell", np.linalg.norm(adata.obsm["X_cpm"], axis=1)) >= 0.75


@pytest.mark.parametrize("fit_size", [6000, 300])
def test_flat_data_come_back_as_they_were(fit_size):
    points = np.random.default_rng(0).uniform(size=(900, 2)) * [2, 1]
    adata = sm.tl.cpm(of(points), fit_size=fit_size, init_pos=points**2, copy=True)
    assert adata.uns["cpm"]["n_fitted"] == min(900, fit_size)
    assert procrustes(points, adata.obsm["X_cpm"])[2] < 0.002


@pytest.mark.parametrize("fit_size", [6000, 300])
def test_geodesics_unroll_a_swiss_roll(fit_size):
    adata = sm.datasets.swiss_roll(2000)
    sm.tl.cpm(adata, distance="geodesic", fit_size=fit_size, n_epochs=60)
    assert procrustes(adata.obsm["truth"], adata.obsm["X_cpm"])[2] < 0.02


def test_a_tight_group_is_drawn_smaller():
    points = np.random.default_rng(0).normal(size=(3, 200, 10)) * np.array([0.5, 1, 1.5])[:, None, None]
    adata = sm.tl.cpm(of((points + 10 * np.eye(10)[:3, None]).reshape(600, 10)), copy=True)
    assert (np.diff(adata.obsm["X_cpm"].reshape(3, 200, 2).var(axis=1).sum(axis=1)) > 0).all()


@pytest.mark.parametrize("fit_size", [6000, 100])
@pytest.mark.parametrize("distance", DISTANCES)
def test_groups_stay_apart_whatever_the_threads_and_units(blobs, distance, fit_size):
    options = {"distance": distance, "fit_size": fit_size, "recompute": True, "copy": True}
    first = sm.tl.cpm(blobs, n_jobs=1, **options)
    assert silhouette_score(first.obsm["X_cpm"], blobs.obs["label"]) > 0.4
    np.testing.assert_array_equal(first.obsm["X_cpm"], sm.tl.cpm(blobs, n_jobs=2, **options).obsm["X_cpm"])
    blobs.obsm["X_pca"] *= 2.0**20
    scaled = sm.tl.cpm(blobs, **options)
    np.testing.assert_allclose(scaled.uns["cpm"]["dimensions"], first.uns["cpm"]["dimensions"], atol=0.01)
    assert procrustes(first.obsm["X_cpm"], scaled.obsm["X_cpm"])[2] < 0.01


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize(
    "points",
    [
        np.random.default_rng(0).normal(size=(4, 3)),
        np.random.default_rng(0).normal(size=(6, 3)).repeat(40, axis=0),
        np.indices((12, 12)).reshape(2, -1).T,
        np.r_[np.random.default_rng(0).normal(size=(99, 5)), np.full((1, 5), 1e6)],
    ],
    ids=["four cells", "duplicates", "lattice", "outlier"],
)
@pytest.mark.filterwarnings("ignore::spacemap.SpaceMAPWarning")
def test_awkward_points_give_a_finite_map(points, distance):
    for fit_size in (6000, 50):
        adata = sm.tl.cpm(of(points), distance=distance, fit_size=fit_size, n_components=3, copy=True)
        assert adata.obsm["X_cpm"].shape == (len(points), 3)
        assert np.isfinite(adata.obsm["X_cpm"]).all()
        assert np.isfinite(adata.uns["cpm"]["dimensions"]).all()


def test_a_graph_alone_gets_geodesics(blobs):
    graph = ad.AnnData(obs=blobs.obs, obsp=dict(blobs.obsp), uns=blobs.uns)
    with pytest.warns(sm.SpaceMAPWarning, match="geodesic"):
        sm.tl.cpm(graph, init_pos="spectral")
    assert graph.uns["cpm"]["params"]["distance"] == "geodesic"
    assert silhouette_score(graph.obsm["X_cpm"], blobs.obs["label"]) > 0.4


def test_the_dimensions_are_saved_and_drawn(blobs, tmp_path):
    sm.tl.cpm(blobs, n_scales=5, key_added="a")
    blobs.write_h5ad(tmp_path / "a.h5ad")
    (curve,) = sm.pl.dimension(ad.read_h5ad(tmp_path / "a.h5ad"), key="a", show=False).lines
    assert len(curve.get_xdata()) == 5
    np.testing.assert_array_equal(curve.get_ydata(), blobs.uns["a"]["dimensions"])


def test_a_fit_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 10**9)
    with pytest.raises(ValueError, match="Lower `fit_size`"):
        sm.tl.cpm(of(np.zeros((20_000, 2))), fit_size=20_000)


@pytest.mark.parametrize(
    "option", [{"distance": "cosine"}, {"n_scales": 0}, {"softening": 1}, {"fit_size": 3}]
)
def test_a_bad_option_is_named(blobs, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
        sm.tl.cpm(blobs, **option)
    assert "X_cpm" not in blobs.obsm
