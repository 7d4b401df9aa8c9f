"""Reading stored maps and labels as plots and scores need them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from spacemap._adata.representation import read_representation
from spacemap._adata.slots import basis_key, in_memory, read_column, read_labels
from spacemap._core.neighbors.metrics import Metric, is_native, name_of
from spacemap._core.neighbors.points import check_spread
from spacemap._core.report import warn


def map_name(basis: str) -> str:
    """The name that a map's other slots start with: ``"umap"`` for ``"X_umap"``."""
    return basis.removeprefix("X_")


def basis_list(bases: str | Iterable[str]) -> list[str]:
    """One or more names of maps, each once."""
    names = [bases] if isinstance(bases, str) else list(bases) if isinstance(bases, Iterable) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            f"Name one or more maps in `adata.obsm`, such as ['spacemap', 'umap'], not {bases!r}."
        )
    return list(dict.fromkeys(names))


def read_map(adata: AnnData, basis: str) -> np.ndarray:
    """A float64 copy of a map, to draw. Cells with no position stay in it, as NaN."""
    key = basis_key(adata, basis)
    stored = in_memory(adata.obsm[key])
    if not isinstance(stored, np.ndarray) or stored.dtype.kind not in "iuf" or stored.ndim != 2:
        raise ValueError(f"`adata.obsm[{key!r}]` is not a dense matrix of numbers, so it is not a map.")
    if not np.isfinite(stored).any():
        raise ValueError(f"`adata.obsm[{key!r}]` holds no cell with a position, so there is nothing to draw.")
    return np.array(stored, dtype=np.float64)


def read_numbers(adata: AnnData, key: str, remedy: str) -> np.ndarray:
    """A numeric column of ``obs``. ``remedy`` says how to get it."""
    if key not in adata.obs.columns:
        raise ValueError(f"There is no column {key!r} in `adata.obs`. {remedy}")
    return read_column(adata, key).to_numpy(dtype=np.float64, na_value=np.nan)


def read_groups(adata: AnnData, groupby: str) -> pd.Categorical:
    """Labels in the order that the colours in ``uns`` follow, unused ones included."""
    column = read_column(adata, groupby)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    if pd.api.types.is_bool_dtype(column):
        return pd.Categorical(column, categories=[False, True])
    labels = read_labels(adata, groupby)
    return labels.reorder_categories(natsorted(labels.categories))  # as AnnData does when it stores strings


def read_truth(
    adata: AnnData,
    *,
    use_rep: str | None,
    n_pcs: int | None,
    neighbors_key: str | None,
    metric: Metric | None,
) -> np.ndarray:
    """The points that maps are scored against, by Euclidean distance."""
    found = read_representation(
        adata, use_rep=use_rep, n_pcs=n_pcs, neighbors_key=neighbors_key, metric=metric
    )
    check_spread(found.points)
    if not is_native(found.metric):
        warn(
            f"Maps cannot be scored by the metric {name_of(found.metric)!r}, so Euclidean distance is used. "
            "Pass `metric='euclidean'`, `'cosine'` or `'correlation'` to choose."
        )
    return found.points
