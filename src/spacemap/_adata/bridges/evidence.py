"""What is known about the droplets: their counts, their depth, and a detector's scores."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

from spacemap._adata.depth import Depth, read_depth
from spacemap._adata.modalities import Modality, is_mudata, keys, modalities, split
from spacemap._adata.results.slots import in_memory, listing, read_column

# scanpy's Scrublet, Scrublet itself, scDblFinder and DoubletFinder. All run from 0 to 1.
_SCORE_NAMES = re.compile(r"doublet_scores?|scrublet_scores?|scDblFinder[._]score|pANN.*", re.IGNORECASE)
_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Counts:
    """A matrix of raw counts, of which only the rows asked for are loaded."""

    modality: Modality
    name: str
    """``"X"`` or a layer."""

    @property
    def matrix(self) -> Any:
        """The matrix as it is stored."""
        return self.modality.adata.X if self.name == "X" else self.modality.adata.layers[self.name]

    @property
    def where(self) -> str:
        """Its slot, for a message."""
        return self.modality.where("X" if self.name == "X" else f"layers[{self.name!r}]")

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
        cells = np.arange(0, n, max(1, n // 200))
        return cells, self(cells)

    def depth(self) -> Depth:
        """The row sums."""
        matrix = self.matrix
        blocks = (in_memory(matrix[i : i + _BLOCK]) for i in range(0, matrix.shape[0], _BLOCK))
        sums = self.modality.align(np.concatenate([_row_sums(block) for block in blocks]))
        log = np.log(np.where(sums > 0, sums, np.nan)).astype(np.float32)
        return Depth(log, "X" if self.name == "X" else "layers", self.modality.key(self.name))


def _row_sums(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.sum(axis=1, dtype=np.float64)).ravel()


def _modality_of(adata: AnnData, use_rep: str | None) -> Modality:
    """The modality of a representation named ``"rna"`` or ``"rna:X_pca"``; else the object itself."""
    named = (part for part in modalities(adata) if part.name is not None and part.name == use_rep)
    return next(named, None) or split(adata, use_rep if isinstance(use_rep, str) else "")[0]


def read_counts(adata: AnnData, counts: str, use_rep: str | None) -> Counts:
    """The matrix that ``counts`` names. In a MuData, a bare name is one of the representation's modality."""
    modality, name = split(adata, counts) if isinstance(counts, str) else (Modality(adata), None)
    if modality.name is None:
        modality = _modality_of(adata, use_rep)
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
    sample = found.sample()[1]
    sizes = _row_sums(sample)
    # Counts corrected for ambient RNA are fractions, but still pile up at the small whole numbers.
    fractional = np.abs(sample.data - np.round(sample.data)) > 1e-3
    if sizes.std() <= 1e-3 * sizes.mean() or fractional.mean() > 0.9:
        raise ValueError(
            f"{found.where} looks normalised, which hides the library sizes that give doublets away. Name a "
            "layer of raw counts, or leave `counts` out."
        )
    return found


def read_library_sizes(
    adata: AnnData, depth: str | None, counts: Counts | None, use_rep: str | None
) -> Depth | None:
    """The depth that was named; else the whole library of the ``counts``; else any that can be found."""
    if counts is None or not (depth is None or (isinstance(depth, str) and depth == "auto")):
        found = read_depth(adata, depth, use_rep)
        return found if found is not None and found.varies else None
    found = read_depth(adata, depth, counts.modality.name or use_rep)
    if found is not None and not np.isnan(found.log).any():
        # A library may have more genes than the matrix. A column that has fewer reads measures something else.
        cells, sample = counts.sample()
        if (np.exp(found.log[cells]) >= 0.99 * _row_sums(sample)).all():
            return found
    return counts.depth()


def read_doublet_scores(
    adata: AnnData, key: str | None, use_rep: str | None
) -> tuple[str | None, np.ndarray | None]:
    """The name and values of the column asked for, or else of the first that a known detector wrote."""
    if key is None:
        parts = Modality(adata), _modality_of(adata, use_rep)
        known = (
            p.key(name) for p in parts for name in p.adata.obs.columns if _SCORE_NAMES.fullmatch(str(name))
        )
        key = next((name for name in known if pd.api.types.is_numeric_dtype(read_column(adata, name))), None)
        if key is None:
            return None, None
    column = read_column(adata, key)
    if not pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"`adata.obs[{key!r}]` must hold doublet scores, as numbers, or True and False.")
    return key, column.to_numpy(dtype=np.float64, na_value=np.nan)
