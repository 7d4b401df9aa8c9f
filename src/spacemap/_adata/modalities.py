"""The slots of a MuData's modalities, named ``"modality:key"`` as in muon, in the order of the MuData's cells.

An AnnData counts as its own only modality, so a reader needs no branch for either kind of object.
"""

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import issparse


@dataclass(frozen=True, eq=False)
class Modality:
    """An AnnData inside the user's object, or that object itself."""

    parent: AnnData
    name: str | None = None
    """None for the object itself."""

    @property
    def adata(self) -> AnnData:
        """The modality as it is stored, in its own order of cells."""
        return self.parent if self.name is None else self.parent.mod[self.name]

    @cached_property
    def rows(self) -> np.ndarray | None:
        """The modality's row for each cell, -1 for a cell that it lacks. None if the rows are the same."""
        cells, own = self.parent.obs_names, self.adata.obs_names
        if self.name is None or cells.equals(own):
            return None
        if own.is_unique:  # `obsmap` goes stale when a modality is filtered
            return own.get_indexer(cells)
        rows = np.ravel(self.parent.obsmap.get(self.name, [])).astype(np.intp) - 1
        there = rows >= 0
        if len(rows) == len(cells) and rows.max() < len(own) and own[rows[there]].equals(cells[there]):
            return rows
        raise ValueError(
            f"The cells of the modality {self.name!r} cannot be matched to the MuData's, because their names "
            "repeat. Run `mdata.obs_names_make_unique()` and `mdata.update()`."
        )

    @property
    def present(self) -> np.ndarray:
        """Which cells were measured in this modality."""
        return np.ones(self.parent.n_obs, bool) if self.rows is None else self.rows >= 0

    def key(self, key: str) -> str:
        """The name that :func:`split` takes back to this modality."""
        return key if self.name is None else f"{self.name}:{key}"

    def where(self, slot: str) -> str:
        """A slot such as ``"layers['counts']"``, for a message."""
        return f"`adata.{slot}`" if self.name is None else f"`mdata[{self.name!r}].{slot}`"

    def require_all_cells(self) -> None:
        """Refuse a modality that lacks some of the cells."""
        if (absent := np.flatnonzero(~self.present)).size:
            raise ValueError(
                f"The modality {self.name!r} lacks {len(absent):,} of the {self.parent.n_obs:,} cells, such as "
                f"{self.parent.obs_names[absent[0]]!r}. Keep the cells that it has, with `mdata.update()` and "
                f"`mu.pp.intersect_obs(mdata)`, or pass `mdata[{self.name!r}]` alone."
            )

    def column(self, key: str) -> pd.Series:
        """A column of the modality's ``obs``, missing for the cells that it lacks."""
        obs = self.adata.obs
        column = obs[key] if isinstance(obs, pd.DataFrame) else obs[[key]].to_memory()[key]
        if self.rows is None:
            return column
        if column.dtype == bool and not self.present.all():
            column = column.astype("boolean")
        values = column.array if isinstance(column.dtype, pd.api.extensions.ExtensionDtype) else column.values
        taken = pd.api.extensions.take(values, self.rows, allow_fill=True)
        return pd.Series(taken, self.parent.obs_names, name=self.key(key))

    def align(self, values: Any) -> Any:
        """Loaded values with a row for each of the modality's cells, reordered; NaN for those that it lacks."""
        if self.rows is None:
            return values
        if self.present.all():
            return (values.tocsr() if issparse(values) else np.asarray(values))[self.rows]
        dense = values.toarray() if issparse(values) else np.asarray(values)
        aligned = np.full((len(self.rows), *dense.shape[1:]), np.nan, np.result_type(dense.dtype, np.float32))
        aligned[self.present] = dense[self.rows[self.present]]
        return aligned


def is_mudata(data: object) -> bool:
    """Whether this is a MuData, whose own ``X``, ``layers`` and ``raw`` are None. mudata is not imported."""
    return not isinstance(data, AnnData) and hasattr(data, "mod")


def has_x(adata: AnnData) -> bool:
    """Whether there is an expression matrix. It is not loaded."""
    if adata.n_vars == 0 or is_mudata(adata):
        return False
    if adata.isbacked:
        if not adata.file.is_open:
            adata.file.open()
        return "X" in adata.file
    return (adata[:0] if adata.is_view else adata).X is not None  # a view's X is copied at every access


def modalities(data: AnnData) -> list[Modality]:
    """The parts that hold genes and counts: a MuData's modalities, or an AnnData itself."""
    if not is_mudata(data):
        return [Modality(data)]
    return [Modality(data, name) for name, part in data.mod.items() if not is_mudata(part)]


def split(data: AnnData, key: str) -> tuple[Modality, str]:
    """The modality that ``key`` starts with and the rest of it; or else the object itself and all of ``key``."""
    for modality in modalities(data):  # a peak's name has a colon too
        if modality.name is not None and key.startswith(prefix := modality.key("")):
            return modality, key.removeprefix(prefix)
    return Modality(data), key


def keys(data: AnnData, slot: str) -> list[str]:
    """Every name in ``"obs"``, ``"obsm"`` or ``"layers"``, the modalities' too, for an error to list."""
    parts = [Modality(data), *modalities(data)] if is_mudata(data) else [Modality(data)]
    masks = set(data.mod) if is_mudata(data) and slot == "obsm" else set()  # MuData's own bookkeeping
    names = (part.key(key) for part in parts for key in _keys(part.adata, slot) if key is not None)
    return [name for name in dict.fromkeys(names) if name not in masks]


def find_column(data: AnnData, key: str) -> pd.Series | None:
    """A column of the object's own ``obs``; else ``"rna:leiden"``; else that of the one modality that has it."""
    if key in data.obs.columns:
        return Modality(data).column(key)
    named, rest = split(data, key)
    holders = [
        m for m in (modalities(data) if named.name is None else [named]) if rest in m.adata.obs.columns
    ]
    return only(holders, rest).column(rest) if holders else None


def find_obsm(data: AnnData, key: str) -> Any:
    """Exactly this entry of ``obsm``, or None. One such as ``"rna:X_umap"`` is aligned to the cells."""
    if key in data.obsm:
        return data.obsm[key]
    modality, rest = split(data, key)
    return modality.align(modality.adata.obsm[rest]) if rest in modality.adata.obsm else None


def find_gene(data: AnnData, name: str, gene_symbols: str | None = None) -> tuple[Modality, str] | None:
    """The modality whose variables, or those of its ``raw``, have ``"CD4"`` or ``"rna:CD4"``; and the bare name."""
    named, rest = split(data, name)
    for parts, gene in ((modalities(data), name), ([] if named.name is None else [named], rest)):
        if holders := [part for part in parts if _has_gene(part.adata, gene, gene_symbols)]:
            return only(holders, gene), gene
    return None


def only(holders: list[Modality], key: str) -> Modality:
    """The one modality that holds ``key``, or an error that asks for its name."""
    if len(holders) > 1:
        names = " or ".join(repr(holder.key(key)) for holder in holders)
        raise ValueError(f"Several modalities have {key!r}. Name one: {names}.")
    return holders[0]


def copy_to_memory(data: AnnData) -> AnnData:
    """A copy that owes nothing to a file, of an AnnData or a MuData."""
    if not data.isbacked:
        return data.copy()
    if not is_mudata(data):
        return data.to_memory(copy=True)
    slots = {slot: deepcopy(dict(getattr(data, slot))) for slot in ("obsm", "varm", "obsp", "varp", "uns")}
    maps = {slot: deepcopy(dict(getattr(data, slot))) for slot in ("obsmap", "varmap")}
    parts = {name: copy_to_memory(part) for name, part in data.mod.items()}
    return type(data)(parts, obs=data.obs.copy(), var=data.var.copy(), axis=data.axis, **slots, **maps)


def _keys(adata: AnnData, slot: str) -> list[str]:
    store = getattr(adata, slot)
    return [] if store is None else list(store.columns if slot == "obs" else store)


def _has_gene(adata: AnnData, gene: str, gene_symbols: str | None) -> bool:
    tables = [adata.var] if adata.raw is None else [adata.var, adata.raw.var]
    return any(
        gene in var.index or (gene_symbols in var.columns and (var[gene_symbols] == gene).any())
        for var in tables
    )
