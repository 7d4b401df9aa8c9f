"""Writing a result: all of it, or none."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning
from scipy.sparse import issparse

from spacemap._adata.modalities import copy_to_memory
from spacemap._adata.results.slots import check_adata

Changes = dict[tuple[str, str], Any]
"""The new value of each slot and key, such as ``("obs", "spacemap_radius")``; None for one that was removed."""

_journal: ContextVar[tuple[AnnData, Changes] | None] = ContextVar("journal", default=None)


@contextmanager
def journal(adata: AnnData) -> Iterator[Changes]:
    """What tools write to this object, or remove from it, within the block."""
    changes: Changes = {}
    token = _journal.set((adata, changes))
    try:
        yield changes
    finally:
        _journal.reset(token)


def commit(adata: AnnData, changes: Mapping[str, Mapping[str, Any]], *, copy: bool) -> AnnData | None:
    """Set keys, slot by slot, on ``adata`` or on a copy that is returned. Ownership is not checked.

    A value of None removes its key. After an error or Ctrl-C, every slot is as it was.
    """
    if copy:
        adata = copy_to_memory(adata)
    if adata.is_view:
        _write_to_view(adata, changes)
    else:
        _write_in_place(adata, changes)
    if (kept := _journal.get()) is not None and kept[0] is adata:
        kept[1].update(
            ((slot, key), None if value is None else getattr(adata, slot)[key])
            for slot, values in changes.items()
            for key, value in values.items()
        )
    return adata if copy else None


def check_writable(adata: AnnData, *, copy: bool) -> None:
    """Refuse an object that cannot take results. Call it before the work."""
    check_adata(adata)
    if adata.is_view and adata.isbacked and not copy:
        raise ValueError(
            "A subset of a backed object cannot hold results. Pass `copy=True`, or use `.to_memory()`."
        )


def storable(value: Any) -> Any:
    """``value`` in types that both h5ad and zarr keep; None if nothing is left of it."""
    if value is None or isinstance(value, pd.DataFrame) or issparse(value):
        return value
    if isinstance(value, Mapping):
        items = {str(key): storable(item) for key, item in value.items()}
        return {key: item for key, item in items.items() if item is not None} or None
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return str(value) or None
    if isinstance(value, bool | int | float):
        return value
    if isinstance(value, np.ndarray | list | tuple | range | pd.Series | pd.Index | pd.Categorical):
        array = np.asarray(value)
        if array.dtype.kind in "OUT":
            array = np.array([str(item) for item in array.flat], object).reshape(array.shape)
        return array if array.size else None
    return getattr(value, "__name__", None) or str(value)


def _write_in_place(adata: AnnData, changes: Mapping[str, Mapping[str, Any]]) -> None:
    order = list(adata.obs.columns)
    undo = []
    try:
        for slot, values in changes.items():
            for key, value in values.items():
                store = getattr(adata, slot)
                undo.append((slot, key, store[key] if key in store.keys() else None))  # noqa: SIM118
                _put(adata, slot, key, value)
    except BaseException:
        for slot, key, value in reversed(undo):
            if slot == "obs" and value is not None and key not in adata.obs.columns:
                place = adata.obs.columns.isin(order[: order.index(key)]).sum()
                adata.obs.insert(int(place), key, value.array)
            else:
                _put(adata, slot, key, value.array if isinstance(value, pd.Series) else value)
        raise


def _put(adata: AnnData, slot: str, key: str, value: Any) -> None:
    store = getattr(adata, slot)
    if value is not None:
        store[key] = value
    elif key in store.keys():  # noqa: SIM118  (a lazy table has no __contains__)
        del (store.ds if slot == "obs" and not isinstance(store, pd.DataFrame) else store)[key]


def _write_to_view(view: AnnData, changes: Mapping[str, Mapping[str, Any]]) -> None:
    """A view becomes an object of its own at the first assignment, as in scanpy; its parent is untouched."""
    before = dict(vars(view))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImplicitModificationWarning)
            view.uns = deepcopy(dict(view.uns))
        _write_in_place(view, changes)
    except BaseException:
        vars(view).clear()
        vars(view).update(before)
        raise
