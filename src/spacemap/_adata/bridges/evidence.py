"""What is known about the droplets: their counts, their depth, and a detector's scores."""

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.counts import Counts, modality_of
from spacemap._adata.depth import Depth, depth_of, read_depth
from spacemap._adata.modalities import Modality
from spacemap._adata.results.slots import read_column
from spacemap._core.report import warn

# scanpy's Scrublet, Scrublet itself, scDblFinder and DoubletFinder. All run from 0 to 1.
_SCORE_NAMES = re.compile(
    r"doublet_scores?|scrublet_scores?|predicted_doublets?|scDblFinder[._]score|pANN.*", re.IGNORECASE
)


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
        if (np.exp(found.log[cells]) >= 0.99 * np.ravel(sample.sum(axis=1))).all():
            return found
    return depth_of(counts)


def read_doublet_scores(
    adata: AnnData, key: str | None, use_rep: str | None
) -> tuple[str | None, np.ndarray | None]:
    """The name and values of the column asked for, or else of the first that a known detector wrote."""
    if key is None:
        parts = Modality(adata), modality_of(adata, use_rep)
        known = (
            p.key(name) for p in parts for name in p.adata.obs.columns if _SCORE_NAMES.fullmatch(str(name))
        )
        key = next((name for name in known if pd.api.types.is_numeric_dtype(read_column(adata, name))), None)
        if key is None:
            return None, None
    column = read_column(adata, key)
    if not pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"`adata.obs[{key!r}]` must hold doublet scores, as numbers, or True and False.")
    scores = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if not np.isfinite(scores).any():
        warn(f"`adata.obs[{key!r}]` holds no doublet score for any cell, and is left out.")
        return None, None
    return key, scores
