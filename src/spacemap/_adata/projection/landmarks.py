"""The places of a few cells, by which a map is known again after the user has changed it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.results.fingerprint import find_again
from spacemap._adata.results.records import section

_TOLERANCE = 0.01  # of the map's spread


def frame_of(reference: AnnData, positions: np.ndarray, record: Mapping[str, Any]) -> np.ndarray | None:
    """The affine matrix from the map as it was made to ``positions``. None if they are no such image of it."""
    width = positions.shape[1]
    same = np.eye(width + 1, width)
    found = find_again(reference, positions, section(record, "landmarks"))
    if found is None or np.array_equal(*found):
        return same
    then, now = np.column_stack([found[0], np.ones(len(found[0]))]), found[1]
    if then.shape[1] != width + 1 or not np.isfinite(now).all():
        return None
    frame = np.linalg.lstsq(then, now, rcond=None)[0]
    fits = np.abs(then @ frame - now).max() <= _TOLERANCE * now.std(axis=0).max()
    return frame if fits and np.linalg.matrix_rank(frame[:-1]) == width else None


def is_same_map(reference: AnnData, positions: np.ndarray, record: Mapping[str, Any]) -> bool:
    """Whether these are still the places that a query with this record was put among."""
    if not (landmarks := section(record, "reference")):
        return True
    found = find_again(reference, positions, landmarks)
    if found is None:  # renamed cells, few of them, or others
        then, now = (np.asarray(each, np.float32)[:, 0] for each in (landmarks["positions"], positions))
        return len(now) < len(then) or bool(np.isin(then, now).mean() > 0.01)
    then, now = found
    return then.shape == now.shape and bool(np.abs(then - now).max() <= _TOLERANCE * then.std(axis=0).max())
