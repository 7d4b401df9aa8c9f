"""Reading stored maps and labels, for the tools that score them and the plots that draw them."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted
from scipy.sparse import issparse

_TOOLS = {"tsne": "sc.tl.tsne", "pca": "sc.pp.pca"} | {
    name: f"sm.tl.{name}" for name in ("spacemap", "scalemap", "umap", "cpm")
}


def listing(keys: Iterable[object], limit: int = 20) -> str:
    """Keys for an error message."""
    shown = [repr(key) for key in keys]
    return ", ".join([*shown[:limit], "..."] if len(shown) > limit else shown) or "nothing"


def map_name(basis: str) -> str:
    """The name that a map's other slots start with: ``"umap"`` for ``"X_umap"``."""
    return basis.removeprefix("X_")


def map_key(adata: AnnData, basis: str) -> str:
    """Where in ``obsm`` a map is, given with or without its ``X_``."""
    if not isinstance(basis, str):
        raise ValueError(f"`basis` must be the name of a map in `adata.obsm`, not {basis!r}.")
    for key in (basis, f"X_{basis}"):
        if key in adata.obsm:
            return key
    tool = _TOOLS.get(map_name(basis))
    remedy = f"Run `{tool}(adata)` first" if tool else "Check the name"
    raise ValueError(
        f"There is no map {basis!r} in `adata.obsm`, which holds {listing(adata.obsm)}. {remedy}."
    )


def basis_list(bases: str | Iterable[str]) -> Sequence[str]:
    """One or more names of maps, each once."""
    names = [bases] if isinstance(bases, str) else list(bases) if isinstance(bases, Iterable) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"Name one or more maps in `adata.obsm`, such as ['spacemap', 'umap'], not {bases!r}."
        )
    return list(dict.fromkeys(names))


def read_map(adata: AnnData, basis: str, *, finite: bool = False) -> np.ndarray:
    """A float64 copy of a map. With ``finite``, cells that have no position are refused."""
    key = map_key(adata, basis)
    stored = adata.obsm[key]
    try:
        positions = np.array(stored.toarray() if issparse(stored) else stored, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"`adata.obsm[{key!r}]` does not hold numbers, so it is not a map.") from error
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim != 2 or positions.size == 0:
        raise ValueError(f"`adata.obsm[{key!r}]` has shape {positions.shape}; a map has a row for each cell.")
    if finite and (bad := ~np.isfinite(positions).all(axis=1)).any():
        raise ValueError(
            f"`adata.obsm[{key!r}]` holds NaN or inf for {bad.sum()} cells "
            f"({listing(adata.obs_names[bad][:4], 3)}). Leave these cells out, or make the map again."
        )
    return positions


def read_column(adata: AnnData, key: str) -> pd.Series:
    """A column of ``obs``, in memory even if the object is lazy."""
    if not isinstance(key, str) or key not in adata.obs.columns:
        raise ValueError(
            f"There is no column {key!r} in `adata.obs`, which holds {listing(adata.obs.columns)}."
        )
    column = adata.obs[key]
    return column if isinstance(column, pd.Series) else adata.obs[[key]].to_memory()[key]


def read_groups(adata: AnnData, groupby: str) -> pd.Categorical:
    """A column of ``obs`` as labels, in the order that the colours in ``uns`` follow."""
    column = read_column(adata, groupby)
    if pd.api.types.is_float_dtype(column) and (column.dropna() % 1 != 0).any():
        raise ValueError(f"`adata.obs[{groupby!r}]` holds measurements, not groups. Name a column of labels.")
    if pd.api.types.is_bool_dtype(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column, categories=[False, True])
    labels = pd.Categorical(column)
    if pd.api.types.is_string_dtype(labels.categories) and not isinstance(column.dtype, pd.CategoricalDtype):
        return labels.reorder_categories(
            natsorted(labels.categories)
        )  # as AnnData does when it stores strings
    return labels
