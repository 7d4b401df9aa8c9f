import os
import shutil
import signal
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from stored_graphs import embed

from spacemap._cli import files, main


def run(*args):
    return main(["embed", *map(str, args), "--n-epochs", "10"])


def load(path):
    return getattr(ad, f"read_{path.suffix[1:]}")(path)


def save(adata, path):
    getattr(adata, f"write_{path.suffix[1:]}")(path)
    return path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def one_line(capture):
    (line,) = capture.readouterr().err.splitlines()
    return line


@pytest.fixture
def rich(blobs):
    blobs.raw = blobs
    blobs.layers["counts"] = sparse.csr_matrix(np.abs(blobs.X).round())
    blobs.obs["count"] = pd.array([1, None, 3] * 100, "Int64")
    blobs.varm["PCs"] = np.ones((60, 2))
    blobs.uns["notes"] = {"who": "é", "names": np.array(["G1/S", "M"], object), "n": 3}
    return blobs


@pytest.fixture
def source(rich, tmp_path):
    return save(rich, tmp_path / "in.h5ad")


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


@pytest.mark.parametrize("name", ["in.h5ad", "old.h5ad", "out.zarr"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_writing_leaves_nothing(source, tmp_path, monkeypatch, name, number):
    shutil.copy(source, tmp_path / "old.h5ad")
    before = contents(tmp_path)

    def patch(*_):
        # Even a kill that allows no cleaning up would leave every visible file as it was.
        assert {k: v for k, v in contents(tmp_path).items() if ".partial" not in str(k)} == before
        signal.raise_signal(number)

    monkeypatch.setattr(files, "_patch", patch)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(SystemExit, match=str(128 + number)):
            raise SystemExit(run(source, "-o", tmp_path / name))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(("name", "share"), [("in.h5ad", 0.5), ("in.h5ad", 1.01), ("out.zarr", 0.05)])
def test_a_full_disk_leaves_nothing(source, tmp_path, capsys, name, share):
    resource = pytest.importorskip("resource")
    embed(load(source))  # compiled code is cached while there is still room
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * source.stat().st_size), limits[1]))
    try:
        code = run(source, "-o", tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 1
    assert one_line(capsys).endswith(f"{name}: File too large.")
    assert contents(tmp_path) == before
