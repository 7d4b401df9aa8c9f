"""Principal components, for data that come without them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from spacemap._core.neighbors.points import check_count, prepare, refuse
from spacemap._core.threads import Workers

_POWER_STEPS = 7
_SPARE = 20  # further directions followed, so that the last PC converges as well


def principal_components(x: Any, n_pcs: int, *, names: Sequence | None = None) -> np.ndarray:
    """The leading PCs by subspace iteration (Halko et al. 2011). A sparse ``x`` is never made dense.

    The seed is fixed: every tool must see the same coordinates, whatever its own seed.
    """
    check_count(x.shape[0])
    if issparse(x):
        if not np.abs(x.data).max(initial=0) < 1e15:
            refuse(x, names)
        x = x.astype(np.float32, copy=False)
    else:
        x = prepare(x, names=names)
    with Workers(1):  # one BLAS thread, for the same bits everywhere
        mean = np.asarray(x.mean(axis=0, dtype=np.float64), np.float32).ravel()
        basis = np.random.default_rng(0).standard_normal(
            (x.shape[1], min(n_pcs + _SPARE, *x.shape)), np.float32
        )
        for _ in range(_POWER_STEPS):
            scores = x @ basis - mean @ basis
            scores /= max(np.abs(scores).max(), np.finfo(np.float32).tiny)
            basis = np.linalg.qr(x.T @ scores - np.outer(mean, scores.sum(axis=0)))[0]
        scores = (x @ basis - mean @ basis).astype(np.float64)
        axes = np.linalg.eigh(scores.T @ scores)[1][:, ::-1]
        return (scores @ axes[:, :n_pcs]).astype(np.float32)
