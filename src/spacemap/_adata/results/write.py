"""Writing a result: all of it, or none."""

import warnings
from collections.abc import Mapping
from copy import deepcopy
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData, ImplicitModificationWarning
from scipy.sparse import issparse

from spacemap._adata.modalities import copy_to_memory
from spacemap._adata.results.records import FORMAT_VERSION
from spacemap._adata.results.slots import Slots, check_adata

_NOTHING: Mapping[str, Any] = MappingProxyType({})


def write(
    adata: AnnData,
    *,
    obsm: Mapping[str, Any] = _NOTHING,
    obs: Mapping[str, Any] = _NOTHING,
    uns: Mapping[str, Any] = _NOTHING,
    obsp: Mapping[str, Any] = _NOTHING,
    copy: bool = False,
) -> AnnData | None:
    """Set these keys on ``adata``, or with ``copy`` on a copy that is returned.

    A value of None removes its key, and columns are matched to cells by position. After an error or Ctrl-C,
    every slot is as it was.
    """
    records = {
        key: storable({**value, "format_version": FORMAT_VERSION} if isinstance(value, Mapping) else value)
        for key, value in uns.items()
    }
    columns = {key: value.array if isinstance(value, pd.Series) else value for key, value in obs.items()}
    check_writable(adata, copy=copy)
    for key, value in uns.items():
        if not (isinstance(value, Mapping) and "distances_key" in value):
            _protect_graph(adata, key)
    for key in obsm:
        _protect_representation(adata, key)
    return commit(adata, {"obsm": obsm, "obsp": obsp, "uns": records, "obs": columns}, copy=copy)


def commit(adata: AnnData, changes: Mapping[str, Mapping[str, Any]], *, copy: bool) -> AnnData | None:
    """Set keys, slot by slot, on ``adata`` or on a copy that is returned. It asks nobody's leave.

    A value of None removes its key. After an error or Ctrl-C, every slot is as it was.
    """
    if copy:
        adata = copy_to_memory(adata)
    if adata.is_view:
        _write_to_view(adata, changes)
    else:
        _write_in_place(adata, changes)
    return adata if copy else None


def check_writable(adata: AnnData, *, copy: bool, where: Slots | None = None) -> None:
    """Refuse an object that cannot take results, or a map's slots that hold an input. Call it before work."""
    check_adata(adata)
    if adata.is_view and adata.isbacked and not copy:
        raise ValueError(
            "A subset of a backed object cannot hold results. Pass `copy=True`, or use `.to_memory()`."
        )
    if where is not None:
        _protect_graph(adata, where.uns)
        _protect_representation(adata, where.obsm)


# People give a map the name of the integration that it shows, which may be the name of its own input.
def _protect_graph(adata: AnnData, key: str) -> None:
    record = adata.uns.get(key)
    if key == "neighbors" or (isinstance(record, Mapping) and "distances_key" in record):
        raise ValueError(
            f"`adata.uns[{key!r}]` is the record of a neighbour graph. Choose another `key_added`."
        )


def _protect_representation(adata: AnnData, key: str) -> None:
    record = adata.uns.get(key.removeprefix("X_"))
    is_map = key == "X_umap" or (isinstance(record, Mapping) and "format_version" in record)
    if key in adata.obsm and not is_map and adata.obsm[key].shape[-1] > 3:
        raise ValueError(
            f"`adata.obsm[{key!r}]` holds a representation, not a map. Choose another `key_added`, or delete it."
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
