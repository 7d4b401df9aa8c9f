"""Telling whether a map is still the one that a result describes, when another tool may have replaced it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.spatial.distance import pdist

from spacemap._adata.results.records import section, texts

_CELLS = 200  # a subset of 2 % of the cells still holds enough of them
_FEWEST = 4
_TOLERANCE = 0.01  # of the map's size; far above rounding, and far below what another run changes


def fingerprint(adata: AnnData, positions: np.ndarray) -> dict[str, Any]:
    """The names and places of a few cells, to store."""
    rows = _sample(adata.n_obs)
    return {"names": np.asarray(adata.obs_names[rows], object), "positions": positions[rows]}


def find_again(
    adata: AnnData, positions: np.ndarray, stored: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The places of a fingerprint's cells, then and now. None if too few of them are there."""
    names, rows = texts(stored.get("names")), _sample(adata.n_obs)
    if names != list(adata.obs_names[rows]):
        if not adata.obs_names.is_unique:
            return None
        rows = adata.obs_names.get_indexer(names)
    if (there := rows >= 0).sum() < _FEWEST:
        return None
    return np.asarray(stored["positions"])[there], positions[rows[there]]


def has_moved(adata: AnnData, positions: np.ndarray, record: object) -> bool:
    """Whether the cells in a record's fingerprint now lie otherwise. Turning, flipping or scaling is no move."""
    if (found := find_again(adata, positions, section(record, "fingerprint"))) is None:
        return False
    then, now = map(pdist, found)
    return bool(np.abs(then * now.max() - now * then.max()).max() > _TOLERANCE * then.max() * now.max())


def _sample(n: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(n, min(n, _CELLS), replace=False))
