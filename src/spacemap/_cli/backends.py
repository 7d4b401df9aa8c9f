"""HDF5 files and zarr stores behind one interface."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.metadata import version
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import anndata
import h5py
import numpy as np
import zarr

_ZARR_GROUPS = {"zarr.json": 3, ".zgroup": 2}
_USER_BLOCK = 512


def zarr_format(path: Path) -> int | None:
    """The version of the zarr group in this folder; None if it is not one."""
    return next((number for name, number in _ZARR_GROUPS.items() if (path / name).is_file()), None)


def written_zarr_format() -> Literal[2, 3]:
    """The version that the installed anndata writes. Releases without the setting leave it to zarr."""
    return 2 if zarr.__version__.startswith("2.") else getattr(anndata.settings, "zarr_write_format", 3)


def zipped_group(path: Path) -> str | None:
    """Where the top zarr group is in a zip file, which may have been made from outside the store's folder."""
    if not path.is_file() or h5py.is_hdf5(path) or not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        groups = [name.parent for name in map(PurePosixPath, archive.namelist()) if name.name in _ZARR_GROUPS]
    return "/".join(min(groups, key=lambda group: len(group.parts)).parts) if groups else None


@contextmanager
def open_root(path: Path, mode: Any) -> Iterator[Any]:
    """The top group, in mode "r", "r+" or "w". A new store takes its format from the suffix."""
    if path.is_dir() or (mode == "w" and path.suffix == ".zarr"):
        yield _open_zarr(str(path), mode)
    elif mode != "r":
        is_new_h5mu = mode == "w" and path.suffix == ".h5mu"
        with _Draft(path, "w+" if mode == "w" else mode) as file:
            with h5py.File(file, mode, userblock_size=_USER_BLOCK if is_new_h5mu else None) as root:
                yield root
                number = attribute(root.attrs.get("encoding-version", "0.1.0"))
            if is_new_h5mu:  # mudata knows its files by their first bytes
                file.seek(0)
                creator = f"creator=spacemap;creator-version={version('spacemap')}"
                file.write(f"MuData (format-version={number};{creator})".encode())
    elif (inside := zipped_group(path)) is not None:
        with closing(zarr.storage.ZipStore(path, mode="r")) as store:
            yield _open_zarr(store, mode, inside)
    else:
        with h5py.File(path, mode) as root:
            yield root


def consolidate(path: Path) -> None:
    """Write a zarr store's summary of its metadata. A copied one would hide new keys."""
    zarr.consolidate_metadata(str(path))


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


def _open_zarr(store: Any, mode: Any, inside: str = "") -> Any:
    if zarr.__version__.startswith("2."):
        return zarr.open_group(store, mode=mode, path=inside)
    number = written_zarr_format() if mode == "w" else None
    return zarr.open_group(store, mode=mode, path=inside, zarr_format=number, use_consolidated=False)


def is_group(element: Any) -> bool:
    """Whether this is a group rather than an array."""
    return not hasattr(element, "dtype")


def encoding(element: Any) -> str | None:
    """What anndata stored here, such as "csr_matrix". Before anndata 0.8, arrays and mappings did not say."""
    if "h5sparse_format" in element.attrs:
        return f"{attribute(element.attrs['h5sparse_format'])}_matrix"
    name = attribute(element.attrs.get("encoding-type"))
    return name[0] if isinstance(name, list) else name


def attribute(value: Any) -> Any:
    """In types that JSON has, which is how zarr keeps attributes."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list):
        return [attribute(item) for item in value]
    return value.decode() if isinstance(value, bytes) else value
