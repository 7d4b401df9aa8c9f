"""Whether a matrix holds counts, which matrix of an object does, and each cell's sum of them.

``depth.py`` builds on this: it prefers a column of ``obs``, which may speak of more genes than were kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import csr_matrix, issparse

from spacemap._adata.modalities import Modality, has_x, is_mudata, keys, modalities, split
from spacemap._adata.results.slots import in_memory, listing
from spacemap._core.expression.form import find_curve
from spacemap._core.report import warn

PANEL = 50
"""So many variables, or fewer, are a panel of markers and no transcriptome."""

_NAMES = ("counts", "count", "raw_counts", "counts_raw", "umi", "umis", "umi_counts")
_PARTIAL = ("unspliced", "ambiguous")
_SAMPLE = 200  # cells
_BLOCK = 1 << 24  # entries of a dense matrix that are read at once


def are_counts(matrix: Any, *, declared: bool = False) -> bool:
    """Judged by a sample of the matrix, which may be on disk. ``declared`` is for one that is said to hold counts.

    Counts are whole numbers, with a long tail that pixels lack. Those that were estimated, or cleaned of ambient
    RNA, are fractions: they must be declared, and must show no normalisation. Marker intensities are no counts.
    """
    sample = _sample(matrix)
    if sample.dtype.kind not in "iuf" or not (sample := csr_matrix(sample, dtype=np.float64)).nnz:
        return False
    values = sample.data[sample.data != 0]
    if not len(values) or not np.isfinite(values).all() or values.min() < 0:
        return False
    is_wide, has_zeros = matrix.shape[1] > PANEL, len(values) < 0.8 * np.prod(sample.shape)
    has_tail = bool(values.max() >= 5 * np.median(values))
    whole = np.isclose(values, np.rint(values), rtol=1e-5, atol=1e-3)
    if whole.all():
        return bool(is_wide or has_zeros) and (declared or has_tail)
    if not (declared and is_wide and has_zeros and has_tail):
        return False
    return bool(whole.mean() > 0.5) or find_curve(sample) is None


def warn_of_counts(matrix: Any, where: str = "`adata.X`") -> None:
    """Warn if this matrix, which cells are about to be compared in, was not normalised."""
    if are_counts(matrix):
        warn(
            f"{where} looks like raw counts, so distances will mostly reflect sequencing depth. Run "
            "`sc.pp.normalize_total`, `sc.pp.log1p` and `sc.pp.pca` first."
        )


@dataclass(frozen=True, eq=False)
class Counts:
    """A matrix of counts, of which only the rows asked for are loaded."""

    modality: Modality
    name: str
    """``"X"``, ``"raw.X"`` or a layer."""

    @property
    def slot(self) -> str:
        """``"X"``, ``"raw"`` or ``"layers"``."""
        return {"X": "X", "raw.X": "raw"}.get(self.name, "layers")

    @property
    def matrix(self) -> Any:
        """The matrix as it is stored; None if there is none."""
        adata = self.modality.adata
        if self.slot == "raw":
            return None if adata.raw is None else adata.raw.X
        if self.slot == "X":
            return adata.X if has_x(adata) else None
        return adata.layers[self.name]

    @property
    def where(self) -> str:
        """Its slot, for a message."""
        return self.modality.where(f"layers[{self.name!r}]" if self.slot == "layers" else self.name)

    def __call__(self, cells: np.ndarray) -> csr_matrix:
        """The counts of some cells, in the order asked."""
        rows = cells if self.modality.rows is None else self.modality.rows[cells]
        rising, order = np.unique(rows, return_inverse=True)  # files are read in rising order only
        found = csr_matrix(in_memory(self.matrix[rising]).astype(np.float64))[order]
        if not np.isfinite(found.data).all() or (found.data < 0).any():
            raise ValueError(f"{self.where} holds negative or missing values. `counts` must name raw counts.")
        return found

    def sample(self) -> tuple[np.ndarray, csr_matrix]:
        """Some 200 cells and their counts."""
        n = self.modality.parent.n_obs
        cells = np.arange(0, n, max(1, n // _SAMPLE))
        return cells, self(cells)

    def sums(self) -> np.ndarray:
        """Each cell's; NaN for one that the modality lacks."""
        return np.asarray(self.modality.align(_row_sums(self.matrix)), np.float64)


def modality_of(adata: AnnData, use_rep: str | None) -> Modality:
    """The modality of a representation named ``"rna"`` or ``"rna:X_pca"``; else the object itself."""
    named = (part for part in modalities(adata) if part.name is not None and part.name == use_rep)
    return next(named, None) or split(adata, use_rep if isinstance(use_rep, str) else "")[0]


def find_counts(modality: Modality, only: str | None = None) -> Iterator[Counts]:
    """Each matrix that holds counts, first the layers whose names say so. ``only`` names the one to look at."""
    if is_mudata(modality.adata):
        return
    layers = [name for name in keys(modality.adata, "layers") if name.lower() not in _PARTIAL]
    named = [name for name in layers if name.lower() in _NAMES]
    for name in dict.fromkeys([*named, "X", "raw.X", *layers]):
        if only not in (None, name) or (matrix := (found := Counts(modality, name)).matrix) is None:
            continue
        # A Dask array may stand for any amount of work, so it is read only if its name promises counts.
        if name not in named and (matrix.shape[1] <= PANEL or hasattr(matrix, "dask")):
            continue
        if are_counts(matrix, declared=name in named or name == only):
            yield found


def read_counts(adata: AnnData, counts: str, use_rep: str | None) -> Counts:
    """The matrix that ``counts`` names. In a MuData, a bare name is one of the representation's modality."""
    modality, name = split(adata, counts) if isinstance(counts, str) else (Modality(adata), None)
    if modality.name is None:
        modality = modality_of(adata, use_rep)
    if is_mudata(modality.adata) or name is None or (name != "X" and name not in modality.adata.layers):
        layers = keys(adata, "layers")
        if is_mudata(adata):
            choices = listing([*layers, *(part.key("X") for part in modalities(adata))])
            raise ValueError(f"In a MuData, `counts` must be one of {choices}, not {counts!r}.")
        raise ValueError(
            f"`counts` must be 'X' or a key of `adata.layers` ({listing(layers)}), not {counts!r}."
        )
    modality.require_all_cells()
    found = Counts(modality, name)
    if found.matrix is None or modality.adata.n_vars == 0:
        raise ValueError(f"{found.where} is empty. Name a layer of raw counts, or leave `counts` out.")
    if not are_counts(found.sample()[1], declared=True):
        raise ValueError(
            f"{found.where} looks normalised, or holds intensities, so it does not show the library sizes. Name a "
            "layer of raw counts, or leave `counts` out."
        )
    return found


def _sample(matrix: Any) -> Any:
    """Rows from all over the matrix, unless that would read all of it."""
    if getattr(matrix, "format", None) == "csc":
        return in_memory(matrix[:, :500])
    if issparse(matrix) or isinstance(matrix, np.ndarray):
        rows = matrix.tocsr() if issparse(matrix) else matrix
        return rows[np.arange(0, matrix.shape[0], max(1, matrix.shape[0] // _SAMPLE))]
    return in_memory(matrix[:_SAMPLE])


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
