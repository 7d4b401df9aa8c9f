"""Saving a copy of the input with the results added, and checking it.

The copy is made of the stored bytes, not of a loaded object, so it needs little memory and keeps even what
anndata does not know.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata.io import write_elem

from spacemap._adata.results.slots import in_memory
from spacemap._cli.backends import attribute, consolidate, encoding, open_root
from spacemap._cli.changes import GONE, Changes, Place, leaves, snapshot
from spacemap._cli.copy_input import copy_store, is_old_frame, put, renew_frame
from spacemap._cli.reading import is_ancient, opened, read_ancient


def save(source: Path, target: Path, changes: Changes) -> None:
    """Write a new file or folder: all of ``source``, with these changes. The suffix gives the format."""
    with open_root(source, "r") as root:
        if is_ancient(root):
            with open_root(target, "w") as copy:
                write_elem(copy, "/", read_ancient(root))
        else:
            copy_store(root, source, target)
    with open_root(target, "r+") as root:
        for place, value in changes.items():
            _patch(root, place, value)
    if target.is_dir():
        consolidate(target)


def verify(path: Path, expected: Mapping[str, Any], changes: Changes) -> None:
    """Open what was saved. It must hold every element of the snapshot, and the new numbers."""
    with opened(path, "disk", name="what was written") as adata:
        found = dict(leaves(snapshot(adata)))
        for place, value in leaves(expected):
            is_new = any(place[:length] in changes for length in range(len(place) + 1))
            if place not in found or not _agrees(value, found[place], is_new):
                raise OSError(f"{'/'.join(place)} is not read back as it was written")


def _agrees(value: Any, stored: Any, is_new: bool) -> bool:
    if is_new and isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "biuf":
        return np.array_equal(np.asarray(value, float), np.asarray(in_memory(stored), float), equal_nan=True)
    shape = getattr(value, "shape", None)
    return not shape or np.prod(shape) == 1 or tuple(shape) == tuple(getattr(stored, "shape", ()))


def _patch(root: Any, place: Place, value: Any) -> None:
    *parents, key = place
    group = root
    for name in parents:
        if name not in group:
            write_elem(group, name, {})
        group = group[name]
    if is_old_frame(group):
        renew_frame(group, group)
    if value is not GONE:
        put(group, key, value.values if isinstance(value, pd.Series) else value)
    elif key in group:
        del group[key]
    if encoding(group) == "dataframe":
        columns = dict.fromkeys([*attribute(np.atleast_1d(group.attrs["column-order"])), key])
        group.attrs["column-order"] = [name for name in columns if name != key or value is not GONE]
