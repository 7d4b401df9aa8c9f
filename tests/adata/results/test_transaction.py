import anndata as ad
import numpy as np
import pandas as pd
import pytest
from stored_graphs import embed

from spacemap._adata import log
from spacemap._adata.results import transaction as writing
from spacemap._adata.results.save import Entry, save
from spacemap._adata.results.slots import read_basis, read_labels, read_result, slots
from spacemap._adata.results.transaction import commit


def state(adata):
    return (
        adata.is_view,
        list(adata.obs.to_dict("list").items()),
        {key: value.tobytes() for key, value in adata.obsm.items()},
        {key: value.data.tobytes() for key, value in adata.obsp.items()},
        {key: repr(value) for key, value in adata.uns.items()},
    )


@pytest.mark.parametrize("view", [False, True])
@pytest.mark.parametrize("step", range(7))
def test_ctrl_c_at_any_step_leaves_all_as_it_was(blobs, monkeypatch, view, step):
    blobs.obs["a"], blobs.obs["b"] = 1, 2
    blobs.obsm["old"], blobs.uns["old"] = np.ones((300, 2)), {"a": 0}
    adata = blobs[:300] if view else blobs
    before, put, calls = state(adata), writing._put, iter(range(100))

    def interrupted(*args):
        put(*args)
        if next(calls) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(writing, "_put", interrupted)
    with pytest.raises(KeyboardInterrupt):
        changes = {
            "obsm": {"old": np.zeros((300, 2)), "new": np.zeros((300, 2))},
            "obsp": {"distances": None},
            "uns": {"old": {"a": 1}},
            "obs": {"label": None, "a": None, "b": np.zeros(300)},
        }
        commit(adata, changes, copy=False)
    assert state(adata) == before


def test_a_wrong_length_leaves_all_as_it_was(blobs):
    before = state(blobs)
    with pytest.raises(ValueError, match=r"[Ll]ength"):
        commit(blobs, {"obsm": {"new": np.zeros((300, 2))}, "obs": {"x": np.zeros(3)}}, copy=False)
    assert state(blobs) == before


def test_ctrl_c_during_a_run_leaves_all_as_it_was(blobs, monkeypatch):
    def clock():
        raise KeyboardInterrupt

    monkeypatch.setattr(log, "monotonic", clock)
    before = state(blobs)
    with pytest.raises(KeyboardInterrupt):
        embed(blobs)
    assert state(blobs) == before


@pytest.mark.parametrize(("key", "match"), [("pca", "a representation"), ("mine", "a neighbour graph")])
def test_a_map_never_replaces_its_own_input(blobs, key, match):
    blobs.uns["mine"] = blobs.uns["neighbors"]
    before = state(blobs)
    with pytest.raises(ValueError, match=f"{match}.*another `key_added`"):
        embed(blobs, key_added=key)
    assert state(blobs) == before


def test_copy(blobs):
    before = state(blobs)
    entry = Entry("r", "map", {}, {"x": pd.Series(np.arange(300))})
    assert save(blobs, entry, copy=True).obs["x"].tolist() == list(range(300))
    assert state(blobs) == before


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_records_survive_saving(blobs, tmp_path, suffix):
    table = pd.DataFrame({"source": pd.Categorical(["G1/S"]), "n": [3]}, index=["0"])
    record = {
        "pair": (1, 2),
        "names": pd.Series(["G1/S", "M"]),
        "f": np.mean,
        "x": np.float32(2),
        "table": table,
    }
    blanks = {"none": None, "empty": [], "nested": {"blank": "", "dict": {}}}
    save(blobs, Entry("r", "map", record | blanks), copy=False)
    getattr(blobs, f"write_{suffix}")(path := tmp_path / f"a.{suffix}")
    back = read_result(getattr(ad, f"read_{suffix}")(path), "r", "sm.tl.x")
    assert set(back) == {*record, "format_version", "slots"}
    assert (list(back["pair"]), list(back["names"]), back["f"]) == ([1, 2], ["G1/S", "M"], "mean")
    assert back["table"]["source"].tolist() == ["G1/S"]


def test_missing_and_newer_results(blobs):
    with pytest.raises(ValueError, match=r"Run `sm\.tl\.x` first"):
        read_result(blobs, "r", "sm.tl.x")
    blobs.uns["r"] = {"format_version": 99}
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        read_result(blobs, "r", "sm.tl.x")


def test_names_and_readers(pbmc):
    for key in ("a", "X_a"):
        where = slots(key, "spacemap")
        assert (where.obsm, where.obs("radius"), where.uns) == ("X_a", "a_radius", "a")
    np.testing.assert_allclose(read_basis(pbmc, "umap"), pbmc.obsm["X_umap"], rtol=1e-6)
    with pytest.raises(ValueError, match=r"no map 'tsne'.*'X_umap'"):
        read_basis(pbmc, "tsne")
    with pytest.raises(ValueError, match=r"no column 'leiden'.*'louvain'"):
        read_labels(pbmc, "leiden")
    with pytest.raises(ValueError, match="measurements"):
        read_labels(pbmc, "percent_mito")
