"""What a key means: the names of slots, and the map, column or record that a name stands for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata.modalities import find_column, find_obsm, keys, split
from spacemap._adata.results.records import kind_of, made_maps
from spacemap._adata.results.upgrade import entries, entry, upgraded
from spacemap._core.neighbors.points import prepare
from spacemap._core.report import warn

MAP_WIDTH = 3
"""An entry of ``obsm`` with more columns, and no record that says otherwise, is a representation."""


class ExactKey(str):
    """A key of ``obsm`` that has been resolved, so that reading it neither chooses nor warns again."""

    __slots__ = ()


@dataclass(frozen=True)
class Slots:
    """Where one result is stored."""

    name: str

    @property
    def obsm(self) -> str:
        """The key of the map. CELLxGENE only shows keys that start with ``X_``."""
        return f"X_{self.name}"

    @property
    def uns(self) -> str:
        """The key of the record."""
        return self.name

    def obs(self, column: str) -> str:
        """The name of a column, such as ``"radius"``."""
        return f"{self.name}_{column}"


def slots(key_added: str | None, default: str) -> Slots:
    """The slots for ``key_added``, which may be given with or without ``X_``."""
    if key_added is None:
        return Slots(default)
    return Slots(check_key(key_added.removeprefix("X_") if isinstance(key_added, str) else key_added))


def check_key(key: object) -> str:
    """A ``key_added`` that can be saved."""
    if not isinstance(key, str) or not key.strip(".") or "/" in key or "\\" in key:
        raise ValueError(f"`key_added` must be a name without slashes, or None, not {key!r}.")
    return key


def check_adata(adata: object) -> None:
    """Refuse anything but an AnnData object (or a MuData, which has the same slots)."""
    if not all(hasattr(adata, slot) for slot in ("obs", "obsm", "obsp", "uns")):
        raise ValueError(
            f"Expected an AnnData object, not {type(adata).__name__}. For a plain array, use `sm.SpaceMAP`."
        )


def listing(keys: Iterable[object]) -> str:
    """Keys, for an error that says what is there."""
    names = [repr(key) for key in keys]
    return ", ".join(names[:40]) + ", ..." * (len(names) > 40) if names else "nothing"


def in_memory(value: Any) -> Any:
    """An array or sparse matrix, from one that may be on disk, lazy or a table."""
    for method in ("to_memory", "compute"):
        if not isinstance(value, pd.DataFrame) and hasattr(value, method):
            value = getattr(value, method)()
    return value if issparse(value) else np.asanyarray(value)


def is_drawable(value: Any) -> bool:
    """Whether an entry of ``obsm`` has the shape of a map."""
    return (
        len(value.shape) == 2 and value.shape[1] <= MAP_WIDTH and str(getattr(value, "dtype", "")) != "bool"
    )


def same_values(a: Any, b: Any) -> bool:
    """Whether two entries of ``obsm`` are copies of one map."""
    if a.shape != b.shape:
        return False
    a, b = in_memory(a), in_memory(b)
    return all(isinstance(x, np.ndarray) and x.dtype.kind in "iuf" for x in (a, b)) and np.array_equal(
        a, b, equal_nan=True
    )


def find_key(adata: AnnData, name: str) -> str | None:
    """The key in ``obsm`` of a representation: the name as it is, or else with or without ``X_``."""
    modality, rest = split(adata, name)
    spellings = (name, f"X_{name}", *map(modality.key, (f"X_{rest}", rest.removeprefix("X_"))))
    there = keys(adata, "obsm")
    return next((key for key in spellings if key in there), None)


def basis_key(adata: AnnData, basis: str) -> str:
    """The key in ``obsm`` of a map named with or without ``X_``.

    If ``umap`` and ``X_umap`` are two maps, ``"X_umap"`` means itself. ``"umap"`` means the one that we made, and
    failing that itself, as in scanpy; both come with a warning.
    """
    check_adata(adata)
    key = find_key(adata, basis) if isinstance(basis, str) else None
    if key is None:
        raise ValueError(
            f"There is no map {basis!r} in `adata.obsm`, which holds {listing(keys(adata, 'obsm'))}. "
            "Compute it first."
        )
    if key not in adata.obsm:
        modality, rest = split(adata, basis)
        rest = ExactKey(rest) if isinstance(basis, ExactKey) else rest
        return ExactKey(modality.key(basis_key(modality.adata, rest)))
    twin = f"X_{basis}"
    if key != basis or twin not in adata.obsm or isinstance(basis, ExactKey):
        return ExactKey(key)
    made = made_maps(entry(adata, basis), basis)
    maps = [each for each in (key, twin) if each in made or is_drawable(adata.obsm[each])]
    if len(maps) < 2:
        return ExactKey(maps[0] if maps else key)
    if same_values(adata.obsm[key], adata.obsm[twin]):
        return ExactKey(twin)
    ours = twin in made and key not in made
    warn(
        f"`adata.obsm` holds two maps, {key!r} and {twin!r}. "
        + (
            f"{twin!r} is read, which spacemap made, but scanpy draws {key!r}. "
            if ours
            else f"{key!r} is read, as scanpy does. "
        )
        + f"Name {twin!r} in full, or rename one of the two."
    )
    return ExactKey(twin if ours else key)


def basis_keys(adata: AnnData, bases: Iterable[str]) -> dict[str, str]:
    """The keys of several maps, by the names given. Beside ``"X_umap"``, ``"umap"`` can only mean itself."""
    names = list(bases)
    return {name: basis_key(adata, ExactKey(name) if f"X_{name}" in names else name) for name in names}


def read_basis(adata: AnnData, basis: str) -> np.ndarray:
    """A stored map, as finite float32 coordinates that must not be written to."""
    key = basis_key(adata, basis)
    try:
        return prepare(in_memory(find_obsm(adata, key)), origin=np.zeros(1), names=adata.obs_names)
    except ValueError as error:
        raise ValueError(f"`adata.obsm[{key!r}]` cannot be used. {error}") from None


def read_column(adata: AnnData, key: str) -> pd.Series:
    """A column of ``obs``, or of a modality's, loaded if it is lazy."""
    check_adata(adata)
    column = find_column(adata, key) if isinstance(key, str) else None
    if column is None:
        raise ValueError(
            f"There is no column {key!r} in `adata.obs`, which holds {listing(keys(adata, 'obs'))}."
        )
    return column


def read_labels(adata: AnnData, groupby: str) -> pd.Categorical:
    """The groups of the cells, without unused categories. A cell with no label has code -1."""
    column = read_column(adata, groupby)
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        raise ValueError(f"`adata.obs[{groupby!r}]` holds measurements, not groups. Name a column of labels.")
    return pd.Categorical(column).remove_unused_categories()


def read_result(adata: AnnData, key: str, tool: str) -> Mapping[str, Any]:
    """Our record ``uns[key]``, in today's format. ``tool`` is the call that writes it, such as ``"sm.tl.bridges"``."""
    check_adata(adata)
    record = adata.uns.get(key)
    if not isinstance(record, Mapping) or "format_version" not in record:
        ours = [name for name, each in entries(adata).items() if kind_of(each)]
        others = f" Results of spacemap are stored under {listing(ours)}." if ours else ""
        raise ValueError(f"`adata.uns[{key!r}]` holds no result of `{tool}`. Run `{tool}` first.{others}")
    return upgraded(adata, key, tool)
