"""Whatever happens, the command harms no file."""

import errno
import os
import shutil
import signal
import stat
from pathlib import Path

import h5py
import numpy as np
import pytest
from command_line import contents, load, one_line, run, save
from stored_graphs import embed

import spacemap as sm
from spacemap._cli import add_results


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize("name", ["in.h5ad", "old.h5ad", "out.zarr"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_writing_leaves_nothing(source, tmp_path, monkeypatch, name, number):
    shutil.copy(source, tmp_path / "old.h5ad")
    before = contents(tmp_path)

    def patch(*_):
        # Even a kill that allows no cleaning up would leave every visible file as it was.
        assert {k: v for k, v in contents(tmp_path).items() if ".partial" not in str(k)} == before
        signal.raise_signal(number)

    monkeypatch.setattr(add_results, "_patch", patch)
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


@pytest.mark.parametrize("error", [OSError(errno.EIO, ""), KeyboardInterrupt()])
def test_an_earlier_store_is_put_back_if_the_new_one_cannot_take_its_place(
    source, tmp_path, monkeypatch, error
):
    earlier = save(load(source)[:5].copy(), tmp_path / "out.zarr")
    before, replace, gone = contents(tmp_path), os.replace, []

    def fail(draft, target):
        if Path(target) != earlier:
            return replace(draft, target)
        gone.append(not earlier.exists())
        raise error

    monkeypatch.setattr(os, "replace", fail)
    assert run(source, "-o", earlier) in (1, 130)
    assert gone == [True]
    assert contents(tmp_path) == before


def lose_a_slot(root):
    del root["varm/PCs"]


def spoil_the_map(root):
    root["obsm/X_spacemap"][7] = 0


def spoil_a_table(root):
    root["obs"].attrs["encoding-version"] = "0.1.0"
    del root["obs/label/codes"]


@pytest.mark.parametrize("damage", [lose_a_slot, spoil_the_map, spoil_a_table])
def test_an_output_that_is_not_read_back_replaces_nothing(source, tmp_path, monkeypatch, capfd, damage):
    before, write = contents(tmp_path), add_results.write_copy

    def write_badly(source, draft, changes):
        write(source, draft, changes)
        with h5py.File(draft, "r+") as root:
            damage(root)

    monkeypatch.setattr(add_results, "write_copy", write_badly)
    assert run(source, "-o", source) == 1
    assert "Cannot write" in one_line(capfd)
    assert contents(tmp_path) == before


def test_an_input_that_is_saved_again_meanwhile_is_not_overwritten(source, rich, monkeypatch, capfd):
    newer, tool = save(rich[::-1].copy(), source.with_name("newer.h5ad")), sm.tl.spacemap
    wanted = newer.read_bytes()
    monkeypatch.setattr(sm.tl, "spacemap", lambda *a, **k: (tool(*a, **k), newer.replace(source)))
    assert run(source, "-o", source) == 1
    assert "was changed" in one_line(capfd)
    assert contents(source.parent) == {source: wanted}


def test_a_failed_picture_costs_neither_the_map_nor_the_earlier_picture(source, tmp_path, monkeypatch, capfd):
    picture = tmp_path / "map.png"
    picture.write_text("earlier")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path, **__: path.write_text("ha") / 0)
    assert run(source, "-o", source, "--plot", picture) == 1
    assert "The map is saved" in one_line(capfd)
    assert "X_spacemap" in load(source).obsm
    assert picture.read_text() == "earlier" and set(tmp_path.iterdir()) == {source, picture}


@pytest.mark.parametrize(("name", "wanted"), [("in.h5ad", 0o600), ("in.h5ad", 0o664), ("out.zarr", 0o750)])
def test_what_is_replaced_keeps_its_mode_and_owner(source, tmp_path, usual_umask, name, wanted):
    target = save(load(source), tmp_path / name)
    target.chmod(wanted)
    os.utime(target, (0, 0))
    if os.geteuid() == 0:
        os.chown(target, 1234, 4321)
    before = target.stat()
    assert run(source, "-o", target) == 0
    assert (mode(target), target.stat().st_uid, target.stat().st_gid) == (
        wanted,
        before.st_uid,
        before.st_gid,
    )
    assert target.stat().st_mtime > 0


@pytest.mark.parametrize(("given", "wanted"), [(0o600, 0o600), (0o440, 0o640), (0o444, 0o644)])
def test_a_new_output_is_as_private_as_the_input_and_writable(source, tmp_path, usual_umask, given, wanted):
    source.chmod(given)
    assert run(source, "-o", tmp_path / "out.h5ad") == 0
    assert mode(tmp_path / "out.h5ad") == wanted


def test_a_read_only_output_is_refused(source, tmp_path, monkeypatch, capfd):
    source.chmod(0o444)
    if os.geteuid() == 0:  # who may write to anything
        monkeypatch.setattr(os, "access", lambda path, how, **_: how != os.W_OK or mode(Path(path)) & 0o200)
    before = contents(tmp_path)
    assert run(source, "-o", source) == 1
    assert "read-only" in one_line(capfd)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_symbolic_link_stays_a_link(source, tmp_path, suffix):
    real, link = save(load(source), tmp_path / f"real.{suffix}"), tmp_path / f"link.{suffix}"
    link.symlink_to(real.name)
    assert run(source, "-o", link) == 0
    assert link.is_symlink() and "X_spacemap" in load(real).obsm


def test_what_is_no_file_of_cells_is_not_replaced(source, tmp_path, capfd):
    import zarr

    os.mkfifo(tmp_path / "pipe.h5ad")
    (tmp_path / "loop.h5ad").symlink_to("loop.h5ad")
    zarr.open_group(str(tmp_path / "slide.zarr"), mode="w").create_group("images")
    before = contents(tmp_path)
    for name in ("pipe.h5ad", "loop.h5ad", "slide.zarr"):
        assert run(source, "-o", tmp_path / name) == 1
        assert name in one_line(capfd)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("kind", ["external", "virtual"])
def test_files_that_the_input_links_to_are_untouched_and_not_needed_again(source, rich, tmp_path, kind):
    shutil.copy(source, tmp_path / "other.h5ad")
    with h5py.File(source, "r+") as root:
        if kind == "external":
            del root["obsm"]
            root["obsm"] = h5py.ExternalLink("other.h5ad", "obsm")
        else:
            del root["X"]
            layout = h5py.VirtualLayout(rich.shape, "f")
            layout[:] = h5py.VirtualSource("other.h5ad", "X", rich.shape)
            root.create_virtual_dataset("X", layout)
    before = contents(tmp_path)
    assert run(source, "-o", tmp_path / "elsewhere" / "out.h5ad") == 0
    assert before.items() <= contents(tmp_path).items()
    out = load(tmp_path / "elsewhere" / "out.h5ad")
    np.testing.assert_array_equal(out.X, rich.X)
    assert set(out.obsm) == {"X_pca", "X_spacemap"}


def test_a_share_without_modes_gets_a_new_output(source, tmp_path, monkeypatch):
    def chmod(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    (out := tmp_path / "out.h5ad").touch()
    os.utime(out, (0, 0))
    monkeypatch.setattr(os, "chmod", chmod)
    for path in (out, tmp_path / "new.h5ad"):
        assert run(source, "-o", path) == 0
        assert "X_spacemap" in load(path).obsm and path.stat().st_mtime > 0


@pytest.mark.parametrize(("path", "code"), [("X", 0), ("obsm/X_pca", 1)])
def test_an_unknown_compression_is_named_if_it_is_in_the_way(source, capfd, path, code):
    with h5py.File(source, "r+") as root:
        shape, attributes = root[path].shape, dict(root.pop(path).attrs)
        # HDF5 keeps the filters from 256 to 511 for tests.
        data = root.create_dataset(
            path, shape, "f4", chunks=shape, compression=300, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0, 0), b"packed")
        data.attrs.update(attributes)
    assert run(source, "-o", source, "--depth", "none") == code
    assert ("hdf5plugin" in capfd.readouterr().err) == bool(code)
