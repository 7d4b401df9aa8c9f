"""Each cell's sequencing depth: a column of ``obs``, or the row sums of a matrix of counts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata.modalities import Modality, find_column, is_mudata, keys, modalities, split
from spacemap._adata.representation import N_PCS, has_x
from spacemap._adata.results.slots import in_memory, listing

# Lower case, best first. scVelo overwrites `n_counts` when it normalises, and keeps the library as `initial_size`.
_RNA_COLUMNS = (
    *("total_counts", "ncount_rna", "initial_size", "n_counts", "numi", "n_umi", "n_umis", "ncount_spatial"),
    *("ncount_originalexp", "raw_sum", "library_size", "lib_size", "sum"),
    *("log1p_total_counts", "log10_total_counts", "log1p_n_counts", "log_counts"),
)
_ATAC_COLUMNS = ("ncount_atac", "ncount_peaks", "n_fragment")
_COUNT_LAYERS = ("counts", "count", "raw_counts", "counts_raw", "umi", "umis", "umi_counts")
_PARTIAL_LAYERS = ("unspliced", "ambiguous")
_CONSTANT = 1e-3  # a standard deviation of log depth below this is rounding
_BLOCK = 1 << 24  # entries of a dense matrix that are read at once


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

    @property
    def varies(self) -> bool:
        """Whether the cells differ in depth at all."""
        known = self.log[~np.isnan(self.log)]
        return len(known) > 1 and float(known.std(dtype=np.float64)) > _CONSTANT

    def record(self) -> dict[str, Any]:
        """What :func:`read_depth_like` needs to find the same measure in other cells."""
        known = self.log[~np.isnan(self.log)]
        median = float(np.exp(np.median(known))) if len(known) else None
        return {"slot": self.slot, "key": self.key, "median": median, "n_unknown": len(self.log) - len(known)}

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
        return next((found for found in _candidates(adata, use_rep or "") if found.varies), None)
    column = find_column(adata, depth)
    values = None if column is None else _numbers(column)
    if values is None:
        fault = "is not a column of `adata.obs`" if column is None else "does not hold numbers"
        raise ValueError(
            f"`depth={depth!r}` {fault}. Name a column of library sizes, or pass 'auto' or None. The numeric "
            f"columns are: {listing(_numeric_columns(adata))}."
        )
    return Depth(_logarithm(values, depth), "obs", depth, named=True)


def read_depth_like(adata: AnnData, record: Mapping[str, Any], use_rep: str | None = None) -> Depth | None:
    """The measure of a :meth:`Depth.record` in these cells, or else another library size. It may be constant."""
    slot, key = str(record.get("slot")), str(record.get("key"))
    found: Depth | None = None
    if slot == "obs":
        column = find_column(adata, key)
        if column is not None and (values := _numbers(column)) is not None:
            found = Depth(_logarithm(values, key), slot, key)
    else:
        modality, name = split(adata, key)
        found = next(_sums(modality, only=(slot, name)), None)
    if found is not None and not np.isnan(found.log).all():
        return found
    # Size factors and the like have a unit of their own, which no count of reads shares.
    if float(np.ravel(record.get("median", np.inf))[0]) < 50:
        return None
    return read_depth(adata, "auto", use_rep)


def _candidates(adata: AnnData, use_rep: str) -> Iterator[Depth]:
    named = (m for m in modalities(adata) if m.name == use_rep)
    modality = next(named, None) or split(adata, use_rep)[0]
    is_atac = any(word in use_rep.lower() for word in ("lsi", "spectral", "peakvi", "atac"))
    present = {str(name).lower(): name for name in reversed(list(modality.adata.obs.columns))}
    for wanted in (*_ATAC_COLUMNS, *_RNA_COLUMNS) if is_atac else (*_RNA_COLUMNS, *_ATAC_COLUMNS):
        if (name := present.get(wanted)) is not None and (
            values := _numbers(modality.column(name))
        ) is not None:
            yield Depth(_logarithm(values, name), "obs", modality.key(name))
    yield from _sums(modality)


def _sums(modality: Modality, only: tuple[str, str] | None = None) -> Iterator[Depth]:
    """The depth by each matrix that holds counts. A panel of a few markers has no library."""
    adata = modality.adata
    if is_mudata(adata):
        return
    layers = [name for name in keys(adata, "layers") if name.lower() not in _PARTIAL_LAYERS]
    named = [("layers", name) for name in layers if name.lower() in _COUNT_LAYERS]
    others = [("X", "X"), ("raw", "raw.X"), *(("layers", name) for name in layers)]
    for slot, name in dict.fromkeys(named + others):
        if only not in (None, (slot, name)) or (matrix := _matrix(adata, slot, name)) is None:
            continue
        declared = (slot, name) in named
        # A Dask array may stand for any amount of work, so it is read only if its name promises counts.
        if not declared and (matrix.shape[1] <= N_PCS or hasattr(matrix, "dask")):
            continue
        if _holds_counts(matrix, declared):
            yield Depth(_log_positive(modality.align(_row_sums(matrix))), slot, modality.key(name))


def _matrix(adata: AnnData, slot: str, name: str) -> Any:
    if slot == "layers":
        return adata.layers[name]
    if slot == "raw":
        return None if adata.raw is None else adata.raw.X
    return adata.X if has_x(adata) else None


def _holds_counts(matrix: Any, declared: bool) -> bool:
    """Judged by a corner of the matrix. Counts that were corrected for ambient RNA need not be whole."""
    corner = in_memory(matrix[:, :500] if getattr(matrix, "format", None) == "csc" else matrix[:100])
    values = np.asarray(corner.data if issparse(corner) else corner).ravel()
    if values.dtype.kind not in "iuf" or not (values := values[values != 0]).size:
        return False
    if not np.isfinite(values).all() or values.min() < 0:
        return False
    # Most genes that are seen at all are seen rarely, which is not so of pixels and intensities.
    return declared or bool(not (values % 1).any() and values.max() >= 5 * np.median(values))


def _row_sums(matrix: Any) -> np.ndarray:
    """A matrix on disk is read in blocks, along the axis that it is stored by."""
    if issparse(matrix) or isinstance(matrix, np.ndarray):
        return np.asarray(matrix.sum(axis=1, dtype=None if issparse(matrix) else np.float64)).ravel()
    n, width = matrix.shape
    if getattr(matrix, "format", None) == "csc":
        step = max(1, _BLOCK // n)
        return sum(
            (_row_sums(in_memory(matrix[:, i : i + step])) for i in range(0, width, step)), np.zeros(n)
        )
    step = max(_BLOCK // width, getattr(matrix, "chunksize", (1,))[0])
    return np.concatenate([_row_sums(in_memory(matrix[i : i + step])) for i in range(0, n, step)])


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


def _logarithm(values: np.ndarray, name: str) -> np.ndarray:
    """Natural logarithms of a column that may hold sizes, size factors, or logarithms to any usual base."""
    finite, name = values[np.isfinite(values)], name.lower()
    if not finite.any():
        return np.full(len(values), np.nan, np.float32)
    low, median, high = np.percentile(finite[finite != 0], [10, 50, 100])
    centred = low < 0 and len(np.unique(finite[finite < 0])) > 1  # and not a code such as -1 for "missing"
    # No library is smaller than 30 in every cell, and size factors lie around 1.
    if not (centred or (high < 30 and (median > 2 or "log" in name))):
        return _log_positive(values)
    if "log10" in name or "log2" in name:
        base = 10 if "log10" in name else 2
    else:
        base = 10 if 2 < median < 5 and "log1p" not in name else np.e
    known = np.isfinite(values) & (centred | (values > 0))
    return np.where(known, values * np.log(base), np.nan).astype(np.float32)


def _log_positive(values: np.ndarray) -> np.ndarray:
    return np.log(np.where(np.isfinite(values) & (values > 0), values, np.nan)).astype(np.float32)
