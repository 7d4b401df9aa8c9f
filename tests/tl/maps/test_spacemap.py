import _thread
import copy
import io
import itertools
import signal
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from oracles import neighbors_of, recall, widths
from scipy.sparse.csgraph import connected_components
from scipy.spatial import procrustes
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.neighbors import kneighbors_graph

import spacemap as sm
from spacemap._core.layout.engine import Layout

COLUMNS = ["spacemap_local_dim", "spacemap_global_dim", "spacemap_radius"]


def mapped(adata, **options):
    return sm.tl.spacemap(adata, copy=True, **options).obsm["X_spacemap"]


def density_r(x, y):
    radii = [np.log((neighbors_of(z, 15).distances ** 2).mean(axis=1)) for z in (x, y)]
    return np.corrcoef(radii)[0, 1]


def arrangement(x, y):
    return spearmanr(pdist(x), pdist(y))[0]


def test_real_cells_are_truer_than_on_umap_in_all_three_ways(pbmc):
    x, umap, y = pbmc.obsm["X_pca"], pbmc.obsm["X_umap"], mapped(pbmc)
    assert recall(x, y) > recall(x, umap) + 0.02
    assert density_r(x, y) > max(0.75, density_r(x, umap))
    assert arrangement(x, y) > arrangement(x, umap)


def test_the_paper_s_flavour_takes_its_fields_and_keeps_neighbours(pbmc):
    sm.tl.spacemap(pbmc, flavor="paper")
    params = pbmc.uns["spacemap"]["params"]
    assert (params["n_near"], params["n_middle"]) == (20, 50)
    x = pbmc.obsm["X_pca"]
    assert recall(x, pbmc.obsm["X_spacemap"], 70) > recall(x, pbmc.obsm["X_umap"], 70) - 0.03


def test_a_swiss_roll_with_a_hole_unrolls():
    roll = sm.datasets.swiss_roll()
    assert procrustes(roll.obsm["truth"], mapped(roll))[2] < 0.02


def test_flat_gaussians_are_drawn_apart_at_their_sizes():
    label = np.repeat([0, 1, 2], 700)
    centres, sizes = np.array([[0, 0], [25, 0], [10, 35]]), np.array([1, 2, 4])
    y = mapped(AnnData(centres[label] + sizes[label, None] * np.random.default_rng(0).normal(size=(2100, 2))))
    drawn = widths(y, label)
    assert 3 < drawn[2] / drawn[0] < 5
    for a, b in itertools.combinations(range(3), 2):
        assert np.linalg.norm(y[label == a].mean(axis=0) - y[label == b].mean(axis=0)) > 2 * (
            drawn[a] + drawn[b]
        )


def test_one_gaussian_stays_one_smooth_cloud():
    y = mapped(AnnData(np.random.default_rng(0).normal(size=(3000, 30))))
    # On a smooth cloud, ten times the neighbours are the root of ten times as far away; among clumps, further.
    distances = neighbors_of(y, 100).distances
    assert np.median(distances[:, 99] / distances[:, 9]) == pytest.approx(10**0.5, rel=0.1)


def test_a_thousand_components_keep_their_arrangement():
    rng = np.random.default_rng(0)
    centres = 1000 * rng.normal(size=(1000, 2)) @ np.linalg.qr(rng.normal(size=(10, 2)))[0].T
    y = mapped(AnnData(centres.repeat(16, axis=0) + 0.1 * rng.normal(size=(16_000, 10))), n_epochs=100)
    assert arrangement(centres, y[::16]) > 0.9


def test_a_noisy_trajectory_is_one_smooth_band():
    rng = np.random.default_rng(0)
    time = np.sort(rng.random(3000))
    curve = 6 * np.cos(np.pi * time[:, None] * np.arange(1, 21)) / np.arange(1, 21)
    y = mapped(AnnData(curve + 0.3 * rng.normal(size=curve.shape)))
    steps = np.linalg.norm(np.diff(np.median(y.reshape(40, 75, 2), axis=1), axis=0), axis=1)
    assert steps.max() < 2.5 * np.median(steps)
    assert connected_components(kneighbors_graph(y, 10), directed=False)[0] == 1


def test_twenty_thousand_cells_keep_their_neighbours():
    """Repulsion is sampled along a curve through the map. Only in a large map does a stale curve show."""
    x = np.random.default_rng(0).normal(size=(20_000, 5))
    assert recall(x, mapped(AnnData(x))) > 0.353  # 0.360; with one curve throughout, 0.346


def test_a_larger_eta_lets_far_neighbours_count_for_more(pbmc):
    near = neighbors_of(pbmc.obsm["X_pca"], 9).indices

    def far_over_near(eta):
        y = mapped(pbmc, eta=eta)
        lengths = np.linalg.norm(y[near] - y[:, None], axis=2)
        return np.median(lengths[:, 6:]) / np.median(lengths[:, 0])

    assert far_over_near(0.02) > 1.04 * far_over_near(0.9)


def test_the_paper_s_flavour_expands_space_by_the_dimension(pbmc):
    expanded, plain = (sm.tl.spacemap(pbmc, flavor="paper", d_global=d, copy=True) for d in (8, 2))
    assert [a.uns["spacemap"]["layout"]["constants"]["beta"] for a in (expanded, plain)] == [0.25, 1]
    # A heavy tail draws a cell's neighbours closer, beside the size of the map.
    tightness = [
        np.median(neighbors_of(y, 10).distances) / y.std()
        for y in (a.obsm["X_spacemap"] for a in (expanded, plain))
    ]
    assert tightness[0] < 0.8 * tightness[1]


def test_a_graph_that_corrects_batches_is_not_arranged_by_the_uncorrected_pcs():
    """Six stages lie in a row. A batch effect that differs between them would scramble that row."""
    rng = np.random.default_rng(0)
    time = np.sort(rng.random(1200))
    adata = AnnData(obsm={"X_pca": np.c_[30 * time, rng.normal(size=(1200, 9))]})
    sm.pp.neighbors(adata)
    adata.uns["neighbors"]["params"]["bbknn"] = {"trim": 150}
    adata.obsm["X_pca"][:, 1] += 200 * ((6 * time).astype(int) % 2)
    sm.tl.spacemap(adata)
    assert adata.uns["spacemap"]["layout"]["anchor"] == "geodesic"
    assert arrangement(time[:, None], adata.obsm["X_spacemap"]) > 0.9


@pytest.mark.parametrize(
    ("knob", "values", "score"),
    [
        ("density", [0, 0.4, 1], density_r),
        ("anchor", [0, 1, 20], arrangement),
    ],
)
def test_each_knob_raises_its_score(pbmc, knob, values, score):
    scores = [score(pbmc.obsm["X_pca"], mapped(pbmc, **{knob: value})) for value in values]
    assert scores[0] < scores[1] < scores[2]


def test_more_repulsion_keeps_more_neighbours():
    x = np.random.default_rng(0).normal(size=(2000, 10))
    scores = [recall(x, mapped(AnnData(x), repulsion=value)) for value in (0.03, 0.3, 3)]
    assert min(np.diff(scores)) > 0.005


@pytest.mark.parametrize("tool", [sm.tl.spacemap, sm.tl.scalemap, sm.tl.umap])
def test_one_and_two_threads_give_the_same_bits(tool):
    adata = AnnData(np.random.default_rng(0).normal(size=(17_000, 4)).astype(np.float32))
    one, two = (tool(adata, n_jobs=n_jobs, n_epochs=40, key_added="a", copy=True) for n_jobs in (1, 2))
    assert one.obsm["X_a"].tobytes() == two.obsm["X_a"].tobytes()
    pd.testing.assert_frame_equal(one.obs, two.obs, check_exact=True)


def test_seeds(blobs):
    np.testing.assert_array_equal(mapped(blobs, rng=3), mapped(blobs, random_state=3))
    assert not np.array_equal(mapped(blobs), mapped(blobs, random_state=3))
    sm.tl.spacemap(blobs, rng=np.random.default_rng(1))
    seed = blobs.uns["spacemap"]["params"]["random_state"]
    np.testing.assert_array_equal(mapped(blobs, random_state=seed), blobs.obsm["X_spacemap"])


@pytest.mark.parametrize("tool", [sm.tl.spacemap, sm.tl.geometry, sm.tl.scalemap, sm.tl.umap])
def test_the_input_is_left_byte_for_byte(pbmc, tool):
    def inputs():
        graphs = [(g.data, g.indices, g.indptr) for g in pbmc.obsp.values()]
        return [array.tobytes() for array in (pbmc.X, pbmc.obsm["X_pca"], *itertools.chain(*graphs))]

    before = inputs()
    tool(pbmc)
    assert inputs() == before


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_results_survive_a_file(blobs, tmp_path, suffix):
    for tool in (sm.tl.spacemap, sm.tl.geometry, sm.tl.scalemap, sm.tl.umap):
        tool(blobs)
    path = tmp_path / f"cells.{suffix}"
    getattr(blobs, f"write_{suffix}")(path)
    back = getattr(ad, f"read_{suffix}")(path)
    np.testing.assert_equal(dict(back.uns), dict(blobs.uns))
    np.testing.assert_equal(dict(back.obsm), dict(blobs.obsm))
    np.testing.assert_array_equal(back.obs[COLUMNS], blobs.obs[COLUMNS])


def test_key_added_and_copy(blobs):
    result = sm.tl.spacemap(blobs, key_added="a", copy=True)
    assert set(result.obsm) - set(blobs.obsm) == {"X_a"}
    assert set(result.obs) - set(blobs.obs) == {"a_local_dim", "a_global_dim", "a_radius"}
    assert set(result.uns) - set(blobs.uns) == {"a"}


def test_a_new_map_drops_the_reliability_of_the_old_one(blobs):
    sm.tl.spacemap(blobs)
    sm.tl.reliability(blobs, "spacemap")
    sm.tl.spacemap(blobs, density=0)
    assert list(blobs.obs) == ["label", *COLUMNS]


def test_geometry_alone_gives_the_same_columns_and_keeps_a_map_s_record(blobs):
    alone = sm.tl.geometry(blobs, copy=True)
    assert "X_spacemap" not in alone.obsm
    sm.tl.spacemap(blobs)
    pd.testing.assert_frame_equal(alone.obs, blobs.obs)
    assert alone.uns["spacemap"]["d_global"] == pytest.approx(
        1 / np.mean(1 / blobs.obs["spacemap_global_dim"])
    )
    params = copy.deepcopy(blobs.uns["spacemap"]["params"])
    sm.tl.geometry(blobs, n_near=20, n_middle=50)
    assert blobs.uns["spacemap"]["params"] == params
    assert blobs.uns["spacemap"]["geometry"]["n_middle"] == 50


@pytest.mark.parametrize("prior", [{"d_local": 1}, {"d_global": 3}])
def test_priors_change_the_map_but_not_the_estimates(blobs, prior):
    given, free = sm.tl.spacemap(blobs, copy=True, **prior), sm.tl.spacemap(blobs, copy=True)
    assert not np.allclose(given.obsm["X_spacemap"], free.obsm["X_spacemap"])
    pd.testing.assert_frame_equal(given.obs, free.obs)
    assert given.uns["spacemap"]["d_global"] == prior.get("d_global", free.uns["spacemap"]["d_global"])


def test_more_axes_keep_more_neighbours(blobs):
    maps = [mapped(blobs, n_components=d) for d in (1, 2, 3, 5)]
    assert [y.shape[1] for y in maps] == [1, 2, 3, 5]
    recalls = [recall(blobs.obsm["X_pca"], y) for y in maps]
    assert recalls == sorted(recalls)


@pytest.mark.parametrize(
    "options",
    [
        {"flavor": "fast"},
        {"eta": 1},
        {"n_near": 1},
        {"n_middle": -1},
        {"n_near": 2.5},
        {"d_local": 0},
        {"d_global": np.nan},
        {"density": -1},
        {"repulsion": 0},
        {"anchor": np.inf},
        {"density": 2, "flavor": "paper"},
        {"n_components": 0},
        {"n_epochs": -1},
        {"n_jobs": 0},
        {"random_state": "seed"},
        {"init_pos": "nowhere"},
        {"init_pos": np.zeros((299, 2))},
        {"init_pos": np.full((300, 2), np.nan)},
        {"key_added": "G1/S"},
    ],
)
def test_an_impossible_option_is_named_and_nothing_is_written(blobs, options):
    before = repr(blobs)
    with pytest.raises(ValueError, match=next(iter(options))):
        sm.tl.spacemap(blobs, **options)
    assert repr(blobs) == before


def test_ctrl_c_stops_within_a_block_of_epochs(blobs, monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    advance, calls, before = Layout.advance, [], repr(blobs)

    def interrupted(*args, **options):
        calls.append(1)
        if len(calls) == 5:
            _thread.interrupt_main()
        advance(*args, **options)

    monkeypatch.setattr(Layout, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sm.tl.spacemap(blobs)
    assert len(calls) == 5 and repr(blobs) == before


@pytest.mark.parametrize(
    ("verbosity", "patience", "said"), [(1, 60, ""), (2, 60, "finished"), (1, 0, "%|"), (0, 0, "")]
)
def test_messages_and_the_bar_follow_the_verbosity(blobs, monkeypatch, capsys, verbosity, patience, said):
    log = io.StringIO()
    monkeypatch.setattr("spacemap._adata.log._is_watched", lambda: True)
    monkeypatch.setattr("spacemap._adata.log.PATIENCE", patience)
    monkeypatch.setattr("spacemap._adata.log.sc.settings", SimpleNamespace(verbosity=verbosity, logfile=log))
    sm.tl.spacemap(blobs)
    output = log.getvalue() + "".join(capsys.readouterr())
    assert said in output and bool(output) == bool(said)
