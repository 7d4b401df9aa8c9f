"""The query's batches, and their correction."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from spacemap._adata.log import notice
from spacemap._adata.results.slots import read_column
from spacemap._core.expression.correction import Correction, Search
from spacemap._core.expression.remainders import FEWEST_CELLS
from spacemap._core.neighbors.points import not_finite
from spacemap._core.report import warn
from spacemap._core.rows import Rows
from spacemap._core.runtime.threads import Workers


def check_correct(correct: object, batch_key: object) -> None:
    """Refuse what ``correct`` cannot be."""
    if not (isinstance(correct, bool | np.bool_) or (isinstance(correct, str) and correct == "auto")):
        raise ValueError(f"`correct` must be True, False or 'auto', not {correct!r}.")
    if batch_key is not None and not correct:
        raise ValueError("`batch_key` names the batches to correct, so it cannot go with `correct=False`.")


def read_batches(query: AnnData, batch_key: str | None) -> np.ndarray:
    """A number for each cell, from 0."""
    if batch_key is None:
        return np.zeros(query.n_obs, np.intp)
    try:
        codes = pd.factorize(read_column(query, batch_key))[0]
    except ValueError as error:
        raise ValueError(str(error).replace("`adata.", "`query.")) from None
    if (codes < 0).any():
        raise ValueError(
            f"`query.obs[{batch_key!r}]` gives no batch for {(codes < 0).sum():,} cells. Fill it in."
        )
    if np.bincount(codes).max() < FEWEST_CELLS:
        raise ValueError(
            f"`query.obs[{batch_key!r}]` has no batch of {FEWEST_CELLS} cells. Name a column of samples."
        )
    return codes


def corrected(
    rows: Rows,
    known: np.ndarray,
    search: Search,
    batches: np.ndarray,
    is_familiar: np.ndarray,
    is_varied: Mapping[int, bool],
    workers: Workers,
) -> Rows:
    """The query's coordinates without its batch effects."""
    points = rows.take(np.arange(len(rows)), workers).astype(np.float64)
    if len(bad := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise not_finite(bad, rows.names)
    sizes = np.bincount(batches)
    with Workers(1):  # one thread, for the same bits everywhere
        correction = Correction(known, search)
        for batch in np.flatnonzero(sizes >= FEWEST_CELLS):
            cells = batches == batch
            points[cells] = correction(points[cells], is_familiar[cells], is_varied.get(int(batch)))
    if small := sizes[sizes < FEWEST_CELLS].sum():
        warn(
            f"{small:,} cells are not corrected: a batch effect cannot be measured in under {FEWEST_CELLS} cells."
        )
    if small < len(points):
        alike = (
            " In a batch of much the same cells it is hard to tell from a new type, so check their markers."
        )
        notice("The query's batch effect is corrected." + alike * (not all(is_varied.values())))
    return Rows(points, None, rows.names)
