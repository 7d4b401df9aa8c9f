"""Copying a file or a store without loading it: byte for byte, or element by element into another format."""

import json
import shutil
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
from anndata.io import read_elem, write_elem

from spacemap._cli.backends import (
    attribute,
    encoding,
    is_group,
    open_root,
    written_zarr_format,
    zarr_format,
)

_BLOCK_BYTES = 2**25
_CHUNK_BYTES = 2**21
_FRAME = {"encoding-type": "dataframe", "encoding-version": "0.2.0"}


def copy_store(root: Any, source: Path, target: Path) -> None:
    """Copy ``source``, whose top group is ``root``, to the format that the suffix of ``target`` names."""
    if target.suffix == ".zarr":
        same = zarr_format(source) == written_zarr_format()
    else:
        same = isinstance(root, h5py.File) and _stands_alone(root, set())
    if same:
        _copy_bytes(source, target)
    else:
        with open_root(target, "w") as copy:
            _convert(root, copy, "anndata")


def put(group: Any, key: str, value: Any) -> None:
    """Write one element in place of any other. Older files hold columns such as "CD4/CD8" as nested groups."""
    parent, _, name = key.rpartition("/")
    group = group.require_group(parent) if parent else group
    if name in group:
        del group[name]
    with anndata.settings.override(allow_write_nullable_strings=True):  # if the input has them, so may we
        write_elem(group, name, value)


def is_old_frame(element: Any) -> bool:
    """Whether this is a table of anndata 0.7 or SeuratDisk, in which a column of today's cannot be read."""
    return encoding(element) == "dataframe" and "0.1.0" in attribute(element.attrs["encoding-version"])


def renew_frame(old: Any, new: Any) -> None:
    """Write such a table in today's layout, to a group that may be its own."""
    frame, index = read_elem(old), attribute(old.attrs["_index"])
    if "__categories" in new:
        del new["__categories"]
    for name, values in {**dict(frame.items()), index: frame.index}.items():
        put(new, name, values.values)
    new.attrs.update({**_FRAME, "_index": index, "column-order": list(frame.columns)})


def _stands_alone(group: h5py.Group, seen: set[Any]) -> bool:
    """Whether nothing is linked. Through a link, a change would reach other slots or even other files."""
    for key in group:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            return False
        element = group[key]
        if not is_group(element):
            if element.is_virtual:  # in another folder, it would read as zeros
                return False
        elif element.id in seen or not _stands_alone(element, seen):
            return False
        else:
            seen.add(element.id)
    return True


def _copy_bytes(source: Path, target: Path) -> None:
    """Contents only: the copy of a read-only input must be writable, and that of a link must be none."""
    if source.is_dir():
        target.mkdir()
        for child in source.iterdir():
            _copy_bytes(child, target / child.name)
    else:
        shutil.copyfile(source, target)


def _convert(source: Any, target: Any, kind: str) -> None:
    """Groups are copied as they are stored, never decoded, so any encoding survives, even an unknown one."""
    if is_old_frame(source):
        renew_frame(source, target)
        return
    if encoding(source) is None:
        target.attrs.update({"encoding-type": kind, "encoding-version": "0.1.0"})
    _copy_attributes(source, target)
    for key in source:
        element = source[key]
        if is_group(element):
            is_raw = key == "raw" and kind == "anndata"
            _convert(element, target.create_group(key), "raw" if is_raw else "dict")
            continue
        if element.dtype.kind in "biuf" and element.shape and 0 not in element.shape:
            _stream(element, target, key)
        else:
            put(target, key, read_elem(element))
        _copy_attributes(element, target[key])


def _copy_attributes(source: Any, target: Any) -> None:
    values = {key: attribute(value) for key, value in source.attrs.items()}
    if isinstance(target, h5py.HLObject):  # zarr's attributes may be any JSON
        values = {k: json.dumps(v) if v is None or isinstance(v, dict) else v for k, v in values.items()}
    if values:
        target.attrs.update(values)


def _stream(array: Any, group: Any, key: str) -> None:
    row_bytes = array.dtype.itemsize * int(np.prod(array.shape[1:]))
    rows = min(max(1, _CHUNK_BYTES // row_bytes), array.shape[0])
    options = {"shape": array.shape, "dtype": array.dtype, "chunks": (rows, *array.shape[1:])}
    if isinstance(group, h5py.Group) and isinstance(array, h5py.Dataset) and array.compression:
        options["compression"] = "gzip"
    copy = (getattr(group, "create_array", None) or group.create_dataset)(key, **options)
    if encoding(array) is None:
        copy.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    step = rows * (_BLOCK_BYTES // _CHUNK_BYTES)
    for start in range(0, array.shape[0], step):
        copy[start : start + step] = array[start : start + step]
