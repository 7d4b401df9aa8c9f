"""Each cell's sequencing depth: a column of ``obs``, or the row sums of a matrix of counts."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.counts import Counts, find_counts, modality_of
from spacemap._adata.modalities import find_column, keys, split
from spacemap._adata.results.records import section
from spacemap._adata.results.slots import listing
from spacemap._core.report import warn

# Lower case, best first. scVelo overwrites `n_counts` when it normalises, and keeps the library as `initial_size`.
_RNA_COLUMNS = (
    *("total_counts", "ncount_rna", "initial_size", "n_counts", "numi", "n_umi", "n_umis", "ncount_spatial"),
    *("ncount_originalexp", "raw_sum", "library_size", "lib_size", "sum"),
    *("log1p_total_counts", "log10_total_counts", "log1p_n_counts", "log_counts"),
)
_ATAC_COLUMNS = ("ncount_atac", "ncount_peaks", "n_fragment")
_CONSTANT = 1e-3  # a standard deviation of log depth below this is rounding
_LOGARITHM = re.compile(r"(?<![a-z])(?:log|ln(?![a-z]))(10|2(?!\d))?")
_ENOUGH = 0.9  # of the cells need a depth, or "auto" looks further
_READS_PER_UMI = 20  # at least; no two types of cell differ so much with none between them


@dataclass(frozen=True)
class Depth:
    """A library size for each cell, and where it is from."""

    log: np.ndarray
    """float32 natural logarithms; NaN where the size is missing or not above zero."""
    slot: str
    """``"obs"``, ``"layers"``, ``"X"`` or ``"raw"``."""
    key: str
    """The name in that slot, with its modality in a MuData."""
    named: bool = False
    """Whether the user chose it."""
    log_unit: float = 0.0
    """The natural logarithm of the base, if the column holds logarithms; else 0."""
    reads: tuple[float, float] | None = None
    """If reads and UMIs are mixed: the log depth above which cells have reads, and what was taken off theirs."""

    @property
    def known(self) -> float:
        """The share of the cells that have a depth."""
        return float(np.mean(~np.isnan(self.log)))

    @property
    def varies(self) -> bool:
        """Whether the cells differ in depth at all."""
        known = self.log[~np.isnan(self.log)]
        return len(known) > 1 and float(known.std(dtype=np.float64)) > _CONSTANT

    def record(self) -> dict[str, Any]:
        """What :func:`read_depth_like` needs to find the same measure in other cells."""
        known = self.log[~np.isnan(self.log)]
        median = float(np.exp(np.median(known))) if len(known) else None
        return {
            "slot": self.slot,
            "key": self.key,
            "median": median,
            "n_unknown": len(self.log) - len(known),
            "log_unit": self.log_unit,
            "reads": self.reads and dict(zip(("above", "shift"), self.reads, strict=True)),
        }

    def in_one_unit(self, reads: tuple[float, float] | None) -> "Depth":
        """With the cells that have reads brought to the others' level."""
        if reads is None:
            return self
        log = np.where(self.log > reads[0], self.log - reads[1], self.log).astype(np.float32)
        return replace(self, log=log, reads=reads)

    def __str__(self) -> str:
        if self.slot == "obs":
            return f"`obs[{self.key!r}]`"
        return "the row sums of " + (f"`layers[{self.key!r}]`" if self.slot == "layers" else f"`{self.key}`")


def read_depth(adata: AnnData, depth: str | None, use_rep: str | None = None) -> Depth | None:
    """What ``depth=`` asks for. None if it is None, or if ``"auto"`` finds no depth that varies.

    ``use_rep`` is the representation that the depth is to explain. It chooses the modality of a MuData, and
    fragments over transcripts for LSI.
    """
    if depth is None:
        return None
    if not isinstance(depth, str):
        raise ValueError(
            f"`depth` must be 'auto', None or the name of a column of `adata.obs`, not {type(depth).__name__}."
        )
    if depth == "auto":
        best = None
        for found in _candidates(adata, use_rep or ""):
            if found.varies and (best is None or found.known > best.known):
                best = found
            if best is not None and best.known >= _ENOUGH:
                break
        return best and _checked(best)
    column = find_column(adata, depth)
    values = None if column is None else _numbers(column)
    if values is None:
        fault = "is not a column of `adata.obs`" if column is None else "does not hold numbers"
        raise ValueError(
            f"`depth={depth!r}` {fault}. Name a column of library sizes, or pass 'auto' or None. The numeric "
            f"columns are: {listing(_numeric_columns(adata))}."
        )
    return _checked(replace(_column(values, depth), named=True))


def depth_of(counts: Counts) -> Depth:
    """The row sums of a matrix."""
    return Depth(_log_positive(counts.sums()), counts.slot, counts.modality.key(counts.name))


def read_depth_like(adata: AnnData, record: Mapping[str, Any], use_rep: str | None = None) -> Depth | None:
    """The measure of a :meth:`Depth.record` in these cells, or else another library size. It may be constant."""
    slot, key = str(record.get("slot")), str(record.get("key"))
    found: Depth | None = None
    if slot == "obs":
        column = find_column(adata, key)
        if column is not None and (values := _numbers(column)) is not None:
            found = _column(values, key, record.get("log_unit"))
    else:
        modality, name = split(adata, key)
        found = next(map(depth_of, find_counts(modality, only=name)), None)
    if found is not None and not np.isnan(found.log).all():
        reads = section(record, "reads")
        return found.in_one_unit((_number(reads["above"]), _number(reads["shift"])) if reads else None)
    # Size factors and the like have a unit of their own, which no count of reads shares.
    if _number(record.get("median", np.inf)) < 50:
        return None
    return read_depth(adata, "auto", use_rep)


def _candidates(adata: AnnData, use_rep: str) -> Iterator[Depth]:
    modality = modality_of(adata, use_rep)
    is_atac = any(word in use_rep.lower() for word in ("lsi", "spectral", "peakvi", "atac"))
    present = {str(name).lower(): name for name in reversed(list(modality.adata.obs.columns))}
    for wanted in (*_ATAC_COLUMNS, *_RNA_COLUMNS) if is_atac else (*_RNA_COLUMNS, *_ATAC_COLUMNS):
        if (name := present.get(wanted)) is not None and (
            values := _numbers(modality.column(name))
        ) is not None:
            yield _column(values, modality.key(name))
    yield from map(depth_of, find_counts(modality))


def _checked(depth: Depth) -> Depth:
    """In one unit, and with a word on what it lacks."""
    if 0 < depth.known < 0.5:
        warn(
            f"{depth} gives no depth for {1 - depth.known:.0%} of the cells, as after joining samples. Keep all "
            "cells' counts in `layers['counts']`, or name a full column with `depth`."
        )
    if depth.log_unit and not _LOGARITHM.search(depth.key.lower()):
        warn(
            f"{depth} is taken for natural logarithms. If it has another base, put `log2` or `log10` in its name."
        )
    if reads := _two_units(depth.log):
        warn(
            f"{depth} seems to mix reads and UMIs: {np.mean(depth.log > reads[0]):.0%} of the cells have about "
            f"{np.exp(reads[1]):,.0f} times the others' depth. Theirs is divided by that. To decide otherwise, name a "
            "column in one unit with `depth`."
        )
    return depth.in_one_unit(reads)


def _two_units(log: np.ndarray) -> tuple[float, float] | None:
    """Where log depth splits into two distant modes with next to nothing between them, and their distance."""
    values = np.sort((some := log[:: 1 + len(log) // 5000])[~np.isnan(some)].astype(np.float64))
    if len(values) < 100:
        return None
    below = np.arange(1, len(values))  # Otsu's split leaves the most variance between its two sides
    cut = 1 + np.argmax(np.cumsum(values - values.mean())[:-1] ** 2 / (below * (len(values) - below)))
    low, high = np.median(values[:cut]), np.median(values[cut:])
    between = np.sum(np.abs(values - (low + high) / 2) < (high - low) / 8)
    is_apart = high - low > np.log(_READS_PER_UMI) and between < 0.1 * min(cut, len(values) - cut)
    # A lower mode of a few dozen molecules is empty droplets.
    return (float(low + high) / 2, float(high - low)) if is_apart and low > np.log(100) else None


def _number(value: Any) -> float:
    return float(np.ravel(value)[0])


def _numbers(column: pd.Series) -> np.ndarray | None:
    if column.dtype == object:  # numbers among Nones, as `concat` leaves them
        column = column.infer_objects()
    if pd.api.types.is_bool_dtype(column) or not pd.api.types.is_any_real_numeric_dtype(column):
        return None
    return column.to_numpy(np.float64, na_value=np.nan)


def _numeric_columns(adata: AnnData) -> list[str]:
    """The usual names come first, so that a long list is not cut before them."""
    columns = {name: find_column(adata, name) for name in keys(adata, "obs") if isinstance(name, str)}
    names = [name for name, column in columns.items() if column is not None and _numbers(column) is not None]
    return sorted(names, key=lambda name: name.rpartition(":")[2].lower() not in _RNA_COLUMNS + _ATAC_COLUMNS)


def _column(values: np.ndarray, key: str, log_unit: Any = None) -> Depth:
    """From a column of sizes, size factors or logarithms. ``log_unit`` is that of a record."""
    finite = values[np.isfinite(values) & (values != 0)]
    if not len(finite):
        return Depth(np.full(len(values), np.nan, np.float32), "obs", key)
    centred = len(np.unique(finite[finite < 0])) > 1  # and not a code such as -1 for "missing"
    if log_unit is None:
        name = _LOGARITHM.search(key.lower())
        # No library is smaller than 30 in every cell, and size factors lie around 1.
        is_log = centred or (finite.max() < 30 and (name or np.median(finite) > 2))
        log_unit = 0 if not is_log else np.log(int(name[1])) if name and name[1] else 1
    if not (unit := _number(log_unit)):
        return Depth(_log_positive(values), "obs", key)
    known = np.isfinite(values) & (centred | (values > 0))
    return Depth(np.where(known, values * unit, np.nan).astype(np.float32), "obs", key, log_unit=unit)


def _log_positive(values: np.ndarray) -> np.ndarray:
    return np.log(np.where(np.isfinite(values) & (values > 0), values, np.nan)).astype(np.float32)
