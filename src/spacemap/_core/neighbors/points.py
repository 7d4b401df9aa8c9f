"""From a matrix as users have it to the coordinates that every stage works on."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from spacemap._core.neighbors.metrics import ANGULAR, Metric, is_native
from spacemap._core.report import warn
from spacemap._core.runtime.memory import require

_BLOCK = 2**20  # values converted at a time
_LARGEST = 1e15  # sums of squares must stay within float32


def prepare(
    x: Any, metric: Metric = "euclidean", *, origin: np.ndarray | None = None, names: Sequence | None = None
) -> np.ndarray:
    """Finite float32 C-contiguous coordinates: ``x`` itself if it is already so.

    Rows have unit length under cosine and correlation. ``origin`` is subtracted before rounding to float32
    and defaults to ``find_origin(x, metric)``; cells that are to share a space must share an origin.
    ``names`` are the cells' names, for errors.
    """
    x = as_matrix(x)
    if origin is None:
        origin = find_origin(x, metric)
    plain = metric not in ANGULAR and not origin.any()
    if plain and isinstance(x, np.ndarray) and x.dtype == np.float32 and x.flags.carray:
        if not _in_range(x):
            refuse(x, names)
        return x
    require(4 * x.shape[0] * x.shape[1], f"A dense {x.shape[0]:,} x {x.shape[1]:,} matrix", "Run PCA first.")
    points = np.empty(x.shape, np.float32)
    blank = 0
    with np.errstate(all="ignore"):
        for rows, block in _blocks(x, np.float32 if plain else np.float64):
            if metric in ANGULAR:
                blank += _to_unit_rows(block, centre=metric == "correlation")
            elif not plain:
                block -= origin
            points[rows] = block
    if not _in_range(points):
        refuse(x, names)
    if blank:
        kind = "all zero" if metric == "cosine" else "constant"
        warn(
            f"{blank:,} cells are {kind}, so their {metric} distance to other cells is undefined and their "
            "place means nothing. Remove them, or use `metric='euclidean'`."
        )
    return points


def as_matrix(x: Any) -> Any:
    """A real matrix with rows that can be sliced, without a copy where possible."""
    x = x.tocsr() if issparse(x) and x.ndim == 2 else x
    if not issparse(x):
        x = np.asarray(np.ma.filled(x.astype(float), np.nan) if np.ma.is_masked(x) else x)
    if x.ndim != 2 or x.shape[1] == 0:
        raise ValueError(
            f"The data must have a row for each cell and at least one column, not shape {x.shape}."
        )
    if x.dtype.kind == "O":
        try:
            return x.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The data must hold numbers only: {error}.") from None
    if x.dtype.kind not in "biuf":
        raise ValueError(f"The data must hold real numbers, not {x.dtype}.")
    return x


def find_origin(x: Any, metric: Metric = "euclidean") -> np.ndarray:
    """Zeros, or a typical cell if the data lie so far out that float32 would blur their differences."""
    x = as_matrix(x)
    if x.shape[0] and is_native(metric) and metric not in ANGULAR:
        sample = x[:: max(1, x.shape[0] // 128)]
        sample = (sample.toarray() if issparse(sample) else sample).astype(np.float64)
        with np.errstate(all="ignore"):
            centre = np.median(sample, axis=0)
            if np.isfinite(sample).all() and np.abs(centre).max() > 100 * sample.std(axis=0).max():
                return centre
    return np.zeros(x.shape[1])


def check_spread(points: np.ndarray) -> None:
    """Refuse cells that no map can be made of."""
    check_count(len(points))
    first, step, widest = points[0], 256, 0.0
    for start in range(0, len(points), step):
        widest = max(widest, float(np.abs(points[start : start + step] - first).max()))
        if widest > 1 / _LARGEST:
            return
    if widest:
        raise ValueError(
            f"The cells differ by {widest:.1g} at most, too little to compute with. Rescale the data."
        )
    raise ValueError(f"All {len(points):,} cells are identical, so there is nothing to map.")


def check_count(n: int) -> None:
    """Refuse too few cells."""
    if n < 4:
        raise ValueError(f"At least 4 cells are needed, but there {'is' if n == 1 else 'are'} {n}.")


def _blocks(x: Any, dtype: type) -> Iterator[tuple[slice, np.ndarray]]:
    step = max(1, _BLOCK // x.shape[1])
    for start in range(0, x.shape[0], step):
        rows = slice(start, start + step)
        yield rows, np.array(x[rows].toarray() if issparse(x) else x[rows], dtype, order="C")


def _to_unit_rows(block: np.ndarray, *, centre: bool) -> int:
    """Scale rows in place, and count those that have no direction."""
    if centre:
        block -= block[:, :1].copy()  # makes a constant row exactly zero, which its rounded mean would not
        block -= block.mean(axis=1, keepdims=True)
    length = np.sqrt(np.einsum("ij,ij->i", block, block))
    blank = length == 0
    length[blank] = 1
    length[np.isinf(length)] = np.nan
    block /= length[:, None]
    # The origin is closer to every cell than most cells are to each other, and would be everyone's neighbour.
    block[blank, 0] = -1
    return int(blank.sum())


def _in_range(points: np.ndarray) -> bool:
    return points.size == 0 or bool(points.min() > -_LARGEST and points.max() < _LARGEST)


def refuse(x: Any, names: Sequence | None) -> None:
    """Raise the error for data that are not finite or are too large."""
    bad = np.flatnonzero(np.concatenate([~np.isfinite(b).all(axis=1) for _, b in _blocks(x, np.float64)]))
    if not len(bad):
        raise ValueError(
            f"The data hold values beyond {_LARGEST:g}, too large to compute with. Rescale them."
        )
    raise not_finite(bad, names)


def not_finite(bad: np.ndarray, names: Sequence | None) -> ValueError:
    """The error for these rows."""
    first = ", ".join(f"row {i}" if names is None else repr(str(names[i])) for i in bad[:5])
    first += ", ..." * (len(bad) > 5)
    return ValueError(
        f"The data hold NaN or inf in {len(bad):,} cell{'s' * (len(bad) > 1)} ({first}). "
        "Remove these cells or fill in their values."
    )
