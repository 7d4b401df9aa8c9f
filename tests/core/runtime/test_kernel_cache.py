import errno
import os
import tempfile
from pathlib import Path

import pytest

from spacemap._core.runtime import kernel_cache
from spacemap._core.runtime.jit import kernel


def double(x):
    return 2 * x


def was_loaded():
    """Whether a new process would find the kernel in the cache."""
    compiled = kernel(double)
    assert compiled(2) == 4
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def first(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_CHOSEN", str(tmp_path / "chosen"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "chosen"


def refuse_writes(monkeypatch, folder, number):
    write = Path.write_bytes

    def write_bytes(path, data):
        if path.is_relative_to(folder):
            if number == errno.ENOSPC:
                write(path, data[:9])
            raise OSError(number, os.strerror(number))
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", write_bytes)


def test_a_filled_cache_is_read_though_it_cannot_be_written(first, tmp_path, monkeypatch):
    assert not was_loaded()
    refuse_writes(monkeypatch, tmp_path, errno.EROFS)
    assert was_loaded()


@pytest.mark.parametrize("number", [errno.EROFS, errno.ENOSPC])
@pytest.mark.parametrize("everywhere", [False, True])
def test_the_next_folder_is_used_or_none(first, tmp_path, monkeypatch, number, everywhere):
    refuse_writes(monkeypatch, tmp_path if everywhere else first, number)
    assert not was_loaded()
    assert was_loaded() != everywhere
    assert not any(path.is_file() for path in first.rglob("*"))


def test_a_damaged_file_is_replaced(first):
    was_loaded()
    (file,) = first.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-9])
    assert [was_loaded(), was_loaded()] == [False, True]


def test_changed_source_is_compiled_again(first, monkeypatch):
    was_loaded()
    monkeypatch.setattr("spacemap._core.runtime.jit._file_checksum", lambda module: "other")
    assert not was_loaded()


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="no modes here")
def test_a_temporary_folder_that_others_may_write_to_is_not_used(first):
    spare = list(kernel_cache.folders())[-1]
    spare.chmod(0o777)
    assert spare not in kernel_cache.folders()


def test_numba_is_lent_a_folder_only_if_it_has_none(first, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.reload_config", lambda: None)
    monkeypatch.setattr(kernel_cache, "_user_folder", lambda: first)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "as it was")
    kernel_cache.lend_folder_to_numba()
    assert os.environ["NUMBA_CACHE_DIR"] == "as it was"
    first.rmdir()
    first.touch()  # a file in the way stops root too
    kernel_cache.lend_folder_to_numba()
    assert Path(os.environ["NUMBA_CACHE_DIR"]).parent == tmp_path
