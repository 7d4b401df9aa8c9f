"""Reading stored maps and labels as plots and scores need them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from spacemap._adata.modalities import find_obsm, split
from spacemap._adata.results.records import (
    is_scanpys_umap,
    kind_of,
    made_maps,
    manifest,
    section,
    text,
    texts,
)
from spacemap._adata.results.slots import (
    Slots,
    basis_key,
    check_adata,
    in_memory,
    listing,
    read_column,
    read_labels,
    read_result,
    same_values,
)
from spacemap._adata.results.upgrade import entry


def map_name(basis: str) -> str:
    """The name that a map's other slots start with: ``"umap"`` for ``"X_umap"``, ``"rna:umap"`` for a modality's."""
    return basis.removeprefix("X_").replace(":X_", ":", 1)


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
    stored = in_memory(find_obsm(adata, key))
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


def read_record(adata: AnnData, basis: str) -> Mapping[str, Any]:
    """What is stored in ``uns`` under a result's name, which may be nothing."""
    name = map_name(basis)
    record = entry(adata, name)
    return read_result(adata, name, "sm.tl.spacemap") if kind_of(record) else section(record)


def map_record(adata: AnnData, key: str) -> Mapping[str, Any]:
    """How the map ``obsm[key]`` was made: our record as it was then, scanpy's, or nothing.

    A record under the map's name that describes something else, such as its twin without ``X_``, is passed over.
    """
    if key not in adata.obsm:
        modality, rest = split(adata, key)
        return {} if modality.name is None else map_record(modality.adata, rest)
    name = map_name(key)
    if is_scanpys_umap(adata.uns.get(key)):
        return adata.uns[key]
    record = entry(adata, name)
    if is_scanpys_umap(record):
        return section(record)
    made = [each for each in made_maps(record, name) if each in adata.obsm]
    if not any(each == key or same_values(adata.obsm[each], adata.obsm[key]) for each in made):
        return {}
    record = read_result(adata, name, "sm.tl.spacemap")
    return {**record, **section(record, "as_mapped", "record")}


def map_column(adata: AnnData, name: str, column: str) -> str | None:
    """The name in ``obs`` of a column, such as ``"radius"``, as the map wrote it; None if it wrote none.

    ``sm.tl.geometry`` may since have measured it anew. The user may have deleted it.
    """
    record, where = entry(adata, name), Slots(name)
    if "as_mapped" in section(record):
        moved = text(section(record, "as_mapped", "columns").get(column))
        return moved and where.obs(moved)
    return where.obs(column) if where.obs(column) in texts(manifest(record, name).get("obs")) else None


def result_name(adata: AnnData, key: str | None, defaults: Sequence[str], column: str) -> str | None:
    """The result that has this column: ``key`` if it is given, else the first of ``defaults``."""
    check_adata(adata)
    names = map(map_name, basis_list(defaults if key is None else key))
    return next((name for name in names if Slots(name).obs(column) in adata.obs.columns), None)


def read_result_column(
    adata: AnnData, key: str | None, defaults: Sequence[str], column: str
) -> tuple[str, np.ndarray]:
    """The name of the result that has a column such as ``"radius"``, and its values."""
    name = result_name(adata, key, defaults, column) or map_name(key or "spacemap")
    others = [
        other.removesuffix(end)
        for other in map(str, adata.obs.columns)
        if other.endswith(end := f"_{column}")
    ]
    remedy = f"Choose a result with `key`: {listing(others)}. Or run" if others else "Run"
    return name, read_numbers(
        adata,
        Slots(name).obs(column),
        f"{remedy} `sm.tl.geometry` or `sm.tl.spacemap` first. A graph without distances, such as WNN, "
        "gives no radius or dimension: pass `use_rep` to `sm.tl.geometry` to measure them in one modality.",
    )


def read_groups(adata: AnnData, groupby: str) -> pd.Categorical:
    """Labels in the order that the colours in ``uns`` follow, unused ones included."""
    column = read_column(adata, groupby)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column)
    if pd.api.types.is_bool_dtype(column):
        return pd.Categorical(column, categories=[False, True])
    labels = read_labels(adata, groupby)
    return labels.reorder_categories(natsorted(labels.categories))  # as AnnData does when it stores strings
