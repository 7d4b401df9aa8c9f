import os
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from command_line import contents, load, one_line, run, save
from scipy import sparse
from stored_graphs import embed

import spacemap as sm
from spacemap._adata.results.transaction import commit


@pytest.mark.parametrize("last", ["h5ad", "zarr"])
@pytest.mark.parametrize("first", ["h5ad", "zarr"])
def test_all_is_kept_and_the_map_is_the_functions(rich, tmp_path, first, last):
    source, target = save(rich, tmp_path / f"in.{first}"), tmp_path / "new" / f"out.{last}"
    assert run(source, "-o", target, "--random-state", 3, "--density", 0.5) == 0
    out, rich = load(target), load(source)
    np.testing.assert_array_equal(out.obsm["X_spacemap"], embed(rich, random_state=3, density=0.5)[0])
    pd.testing.assert_frame_equal(out.obs, rich.obs)
    np.testing.assert_equal([out.X, out.raw.X, out.varm["PCs"]], [rich.X, rich.raw.X, rich.varm["PCs"]])
    np.testing.assert_equal(dict(out.uns), dict(rich.uns))
    assert (out.layers["counts"] != rich.layers["counts"]).nnz == 0
    np.testing.assert_array_equal(out.obsp["distances"].indices, rich.obsp["distances"].indices)
    assert list(target.parent.iterdir()) == [target]


def test_x_is_not_read_and_unknown_groups_are_kept(source, monkeypatch):
    with h5py.File(source, "a") as file:
        file["extra"] = [1, 2]
        del file["X"]
        file.create_dataset("X", (300, 60), "f", external=[("missing.bin", 0, 72_000)])
    assert run(source, "-o", source, "--recompute", "yes") == 0
    assert run(source, "-o", source, "--use-rep", "X") == 1
    with h5py.File(source) as file:
        assert list(file["extra"]) == [1, 2]
        assert file["obsm/X_spacemap"].shape == (300, 2)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_x_is_read_when_there_are_no_pcs(blobs, tmp_path, suffix):
    adata = ad.AnnData(sparse.csr_matrix(blobs.X) if suffix == "zarr" else blobs.X)
    assert run(save(adata, tmp_path / f"in.{suffix}"), "-o", tmp_path / "out.h5ad") == 0
    np.testing.assert_array_equal(load(tmp_path / "out.h5ad").obsm["X_spacemap"], embed(adata)[0])


def test_bridges_picture_and_a_second_run(source, tmp_path):
    first, second, picture = (
        tmp_path / "a.h5ad",
        save(load(source)[:5].copy(), tmp_path / "b.zarr"),
        tmp_path / "a.png",
    )
    assert run(source, "-o", first, "--groupby", "label", "--counts", "counts", "--plot", picture) == 0
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert run(first, "-o", second, "--n-components", 3, "--groupby", "label") == 0
    out = load(second)
    assert out.obsm["X_spacemap"].shape == (300, 3)
    assert list(out.obs) == list(load(first).obs)
    assert "kind" in out.uns["spacemap_bridges"]["table"]


def test_the_file_that_ships_with_scanpy(pbmc, tmp_path):
    shipped = next(Path(sc.datasets.__file__).parent.glob("10x_pbmc68k_reduced*"))
    if shipped.suffix != ".h5ad":
        pytest.skip("this scanpy ships no .h5ad")
    assert run(shipped, "-o", tmp_path / "out.h5ad") == 0
    out = load(tmp_path / "out.h5ad")
    np.testing.assert_array_equal(out.obsm["X_spacemap"], embed(pbmc)[0])
    assert set(out.uns) == set(pbmc.uns)
    assert out.raw.shape == pbmc.raw.shape


def not_anndata(path):
    with h5py.File(path, "w") as file:
        file["matrix"] = [1]


def without_index(path):
    with h5py.File(path, "a") as file:
        del file["obs/_index"]


BAD_INPUT = {
    "does not exist": Path.unlink,
    "is empty": lambda path: path.write_bytes(b""),
    "is not an .h5ad": lambda path: path.write_text("cell,gene\n"),
    "is truncated": lambda path: os.truncate(path, 20_000),
    "no AnnData object, but: matrix": not_anndata,
    "not a zarr store": lambda path: (path.unlink(), path.mkdir()),
    "cannot be read": without_index,
}


@pytest.mark.parametrize("cause", BAD_INPUT)
def test_bad_input_gets_one_line(source, tmp_path, capfd, cause):
    BAD_INPUT[cause](source)
    before = contents(tmp_path)
    assert run(source, "-o", tmp_path / "out.h5ad") == 1
    assert cause in one_line(capfd)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o out.csv", ".h5ad or .zarr"),
        ("-o mine.zarr", "will not be replaced"),
        ("-o in.h5ad/out.h5ad", "Cannot write"),
        ("-o out.h5ad --groupby leiden", "'label'"),
        ("-o out.h5ad --groupby label --counts raw", "which has: counts"),
        ("-o out.h5ad --counts counts", "need --groupby"),
        ("-o out.h5ad --plot out.txt", ".png"),
        ("-o out.h5ad --plot out.png --use-rep scvi", "'X_pca'"),
        ("-o out.h5ad --plot out.png --color CD3E", "CD3E"),
        ("-o out.h5ad --plot out.png --split-by diet", "no column 'diet'"),
        ("-o out.h5ad --split-by label", "needs --plot"),
        ("-o out.zarr.zip", "can be read, but not written"),
        ("-o out.h5ad --depth umis", "'count'"),
        ("-o out.h5ad --doublet-rate 0", "need --groupby"),
        ("-o out.h5ad --groupby label --doublet-rate 8", "`doublet_rate`"),
        ("-o out.h5ad --eta 2", "`eta`"),
    ],
)
def test_bad_flags_get_one_line(source, tmp_path, monkeypatch, capfd, flags, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.zarr" / "thesis").mkdir(parents=True)
    before = contents(tmp_path)
    assert run(source, *flags.split()) == 1
    assert cause in one_line(capfd)
    assert contents(tmp_path) == before


def test_a_store_is_not_replaced_by_its_own_output(rich, tmp_path, capfd):
    store = save(rich, tmp_path / "in.zarr")
    assert run(store, "-o", store) == 1
    assert "overlaps" in capfd.readouterr().err


def test_a_warning_is_one_line(rich, tmp_path, capfd):
    assert run(save(rich[::2].copy(), tmp_path / "in.h5ad"), "-o", tmp_path / "out.h5ad") == 0
    assert one_line(capfd).startswith("spacemap: warning: The stored graph has lost neighbours")


@pytest.mark.parametrize(
    ("flags", "as_groups"),
    [
        ("--groupby id --split-by label", True),
        ("--color id", True),
        ("--color n_genes", False),
        ("--color 7", False),
    ],
)
def test_integers_are_drawn_as_groups_if_they_are_clusters(blobs, tmp_path, flags, as_groups):
    blobs.obs["id"], blobs.obs["n_genes"] = blobs.obs["label"].cat.codes, np.arange(300) // 4
    source, picture = save(blobs, tmp_path / "in.h5ad"), tmp_path / "map.svg"
    assert run(source, "-o", source, "--plot", picture, *flags.split()) == 0
    assert ('id="legend_1"' in picture.read_text()) == as_groups
    assert load(source).obs["id"].dtype == np.int8


def test_any_slot_that_a_tool_writes_or_removes_is_carried_over(source, tmp_path, monkeypatch):
    def tool(adata, **_):
        changes = {
            "obs": {"label": adata.obs["label"].cat.reorder_categories(list("cba")), "count": None},
            "var": {"used": True},
            "varm": {"loadings": np.ones((60, 3)), "PCs": None},
            "obsp": {"graph": sparse.eye(300, format="csr"), "distances": None},
            "layers": {"counts": None},
            "uns": {"notes": {"names": adata.uns["notes"]["names"], "n": 4}, "neighbors": None},
        }
        commit(adata, changes, copy=False)
        commit(ad.AnnData(), {"uns": {"of_another_object": 1}}, copy=False)

    monkeypatch.setattr("spacemap.tl.spacemap", tool)
    assert run(source, "-o", source) == 0
    out = load(source)
    assert list(out.obs) == ["label"] and list(out.obs["label"].cat.categories) == list("cba")
    assert out.var["used"].all() and list(out.varm) == ["loadings"] and "counts" not in out.layers
    assert set(out.obsp) == {"connectivities", "graph"}
    np.testing.assert_equal(dict(out.uns), {"notes": {"names": np.array(["G1/S", "M"], object), "n": 4}})


@pytest.mark.parametrize(("flags", "depth"), [("", "auto"), ("--depth umis", "umis"), ("--depth none", None)])
def test_depth_is_found_on_disk_named_or_off(blobs, tmp_path, flags, depth):
    sizes = np.random.default_rng(0).lognormal(0, 0.5, (300, 1))
    centres = 8 * np.eye(10, dtype="f")[blobs.obs["label"].cat.codes]
    adata = ad.AnnData(blobs.X, obs=blobs.obs.assign(umis=1000 * sizes.ravel() ** 2))
    adata.obsm["X_pca"] = (centres + (blobs.obsm["X_pca"] - centres) / np.sqrt(sizes)).astype("f")
    adata.layers["counts"] = sparse.csr_matrix(np.random.default_rng(0).poisson(5 * sizes, (300, 60)))
    source = save(adata, tmp_path / "in.h5ad")
    assert run(source, "-o", source, "--groupby", "label", "--doublet-rate", 0.02, *flags.split()) == 0
    out = load(source)
    np.testing.assert_array_equal(out.obsm["X_spacemap"], embed(adata, depth=depth)[0])
    assert ("spacemap_radius_corrected" in out.obs) == (depth is not None)
    sm.tl.bridges(adata, "label", depth=depth, doublet_rate=0.02)
    np.testing.assert_equal(out.uns["spacemap_bridges"]["params"], adata.uns["spacemap_bridges"]["params"])
