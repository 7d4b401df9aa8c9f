"""The matrices of expression that an object holds, each with a sample of its cells and the form that this shows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix, issparse, vstack

from spacemap._adata.representation import has_x
from spacemap._adata.results.records import section
from spacemap._adata.results.slots import in_memory
from spacemap._core.expression.conversion import Conversion
from spacemap._core.expression.form import Form, Scaling, curve_of_base, is_sparse, read_form
from spacemap._core.neighbors.points import as_matrix
from spacemap._core.rows import dense, some_rows

_MOST_VALUES = 2 * 10**7  # in the sample of a dense matrix
# Other layers, such as "unspliced" or "ambient", can look like counts without being the cells' expression.
_EXPRESSION = re.compile(r"count|raw|umi|norm|log|data|scale|^x$", re.IGNORECASE)
_PARTS = re.compile(r"splic|ambig|ambient|nascent", re.IGNORECASE)


@dataclass(frozen=True)
class Expression:
    """One matrix, which is not loaded."""

    name: str
    """``"X"``, ``"raw"`` or ``"layers['counts']"``."""
    matrix: Any
    var: pd.DataFrame
    rows: np.ndarray
    """Those of the sample; the same for all matrices of an object."""
    logarithm: str | None
    """The curve that a record or the user speaks of."""

    @cached_property
    def _by_rows(self) -> Any:
        is_coo = issparse(self.matrix) and self.matrix.format != "csc"
        return self.matrix.tocsr() if is_coo else getattr(self.matrix, "iloc", self.matrix)

    @cached_property
    def _stored(self) -> Any:
        return as_matrix(in_memory(self._by_rows[self.rows]))

    @cached_property
    def sample(self) -> Any:
        """Some cells' values, with zeros for those that are not finite."""
        return _finite(self._stored)

    def read(self, rows: np.ndarray, conversion: Conversion) -> csr_matrix:
        """Other cells, in rising order."""
        parts = np.array_split(rows, 1 + len(rows) * len(self.var) // _MOST_VALUES)
        return vstack(
            [conversion(_finite(as_matrix(in_memory(self._by_rows[part])))) for part in parts],
            "csr",
            np.float32,
        )

    @cached_property
    def blank(self) -> np.ndarray:
        """Which genes are NaN throughout, as an outer join leaves those that were not measured."""
        if issparse(self._stored):
            gaps = self._stored.indices[np.isnan(self._stored.data)]
            return np.bincount(gaps, minlength=len(self.var)) == len(self.rows)
        return np.isnan(self._stored).all(axis=0)

    @cached_property
    def recorded_scaling(self) -> Scaling | None:
        """What ``sc.pp.scale`` left in ``var``. It may be that of another matrix."""
        if not all(name in self.var and self.var[name].dtype.kind == "f" for name in ("mean", "std")):
            return None
        mean, std = (self.var[name].to_numpy(np.float64, na_value=np.nan) for name in ("mean", "std"))
        return Scaling(np.nan_to_num(mean), np.where(std > 0, std, 1))

    @cached_property
    def form(self) -> Form:
        """As the values show it, with the records as hints."""
        return self.form_with(())

    def form_with(self, scalings: Sequence[Scaling]) -> Form:
        """The same, if the matrix may also have been given one of these scalings."""
        own = self.recorded_scaling
        recorded = [] if own is None else [own, Scaling(0 * own.mean, own.std)]  # also `zero_center=False`
        form = read_form(self.sample, [*recorded, *scalings])
        if form.curve is not None:
            return form
        if form.scaling is not None or is_sparse(self.sample):
            return replace(form, curve=self.logarithm)
        if own is None or np.median(np.abs(own.mean) / own.std) < 0.02:  # residuals, which we cannot redo
            return form
        values = dense(self.sample)  # with no zeros, as in cytometry: scaled as recorded, if they look it
        is_centred = np.median(np.abs(values.mean(axis=0))) < 0.05 + 2 / np.sqrt(len(values))
        return (
            Form(None, own.with_clip_of(values))
            if is_centred and 0.7 < np.median(values.std(axis=0)) < 1.3
            else form
        )


def expressions(
    adata: AnnData, size: int, first: str | None = None, curve: str | None = None
) -> list[Expression]:
    """The layer named ``first``, ``X``, the layers whose names speak of expression, and ``raw``."""
    if not isinstance(adata, AnnData) or adata.n_vars == 0:
        return []
    var = _table(adata.var)
    layers = [key for key in adata.layers if isinstance(key, str)]
    found = {f"layers[{first!r}]": (adata.layers[first], var)} if first in layers else {}
    if has_x(adata):
        found["X"] = adata.X, var
    for key in layers:
        if _EXPRESSION.search(key) and not _PARTS.search(key):
            found.setdefault(f"layers[{key!r}]", (adata.layers[key], var))
    if adata.raw is not None and adata.raw.X is not None:
        found["raw"] = adata.raw.X, _table(adata.raw.var)
    widest = max((x.shape[1] for x, _ in found.values() if not issparse(x)), default=1)
    rows = some_rows(adata.n_obs, min(size, max(_MOST_VALUES // widest, 300)))
    if curve is None and "log1p" in adata.uns:
        curve = curve_of_base(section(adata.uns, "log1p").get("base"))
    return [Expression(name, matrix, table, rows, curve) for name, (matrix, table) in found.items()]


def match_genes(query: Expression, reference: Expression) -> tuple[np.ndarray, str | None]:
    """The query's column for each of the reference's genes, or -1; and the columns of ``var`` that matched them.

    The pair that matches most is taken. Mere numbers, which may be positions, give way to any that match half.
    """
    ours, theirs = query.var.index, reference.var.index
    best, how = find_names(ours, theirs), None
    most = (best >= 0).sum() / (2 if ours.astype(str).str.isdigit().all() else 1)
    if most < len(theirs):
        for (column, new), (other, known) in product(
            _names(query.var).items(), _names(reference.var).items()
        ):
            if (column, other) != ("`var_names`",) * 2 and (
                count := ((places := find_names(new, known)) >= 0).sum()
            ) > most:
                best, how, most = places, f"its {column} matched to the reference's {other}", count
    return np.where(query.blank[best], -1, best), how


def find_names(names: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The place of each wanted name, or -1. A name that repeats on either side cannot be matched."""
    if names.equals(wanted):
        return np.arange(len(names))
    once = np.flatnonzero(~names.duplicated(keep=False) & names.notna())
    return np.where(wanted.duplicated(keep=False), -1, np.append(once, -1)[names[once].get_indexer(wanted)])


def _names(var: pd.DataFrame) -> dict[str, pd.Index]:
    columns = {"`var_names`": var.index} | {f"`var[{key!r}]`": var[key] for key in var}
    return {
        name: pd.Index(np.asarray(values, object))
        for name, values in columns.items()
        if values.dtype.kind in "OUT" and values.nunique() > 0.5 * len(var)
    }


def _finite(block: Any) -> Any:
    block = block.astype(np.result_type(block.dtype, np.float32))
    np.nan_to_num(block.data if issparse(block) else block, copy=False, posinf=0, neginf=0)
    return block


def _table(var: Any) -> pd.DataFrame:
    return var if isinstance(var, pd.DataFrame) else var.to_memory()
