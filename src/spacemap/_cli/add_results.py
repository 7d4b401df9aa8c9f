"""Writing a copy of the input with the results added, and checking it.

The copy is made of the stored bytes, not of a loaded object, so it needs little memory and keeps even what
anndata does not know.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import write_elem

from spacemap._adata.results.slots import in_memory
from spacemap._adata.results.transaction import Changes
from spacemap._cli.backends import attribute, consolidate, encoding, open_root
from spacemap._cli.copy_input import copy_store, is_old_frame, put, renew_frame
from spacemap._cli.reading import is_ancient, opened, read_ancient

_SLOTS = ("obs", "var", "obsm", "obsp", "varm", "varp", "layers", "uns")


def write_copy(source: Path, target: Path, changes: Changes) -> None:
    """Write a new file or folder: all of ``source``, with these changes. The suffix gives the format."""
    with open_root(source, "r") as root:
        if is_ancient(root):
            with open_root(target, "w") as copy:
                write_elem(copy, "/", read_ancient(root))
        else:
            copy_store(root, source, target)
    with open_root(target, "r+") as root:
        for (slot, key), value in changes.items():
            _patch(root, slot, key, value)
    if target.is_dir():
        consolidate(target)


def verify(path: Path, expected: AnnData, changes: Changes) -> None:
    """Open what was written. It must hold every element of the object, and the new numbers."""
    with opened(path, "disk", name="what was written") as adata:
        found = dict(_elements(adata))
        for place, value in _elements(expected):
            if place not in found or not _agrees(value, found[place], place[:2] in changes):
                raise OSError(f"{'/'.join(place)} is not read back as it was written")


def _elements(value: Any, place: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each column, array and plain value, with the keys that lead to it."""
    if hasattr(value, "obsm"):
        slots = {slot: getattr(value, slot) for slot in _SLOTS}
        value = {slot: dict(store.items()) for slot, store in slots.items() if store is not None} | {
            "mod": getattr(value, "mod", {})
        }
    if not isinstance(value, Mapping):
        yield place, value
        return
    for key, item in value.items():
        if key is not None:  # layers[None] is X
            yield from _elements(item, (*place, key))


def _agrees(value: Any, stored: Any, is_new: bool) -> bool:
    if is_new and isinstance(value, np.ndarray | pd.Series) and value.dtype.kind in "biuf":
        return np.array_equal(np.asarray(value, float), np.asarray(in_memory(stored), float), equal_nan=True)
    shape = getattr(value, "shape", None)
    return not shape or np.prod(shape) == 1 or tuple(shape) == tuple(getattr(stored, "shape", ()))


def _patch(root: Any, slot: str, key: str, value: Any) -> None:
    if slot not in root:
        write_elem(root, slot, {})
    group = root[slot]
    if is_old_frame(group):
        renew_frame(group, group)
    if value is not None:
        put(group, key, value.values if isinstance(value, pd.Series) else value)
    elif key in group:
        del group[key]
    if encoding(group) == "dataframe":
        columns = dict.fromkeys([*attribute(np.atleast_1d(group.attrs["column-order"])), key])
        group.attrs["column-order"] = [name for name in columns if name != key or value is not None]
