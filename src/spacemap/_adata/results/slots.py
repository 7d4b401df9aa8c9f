"""The names of slots, and readers of stored maps, labels and results."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._core.neighbors.points import prepare

FORMAT_VERSION = 1
"""The layout of our entries in ``uns``. Raise it when older code would misread a newer entry."""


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


def basis_key(adata: AnnData, basis: str) -> str:
    """The key in ``obsm`` of a map named with or without ``X_``."""
    check_adata(adata)
    if isinstance(basis, str):
        for key in (basis, f"X_{basis}", basis.removeprefix("X_")):
            if key in adata.obsm:
                return key
    raise ValueError(
        f"There is no map {basis!r} in `adata.obsm`, which holds {listing(adata.obsm)}. Compute it first."
    )


def read_basis(adata: AnnData, basis: str) -> np.ndarray:
    """A stored map, as finite float32 coordinates that must not be written to."""
    key = basis_key(adata, basis)
    try:
        return prepare(in_memory(adata.obsm[key]), origin=np.zeros(1), names=adata.obs_names)
    except ValueError as error:
        raise ValueError(f"`adata.obsm[{key!r}]` cannot be used. {error}") from None


def read_column(adata: AnnData, key: str) -> pd.Series:
    """A column of ``obs``, loaded if it is lazy."""
    check_adata(adata)
    if not isinstance(key, str) or key not in adata.obs.columns:
        raise ValueError(
            f"There is no column {key!r} in `adata.obs`, which holds {listing(adata.obs.columns)}."
        )
    return adata.obs[key] if isinstance(adata.obs, pd.DataFrame) else adata.obs[[key]].to_memory()[key]


def read_labels(adata: AnnData, groupby: str) -> pd.Categorical:
    """The groups of the cells, without unused categories. A cell with no label has code -1."""
    column = read_column(adata, groupby)
    if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
        raise ValueError(f"`adata.obs[{groupby!r}]` holds measurements, not groups. Name a column of labels.")
    return pd.Categorical(column).remove_unused_categories()


def read_result(adata: AnnData, key: str, tool: str) -> Mapping[str, Any]:
    """Our record ``uns[key]``. ``tool`` is the call that writes it, such as ``"sm.tl.bridges"``."""
    check_adata(adata)
    record = adata.uns.get(key)
    if not isinstance(record, Mapping) or "format_version" not in record:
        ours = [k for k, v in adata.uns.items() if isinstance(v, Mapping) and "format_version" in v]
        others = f" Results of spacemap are stored under {listing(ours)}." if ours else ""
        raise ValueError(f"`adata.uns[{key!r}]` holds no result of `{tool}`. Run `{tool}` first.{others}")
    version = int(np.ravel(record["format_version"])[0])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"`adata.uns[{key!r}]` has format version {version}, and this spacemap reads up to version "
            f"{FORMAT_VERSION}. Upgrade spacemap, or run `{tool}` again."
        )
    return record
