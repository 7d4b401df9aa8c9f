"""Principal components, for data that come without them. scikit-learn computes them, as it does for scanpy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from spacemap._core.neighbors.points import check_count, find_origin, prepare, refuse
from spacemap._core.runtime.threads import Workers

_FEW = 500  # with no more rows or columns than this, a full decomposition beats ARPACK
_MOST_COLUMNS = 2500  # and on many dense rows it does up to this width
_MOST_PLACES = 2**24  # a larger sparse matrix stays sparse


@dataclass(frozen=True)
class PCA:
    """``scores = (x - mean) @ loadings``."""

    scores: np.ndarray
    loadings: np.ndarray
    """A row for each column of the data; zeros, as in ``mean``, for those that were left out."""
    mean: np.ndarray
    variance: np.ndarray
    variance_ratio: np.ndarray


def principal_components(x: Any, n_pcs: int, *, names: Sequence | None = None) -> np.ndarray:
    """The scores of :func:`pca`."""
    return pca(x, n_pcs, names=names).scores


def pca(x: Any, n_pcs: int, *, columns: np.ndarray | None = None, names: Sequence | None = None) -> PCA:
    """Up to ``n_pcs`` PCs of these columns. A large sparse ``x`` is never made dense.

    The seed is fixed: every tool must see the same coordinates, whatever its own seed.
    """
    check_count(x.shape[0])
    width, picked = x.shape[1], slice(None) if columns is None else columns
    x = x if columns is None else x[:, columns]
    n_pcs = min(n_pcs, *x.shape)
    solver = _solver(x, n_pcs)
    if issparse(x) and solver == "arpack":
        if not np.abs(x.data).max(initial=0) < 1e15:
            refuse(x, names)
        x, origin = x.astype(np.float32, copy=False), np.zeros(x.shape[1])
    else:
        origin = find_origin(x)
        x = prepare(x, origin=origin, names=names)
    centre = np.asarray(x.mean(axis=0, dtype=np.float64)).ravel()
    with Workers(1):  # one BLAS thread, for the same bits everywhere
        axes, variance, ratio = _fit(x, centre.astype(np.float32), n_pcs, solver)
        scores = x @ axes
        scores -= (centre @ axes).astype(np.float32)
    loadings, mean = np.zeros((width, n_pcs), np.float32), np.zeros(width)
    loadings[picked], mean[picked] = axes, origin + centre
    return PCA(scores, loadings, mean, variance, ratio)


def _solver(x: Any, n_pcs: int) -> str:
    """The fastest of scikit-learn's exact solvers. ARPACK, scanpy's choice, cannot give every PC."""
    n, width = x.shape
    small = min(n, width) <= _FEW and (not issparse(x) or n * width <= _MOST_PLACES)
    tall = not issparse(x) and width <= min(_MOST_COLUMNS, n / 5)
    if small or tall or n_pcs == min(n, width):
        return "covariance_eigh" if n > width else "full"
    return "arpack"


def _fit(x: Any, centre: np.ndarray, n_pcs: int, solver: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axes as columns, the variance along each, and its share of the whole."""
    work = x.copy() if issparse(x) else x - centre
    # The solvers square the values in float32, and ARPACK has an absolute tolerance.
    values = work.data if issparse(work) else work
    size = float(max(values.max(initial=0), -values.min(initial=0)))
    if size == 0:
        return np.eye(x.shape[1], n_pcs, dtype=np.float32), np.zeros(n_pcs), np.zeros(n_pcs)
    values /= size
    from sklearn import decomposition  # slow to import, and most cells come with PCs

    model = decomposition.PCA(n_pcs, copy=False, svd_solver=solver, random_state=0)
    with np.errstate(invalid="ignore"):  # identical cells have no variance to share out
        model.fit(work)
    axes = np.ascontiguousarray(model.components_.T)
    return axes, model.explained_variance_.astype(np.float64) * size**2, model.explained_variance_ratio_
