"""What a map's record or the user says of the reference's normalisation. The values are checked against it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.results.records import section
from spacemap._core.expression.form import BASES, Form, common_total, curve_of_base

_CELLS = 10


@dataclass(frozen=True)
class Stated:
    """Nothing, by default."""

    total: float | None = None
    curve: str | None = None
    by_user: bool = False
    is_done: bool = False
    """The query's ``X`` is to be taken as it is."""

    @property
    def totals(self) -> tuple[float, ...]:
        """Those to try."""
        return (self.total,) if self.total else (1e4, 1e6)


def read_stated(preparation: object, record: Mapping[str, Any]) -> Stated:
    """From the argument ``preparation``, or else from the map's record."""
    if isinstance(preparation, str) and preparation == "done":
        return Stated(by_user=True, is_done=True)
    given = section(record, "preparation") if preparation is None else preparation
    if preparation is None and not given:
        return Stated()
    if isinstance(given, Mapping) and given.keys() <= {"target_sum", "base"}:
        total, base = given.get("target_sum"), given.get("base") or np.e
        if (
            isinstance(total, Real)
            and 0 < float(total) < np.inf
            and isinstance(base, Real)
            and (curve := curve_of_base(float(base)))
        ):
            return Stated(float(total), curve, by_user=preparation is not None)
    raise ValueError(
        "`preparation` must be 'done', or a mapping such as `{'target_sum': 1e4, 'base': 2}` in which the base is 2, "
        f"10 or left out for e; not {preparation!r}."
    )


def record_preparation(adata: AnnData) -> dict[str, float] | None:
    """The total and base that ten cells show, before genes are dropped or scaled. Nothing is loaded."""
    if not isinstance(adata, AnnData) or adata.isbacked or adata.is_view or not adata.n_vars:
        return None
    for matrix in (adata.X, adata.raw and adata.raw.X):
        if isinstance(matrix, np.ndarray) or (
            getattr(matrix, "format", None) == "csr" and hasattr(matrix, "nnz")
        ):
            rows = matrix[np.arange(0, adata.n_obs, 1 + adata.n_obs // _CELLS)]
            if rows.dtype not in (np.float32, np.float64) or not rows.min() >= 0:
                continue
            values = Form().linear(rows)
            for curve, base in BASES.items():
                if total := common_total(Form(curve).linear(values)):
                    return {"target_sum": total, "base": base} if total < 1e9 else None
    return None
