import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from oracles import recall
from scipy.spatial import procrustes

import spacemap as sm


def mapped(adata, tool=sm.tl.spacemap, **options):
    return tool(adata, copy=True, key_added="a", **options).obsm["X_a"]


@pytest.fixture
def earlier(blobs):
    """Two thirds of the cells in another order, with a map that no tool would make by itself."""
    rng = np.random.default_rng(0)
    cells = blobs[rng.permutation(300)[:200]]
    places = np.array([[0, 0], [-10, 2], [-3, -12]])[cells.obs["label"].cat.codes] + rng.normal(size=(200, 2))
    return AnnData(obs=cells.obs.copy(), obsm={"X_a": places})


def frame(earlier):
    return pd.DataFrame(earlier.obsm["X_a"], earlier.obs_names)


@pytest.mark.parametrize("tool", [sm.tl.spacemap, sm.tl.umap, sm.tl.scalemap, sm.tl.cpm])
def test_an_earlier_map_is_matched_by_name(blobs, earlier, tool):
    y = mapped(blobs, tool, init_pos=earlier)
    np.testing.assert_array_equal(y, mapped(blobs, tool, init_pos=frame(earlier)))
    kept = y[blobs.obs_names.get_indexer(earlier.obs_names)]
    centred = [(each - each.mean(axis=0)).ravel() for each in (kept, earlier.obsm["X_a"])]
    assert np.corrcoef(centred)[0, 1] > 0.8


def test_a_cell_that_the_earlier_map_lacks_starts_with_its_neighbours(blobs, earlier):
    y, label = mapped(blobs, init_pos=earlier, n_epochs=0), blobs.obs["label"].cat.codes.to_numpy()
    assert procrustes(earlier.obsm["X_a"], y[blobs.obs_names.get_indexer(earlier.obs_names)])[2] < 1e-4
    centres = np.array([y[label == group].mean(axis=0) for group in range(3)])
    np.testing.assert_array_equal(np.linalg.norm(y[:, None] - centres, axis=2).argmin(axis=1), label)


def test_a_new_type_with_no_link_to_the_earlier_cells_gets_its_own_place(blobs, earlier):
    y, is_new = mapped(blobs, init_pos=earlier[earlier.obs["label"] != "c"]), blobs.obs["label"] == "c"
    spread = y[is_new].std(axis=0).max()
    assert np.linalg.norm(y[~is_new] - y[is_new].mean(axis=0), axis=1).min() > 3 * spread > 0.1


def test_a_sample_starts_from_an_earlier_map(blobs, earlier):
    del blobs.uns["neighbors"], blobs.obsp["distances"], blobs.obsp["connectivities"]
    y = mapped(blobs, init_pos=earlier, fit_size=150)[blobs.obs_names.get_indexer(earlier.obs_names)]
    assert np.corrcoef([(each - each.mean(axis=0)).ravel() for each in (y, earlier.obsm["X_a"])])[0, 1] > 0.8


def test_the_default_key_is_found_in_the_earlier_object(blobs, earlier):
    expected = mapped(blobs, init_pos=earlier)
    earlier.obsm["X_spacemap"] = earlier.obsm.pop("X_a")
    np.testing.assert_array_equal(mapped(blobs, init_pos=earlier), expected)


@pytest.mark.parametrize("index", [range(300), [f"row{i}" for i in range(300)], ["cell1"] * 300])
def test_a_frame_that_names_no_cells_is_read_by_position(blobs, index):
    places = np.random.default_rng(0).normal(size=(300, 2))
    np.testing.assert_array_equal(
        mapped(blobs, init_pos=pd.DataFrame(places, index), n_epochs=0),
        mapped(blobs, init_pos=places, n_epochs=0),
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda earlier: AnnData(obs=earlier.obs), "no map called"),
        (lambda earlier: frame(earlier).rename(index=str.upper), "names only 0"),
        (lambda earlier: pd.concat([frame(earlier)] * 2), "occur twice"),
        (lambda earlier: frame(earlier) * np.nan, "NaN"),
        (lambda earlier: frame(earlier)[[0]], "columns"),
    ],
)
def test_an_unusable_earlier_map_is_refused(blobs, earlier, spoil, message):
    before = repr(blobs)
    with pytest.raises(ValueError, match=message):
        sm.tl.spacemap(blobs, init_pos=spoil(earlier), key_added="a")
    assert repr(blobs) == before


def test_flat_data_follow_their_start():
    """They have a shorter way of their own, which must not pass over `init_pos`."""
    points = np.random.default_rng(0).random((600, 2)) * [3, 1]
    for start in (points[:, ::-1], points * [-1, 1]):
        y = mapped(AnnData(points), init_pos=start)
        assert np.corrcoef((start - start.mean(axis=0)).ravel(), y.ravel())[0, 1] > 0.9


@pytest.mark.parametrize("init_pos", ["pca", "spectral", "random", "X_umap", "umap"])
def test_every_start_gives_a_good_map(pbmc, init_pos):
    x = pbmc.obsm["X_pca"]
    assert recall(x, mapped(pbmc, init_pos=init_pos)) > recall(x, pbmc.obsm["X_umap"])


def test_a_given_start_is_where_cells_start_and_how_the_map_faces(blobs):
    first = mapped(blobs)
    turned = first[:, ::-1] * [-1, 1]
    assert procrustes(turned, mapped(blobs, init_pos=turned, n_epochs=0))[2] < 1e-4
    assert np.corrcoef(turned.ravel(), mapped(blobs, init_pos=turned).ravel())[0, 1] > 0.9


def test_paga_start(blobs):
    with pytest.raises(ValueError, match=r"sc\.pl\.paga"):
        sm.tl.spacemap(blobs, init_pos="paga")
    nodes = np.array([[0, 0], [1, 0], [5, 1.0]])
    blobs.uns["paga"] = {"groups": "label", "pos": nodes}
    y = mapped(blobs, init_pos="paga", n_epochs=0)
    assert procrustes(nodes, [y[blobs.obs["label"] == label].mean(axis=0) for label in "abc"])[2] < 0.01
