"""HDF5 files and zarr stores behind one interface: opening, copying and converting them."""

import io
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
from anndata.io import read_elem, write_elem

_BLOCK_BYTES = 2**25
_CHUNK_BYTES = 2**21
_CONTAINERS = ("anndata", "raw", "dict", "csr_matrix", "csc_matrix")


def is_zarr(path: Path) -> bool:
    """Whether this is the folder of a zarr group."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


@contextmanager
def open_root(path: Path, mode: Any) -> Iterator[Any]:
    """The top group, in mode "r", "r+" or "w". A new store takes its format from the suffix."""
    if path.is_dir() or (mode == "w" and path.suffix == ".zarr"):
        yield _open_zarr(path, mode)
    elif mode == "r":
        with h5py.File(path, mode) as root:
            yield root
    else:
        with _Draft(path, "w+" if mode == "w" else mode) as file, h5py.File(file, mode) as root:
            yield root


class _Draft(io.FileIO):
    """A file that reports a failed write only on closing: HDF5 can crash the process after one."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while self._error is None and len(rest):
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close()
        # It goes before any error of HDF5's, which may have stumbled over what was not written.
        if self._error is not None and (kind is None or issubclass(kind, Exception)):
            raise self._error


def _open_zarr(path: Path, mode: Any) -> Any:
    try:
        import zarr
    except ImportError:
        raise ValueError("zarr stores need the zarr package: pip install zarr") from None
    if int(zarr.__version__.split(".")[0]) < 3:
        return zarr.open_group(str(path), mode=mode)
    version: Any = getattr(anndata.settings, "zarr_write_format", 2) if mode == "w" else None
    return zarr.open_group(path, mode=mode, zarr_format=version, use_consolidated=False)


def is_group(element: Any) -> bool:
    """Whether this is a group rather than an array."""
    return not hasattr(element, "dtype")


def copy_bytes(source: Path, target: Path) -> None:
    """Contents only: the copy of a read-only input must be writable."""
    if source.is_dir():
        target.mkdir()
        for child in source.iterdir():
            copy_bytes(child, target / child.name)
    else:
        shutil.copyfile(source, target)


def convert(source: Any, target: Any) -> None:
    """Copy a group to the other format, large arrays a block at a time."""
    target.attrs.update({key: attribute(value) for key, value in source.attrs.items()})
    for key in source:
        element = source[key]
        encoding = element.attrs.get("encoding-type", "dict" if is_group(element) else "array")
        if is_group(element) and attribute(encoding) in _CONTAINERS:
            convert(element, target.create_group(key))
        elif (
            encoding == "array" and element.dtype.kind in "biuf" and element.shape and 0 not in element.shape
        ):
            _stream(element, target, key)
        else:
            write_elem(target, key, read_elem(element))


def _stream(array: Any, group: Any, key: str) -> None:
    row_bytes = array.dtype.itemsize * int(np.prod(array.shape[1:]))
    rows = min(max(1, _CHUNK_BYTES // row_bytes), array.shape[0])
    create = getattr(group, "create_array", None) or group.create_dataset
    copy = create(key, shape=array.shape, dtype=array.dtype, chunks=(rows, *array.shape[1:]))
    copy.attrs.update({name: attribute(value) for name, value in array.attrs.items()})
    step = rows * (_BLOCK_BYTES // _CHUNK_BYTES)
    for start in range(0, array.shape[0], step):
        copy[start : start + step] = array[start : start + step]


def attribute(value: Any) -> Any:
    """In types that JSON has, which is how zarr keeps attributes."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list):
        return [attribute(item) for item in value]
    return value.decode() if isinstance(value, bytes) else value
