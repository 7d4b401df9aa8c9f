"""Files as other programs and other releases write them."""

import shutil

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from command_line import contents, load, one_line, run, save

import spacemap as sm


def write_as_anndata_07(adata, path):
    """Arrays and mappings have no encoding, and a categorical is codes with a reference to its categories."""
    with h5py.File(path, "w") as root:
        root["X"], root["obsm/X_pca"], root["raw/X"] = adata.X, adata.obsm["X_pca"], adata.X
        for name, frame in (("obs", adata.obs), ("var", adata.var), ("raw/var", adata.var)):
            table = root.create_group(name)
            table.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0", "_index": "index"})
            table.attrs["column-order"] = list(frame)
            table["index"] = frame.index.to_numpy(object)
            for key, column in frame.items():
                if column.dtype != "category":
                    table[key] = column.to_numpy()
                    continue
                table[key], table[f"__categories/{key}"] = (
                    column.cat.codes,
                    column.cat.categories.to_numpy(object),
                )
                table[f"__categories/{key}"].attrs["ordered"] = column.cat.ordered
                table[key].attrs["categories"] = table[f"__categories/{key}"].ref
    return path


@pytest.mark.parametrize("name", ["in.h5ad", "out.zarr"])
@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning")
def test_the_layout_of_anndata_07(blobs, tmp_path, name):
    blobs.obs["CD4/CD8"] = np.arange(300.0)
    blobs.obs["stage"] = pd.Categorical(["late", "early", None] * 100, ["late", "early"], ordered=True)
    blobs.var["kind"] = pd.Categorical(["gene"] * 60)
    source = write_as_anndata_07(blobs, tmp_path / "in.h5ad")
    before = load(source)
    assert run(source, "-o", tmp_path / name, "--groupby", "label") == 0
    out = load(tmp_path / name)
    pd.testing.assert_frame_equal(out.obs[list(before.obs)], before.obs)
    pd.testing.assert_frame_equal(out.raw.var, before.var)
    assert out.obs["spacemap_bridge"].dtype == "category"
    if name == "in.h5ad":  # newer readers refuse a table of the old version with a column of the new
        with h5py.File(source) as root:
            assert root["obs"].attrs["encoding-version"] == "0.2.0" and "__categories" not in root["obs"]


def test_nullable_strings_go_to_zarr_and_back(blobs, tmp_path):
    blobs.obs.index = blobs.obs.index.astype("string")
    blobs.obs["note"] = pd.array(["é", None, ""] * 100, "string")
    with ad.settings.override(allow_write_nullable_strings=True), h5py.File(tmp_path / "a.h5ad", "w") as root:
        ad.io.write_elem(root, "/", blobs)
    assert run(tmp_path / "a.h5ad", "-o", tmp_path / "b.zarr", "--groupby", "label") == 0
    assert run(tmp_path / "b.zarr", "-o", tmp_path / "c.h5ad") == 0
    before = load(tmp_path / "a.h5ad").obs
    pd.testing.assert_frame_equal(load(tmp_path / "c.h5ad").obs[list(before)], before)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_is_written_in_anndatas_format(blobs, tmp_path, version):
    zarr = pytest.importorskip("zarr", "3")
    ad.io.write_elem(zarr.open_group(tmp_path / "in.zarr", mode="w", zarr_format=version), "/", blobs)
    assert run(tmp_path / "in.zarr", "-o", tmp_path / "out.zarr") == 0
    ours, theirs = tmp_path / "out.zarr", save(blobs, tmp_path / "theirs.zarr")
    assert {path.name for path in ours.iterdir()} >= {path.name for path in theirs.iterdir()}
    np.testing.assert_array_equal(load(ours).X, blobs.X)


@pytest.mark.parametrize(("inside", "name"), [("in.zarr", "out.zarr"), (".", "out.h5ad")])
def test_a_zipped_store_is_read(blobs, tmp_path, inside, name):
    store = save(blobs, tmp_path / "in.zarr")
    archive = shutil.make_archive(store, "zip", store if inside == "." else tmp_path, inside)
    assert run(archive, "-o", tmp_path / name) == 0
    out = load(tmp_path / name)
    np.testing.assert_array_equal(out.X, blobs.X)
    assert out.obsm["X_spacemap"].shape == (300, 2)


def test_mudata_goes_through_h5mu_and_zarr(blobs, tmp_path, capfd, recwarn):
    mudata = pytest.importorskip("mudata")
    protein = ad.AnnData(blobs.X[::-1, :5].copy(), obs=blobs.obs[[]][::-1], var={"var_names": list("vwxyz")})
    mdata = mudata.MuData({"rna": blobs, "prot": protein})
    mdata.obsm["X_joint"], mdata.obs["type"] = blobs.obsm["X_pca"], blobs.obs["label"]
    mdata.write(source := tmp_path / "a.h5mu")
    flags = ["--use-rep", "X_joint", "--groupby", "type"]
    assert run(source, "-o", source, *flags, "--plot", tmp_path / "map.png") == 0
    assert run(source, "-o", tmp_path / "b.zarr", *flags) == 0
    assert run(tmp_path / "b.zarr", "-o", tmp_path / "c.h5mu", *flags) == 0
    sm.tl.spacemap(mdata, use_rep="X_joint", n_epochs=10)
    for out in map(mudata.read, (source, tmp_path / "c.h5mu")):
        np.testing.assert_array_equal(out.obsm["X_spacemap"], mdata.obsm["X_spacemap"])
        np.testing.assert_array_equal(out["prot"].X, protein.X)
        assert list(out.mod) == ["rna", "prot"] and "spacemap_bridge" in out.obs
    assert not [w for w in recwarn if "not created by" in str(w.message)]

    before, _ = contents(tmp_path), capfd.readouterr()
    assert run(source, "-o", tmp_path / "d.h5ad") == 1
    assert "must end in .h5mu" in one_line(capfd)
    assert contents(tmp_path) == before
