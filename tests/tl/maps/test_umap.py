import inspect
from types import SimpleNamespace

import numpy as np
import pytest
import scanpy as sc
from oracles import recall

import spacemap as sm
from spacemap._adata import accessors


def test_keeps_neighbours_as_well_as_the_umap_that_scanpy_ships(pbmc):
    theirs = recall(pbmc.obsm["X_pca"], pbmc.obsm.pop("X_umap"))
    sm.tl.umap(pbmc)
    assert recall(pbmc.obsm["X_pca"], pbmc.obsm["X_umap"]) > theirs - 0.01
    assert sc.pl.umap(pbmc, color="bulk_labels", show=False).collections


@pytest.mark.parametrize(("min_dist", "a", "b"), [(0.5, 0.5830, 1.3342), (0.1, 1.5769, 0.8951)])
def test_fits_umap_learn_s_curve(blobs, min_dist, a, b):
    sm.tl.umap(blobs, min_dist=min_dist, maxiter=1)
    params = blobs.uns["umap"]["params"]
    assert (params["a"], params["b"], params["n_epochs"]) == pytest.approx((a, b, 1), abs=1e-3)


def test_follows_the_stored_connectivities(blobs):
    order = np.random.default_rng(0).permutation(300)
    blobs.obsp["connectivities"] = blobs.obsp["connectivities"][order][:, order]
    sm.tl.umap(blobs)
    assert recall(blobs.obsm["X_pca"][order], blobs.obsm["X_umap"]) > 0.35


def test_builds_its_own_graph_and_stores_none(blobs):
    del blobs.uns["neighbors"], blobs.obsp
    sm.tl.umap(blobs)
    assert recall(blobs.obsm["X_pca"], blobs.obsm["X_umap"]) > 0.35
    assert not blobs.obsp


@pytest.mark.parametrize(
    "option", [{"min_dist": 1}, {"gamma": 4}, {"negative_sample_rate": 20}, {"spread": 3}]
)
def test_options_that_spread_the_cells(blobs, option):
    def width(**options):
        y = sm.tl.umap(blobs, copy=True, **options).obsm["X_umap"]
        return y[blobs.obs["label"] == "a"].std(axis=0).sum()

    assert width(**option) > 1.1 * width()


def test_key_added_serves_scanpy_s_name_and_ours(blobs):
    sm.tl.umap(blobs, key_added="mine", n_epochs=5)
    np.testing.assert_array_equal(blobs.obsm["mine"], blobs.obsm["X_mine"])
    assert "mine" in blobs.uns and "X_umap" not in blobs.obsm


def test_the_record_is_where_scanpy_puts_it_and_goes_with_the_map(blobs):
    sm.tl.umap(blobs, key_added="X_u", n_epochs=1)
    assert blobs.uns["X_u"]["params"]["a"] == blobs.uns["u"]["params"]["a"]
    sm.tl.cpm(blobs, key_added="u", n_epochs=1)
    assert "X_u" not in blobs.uns


@pytest.mark.parametrize("key", [None, "mine", "X_mine"])
def test_replaces_the_umap_of_scanpy(blobs, key):
    blobs.obsm[key or "X_umap"], blobs.uns[key or "umap"] = np.zeros((300, 5)), {"params": {"a": 1, "b": 1}}
    sm.tl.umap(blobs, key_added=key, n_epochs=1)
    assert blobs.obsm[key or "X_umap"].shape == (300, 2)
    assert blobs.uns[key or "umap"]["params"]["a"] != 1


def test_takes_every_argument_of_the_installed_scanpy_with_its_default():
    ours, theirs = (inspect.signature(tool).parameters for tool in (sm.tl.umap, sc.tl.umap))
    assert theirs.keys() <= ours.keys()
    same_meaning = {"init_pos": "auto", "neighbors_key": "neighbors"}
    for name, parameter in theirs.items():
        if isinstance(parameter.default, str | int | float | None):
            assert parameter.default in (ours[name].default, same_meaning.get(name, ours[name].default)), name


def test_takes_positional_arguments_in_the_order_of_scanpy_1_11(blobs):
    found = sm.tl.umap(blobs, 0.5, 2, 3, 4, 0.7, 1.5, 6, "random", 8, 0.9, 1.1, True, "umap", "neighbors")
    expected = {"spread": 2, "n_components": 3, "n_epochs": 4, "alpha": 0.7, "gamma": 1.5, "a": 0.9, "b": 1.1}
    expected |= {"negative_sample_rate": 6, "init_pos": "random", "random_state": 8}
    assert found.uns["umap"]["params"] == expected
    assert "X_umap" not in blobs.obsm


@pytest.mark.parametrize("as_text", [True, False])
def test_takes_the_references_of_scanpy_1_13(blobs, as_text):
    def at(slot, key):
        return f"{slot}.{key}" if as_text else getattr(pytest.importorskip("anndata.acc").A, slot)[key]

    def run(**options):
        return sm.tl.umap(blobs, maxiter=5, out=True, **options)

    sm.pp.neighbors(blobs, n_neighbors=5, key_added="few")
    blobs.obsm["noise"] = np.random.default_rng(0).normal(size=(300, 4))
    np.testing.assert_array_equal(run(init_pos="auto"), usual := run())
    np.testing.assert_array_equal(run(use=at("obsp", "few_connectivities")), run(neighbors_key="few"))
    np.testing.assert_array_equal(run(init_pos=at("obsm", "noise")), run(init_pos="noise"))
    np.testing.assert_array_equal(run(rep=at("obsm", "X_pca")), usual)
    assert not np.array_equal(run(rep=at("obsm", "noise")), usual)
    assert set(blobs.obsm) == {"X_pca", "noise"}
    sm.tl.umap(blobs, maxiter=5, out=at("obsm", "mine"))
    np.testing.assert_array_equal(blobs.obsm["mine"], usual)


def test_follows_the_preset_of_scanpy(blobs, monkeypatch):
    if not hasattr(getattr(sc, "Preset", None), "ScanpyV2Preview"):
        pytest.skip("this scanpy has no presets")
    settings = SimpleNamespace(preset=sc.Preset.ScanpyV2Preview)  # the real setting needs further packages
    monkeypatch.setattr(accessors, "sc", SimpleNamespace(settings=settings))
    sm.tl.umap(blobs, maxiter=1)
    assert "umap" in blobs.obsm


@pytest.mark.parametrize("options", [{"min_dist": 0.1, "a": 1, "b": 1}, {"random_state": 1, "rng": 2}])
def test_an_option_that_another_overrides_is_warned_of(blobs, options):
    with pytest.warns(sm.SpaceMAPWarning, match=f"`{next(iter(options))}` has no effect"):
        sm.tl.umap(blobs, maxiter=1, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"min_dist": 2},
        {"a": 1},
        {"maxiter": 5, "n_epochs": 5},
        {"method": "rapids"},
        {"alpha": 0},
        {"init_pos": "recursive"},
        {"compatibility_layout": False},
        {"use": "obsp.gone"},
        {"use": "obsp.connectivities", "neighbors_key": "neighbors"},
        {"rep": "obsm.gone"},
        {"out": "layers.umap"},
        {"out": True, "copy": True},
    ],
)
def test_impossible_options_are_named(blobs, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        sm.tl.umap(blobs, **options)


def test_forces_that_overflow_are_an_error_not_a_map(blobs):
    with pytest.raises(ValueError, match="overflowed"):
        sm.tl.umap(blobs, a=1e6, b=4, alpha=999)
    assert "X_umap" not in blobs.obsm
