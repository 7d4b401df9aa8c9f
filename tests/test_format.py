"""Results stored by a release must open in every later one.

Each ``data/format_<number>.h5ad`` holds 240 simulated points and the result of every tool. None is ever made
again: a change of format adds a file beside them.
"""

from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import neighbors_of

import spacemap as sm


def read(version):
    return ad.read_h5ad(Path(__file__).parent / "data" / f"format_{version}.h5ad")


@pytest.fixture(params=[1, 2, 3])
def version(request):
    return request.param


@pytest.fixture
def stored(version):
    yield read(version)
    plt.close("all")


@pytest.mark.parametrize("basis", ["spacemap", "paper", "scalemap", "umap", "cpm"])
def test_a_stored_map_is_drawn_where_it_was(stored, basis):
    ax = sm.pl.spacemap(stored, basis=basis, show=False)
    np.testing.assert_allclose(
        np.sort(ax.collections[0].get_offsets(), axis=0), np.sort(stored.obsm[f"X_{basis}"], axis=0)
    )


@pytest.mark.parametrize(
    "plot",
    [
        sm.pl.density,
        sm.pl.dimension,
        sm.pl.reliability,
        sm.pl.bridges,
        lambda adata, show: sm.pl.bridge(adata, "narrow", "wide", show=show),
        lambda adata, show: sm.pl.dimension(adata, "cpm", show=show),
    ],
)
def test_stored_results_are_drawn(stored, plot):
    assert all(ax.has_data() for ax in np.atleast_1d(plot(stored, show=False)))


@pytest.mark.parametrize("basis", ["spacemap", "paper", "scalemap", "umap", "sampled"])
def test_new_cells_land_beside_their_twins_on_a_stored_map(stored, basis):
    query = ad.AnnData(stored.X + np.float32(1e-3), obs=stored.obs.filter(["total_counts"]), var=stored.var)
    sm.tl.project(query, stored, basis=basis)
    y = stored.obsm[f"X_{basis}"]
    errors = np.linalg.norm(query.obsm[f"X_{basis}"] - y, axis=1)
    assert np.median(errors / neighbors_of(y, 15).distances[:, -1]) < 1


def test_the_record_is_whole(stored, version):
    record = stored.uns["spacemap"]
    assert record["format_version"] == version
    assert record["d_global"] == pytest.approx(1 / np.mean(1 / stored.obs["spacemap_global_dim"]))
    assert stored.uns["spacemap_bridges"]["table"]["kind"].tolist() == ["bridge"]


def test_todays_format_has_its_file(blobs):
    sm.tl.spacemap(blobs, n_epochs=0)
    version = blobs.uns["spacemap"]["format_version"]
    assert read(version).uns["spacemap"]["format_version"] == version


def test_a_stored_correction_of_depth_is_applied_to_new_cells():
    stored = read(2)
    query = ad.AnnData(stored.X + np.float32(1e-3), obs=stored.obs[["total_counts"]], var=stored.var)
    sm.tl.project(query, stored)
    old, new = (
        np.log(a.obs["spacemap_radius_corrected"] / a.obs["spacemap_radius"]) for a in (stored, query)
    )
    assert old.std() > 0.05 and np.corrcoef(old, new)[0, 1] > 0.9


def test_stored_results_are_still_known_as_ours():
    stored = read(2)
    sm.tl.spacemap(stored, key_added="sampled", n_epochs=0)
    sm.tl.spacemap(stored, n_epochs=0)
    assert not {"sampled_fit_weight", "spacemap_detached"} & set(stored.obs)
    assert {"guess", "guess_confidence", "spacemap_bridge"} <= set(stored.obs)


def test_a_map_that_was_checked_in_format_2_is_known_to_have_moved():
    stored = read(2)
    stored.obsm["X_spacemap"] = stored.obsm["X_spacemap"][::-1]
    with pytest.raises(ValueError, match="not the map that was checked"):
        sm.pl.reliability(stored, show=False)


def test_reading_upgrades_nothing_in_place(stored):
    before = {key: repr(record) for key, record in stored.uns.items()}
    sm.tl.compare(stored, readability=False)
    sm.pl.bridges(stored, show=False)
    assert {key: repr(stored.uns[key]) for key in before} == before
