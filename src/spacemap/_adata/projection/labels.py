"""Reading the columns that ``sm.tl.project`` transfers, and giving them their form again in the query."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted
from pandas.api.types import is_bool_dtype, is_float_dtype, is_integer_dtype, is_numeric_dtype

from spacemap._adata.modalities import split
from spacemap._adata.results.slots import read_column
from spacemap._core.placing.transfer import Annotation

REMEDY = (
    "Rename or delete it, or give the new column another name, as in `obs={'cell_type': 'predicted_type'}`."
)

_MOST_GROUPS = 100  # more distinct integers are a measurement, such as a count of genes


@dataclass(frozen=True)
class Column:
    """A column of the reference's ``obs`` on its way to the query's."""

    name: str
    """In the query."""
    source: str
    values: np.ndarray
    """float64 codes or measurements, NaN where there is none."""
    categories: pd.CategoricalDtype | None
    """None for measurements."""
    plain: Any
    """The type of labels that are integers or booleans; they stay so."""
    colors: Any

    def annotation(self, cells: np.ndarray) -> Annotation:
        """Of these cells."""
        return Annotation(self.values[cells], self.categories is not None)

    def columns(self, values: np.ndarray, confidence: np.ndarray) -> dict[str, Any]:
        """The query's two columns."""
        found: Any = values
        if self.categories is not None:
            found = pd.Categorical.from_codes(
                np.nan_to_num(values, nan=-1).astype(np.int64), dtype=self.categories
            )
            found = found if self.plain is None else found.astype(self.plain)
        return dict(zip(names_of(self.name), (found, confidence.astype(np.float32)), strict=True))


def names_of(name: str) -> tuple[str, str]:
    """A transferred column, and its confidence."""
    return name, f"{name}_confidence"


def read_columns(reference: AnnData, obs: object, taken: Iterable[str]) -> list[Column]:
    """The columns that ``obs`` names. ``taken`` are those that the call writes anyway."""
    names: list[Any] = (
        [] if obs is None else [obs] if isinstance(obs, str) or not isinstance(obs, Iterable) else list(obs)
    )
    pairs = [(name, obs[name] if isinstance(obs, Mapping) else name) for name in names]
    if not all(isinstance(name, str) and name for pair in pairs for name in pair):
        raise ValueError(f"`obs` must name one or more columns of `reference.obs`, not {obs!r}.")
    pairs = list(dict.fromkeys(pairs))
    written = pd.Index([*taken, *(each for _, name in pairs for each in names_of(name))])
    if written.has_duplicates:
        raise ValueError(
            f"`obs={obs!r}` would write the query's column {written[written.duplicated()][0]!r} twice. Give one of "
            "them another name, as in `obs={'name in the reference': 'name in the query'}`."
        )
    return [_read(reference, source, name) for source, name in pairs]


def copy_colors(query: AnnData, columns: list[Column]) -> None:
    """The query has the reference's categories in their order, so the palettes fit."""
    for column in columns:
        if column.colors is not None:
            query.uns[f"{column.name}_colors"] = deepcopy(column.colors)


def _read(reference: AnnData, source: str, name: str) -> Column:
    try:
        column = read_column(reference, source)
    except ValueError as error:
        raise ValueError(str(error).replace("`adata.", "`reference.")) from None
    if column.isna().all():
        raise ValueError(f"`reference.obs[{source!r}]` has no values to transfer.")
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"`reference.obs[{source!r}]` holds {column.dtype}. Convert it to labels or to numbers."
        )
    # One missing value turns a column of cluster numbers into floats.
    has_gaps = is_float_dtype(column) and column.isna().any() and not (column.dropna() % 1).any()
    is_group = is_bool_dtype(column) or (
        (is_integer_dtype(column) or has_gaps) and column.nunique() <= _MOST_GROUPS
    )
    if is_numeric_dtype(column) and not is_group:
        values = column.to_numpy(np.float64, na_value=np.nan)
        return Column(name, source, np.where(np.isfinite(values), values, np.nan), None, None, None)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    labels = column.array if is_categorical else pd.Categorical(column, natsorted(column.dropna().unique()))
    codes = np.where(labels.codes < 0, np.nan, labels.codes.astype(np.float64))
    plain = column.dtype if is_group and not is_categorical else None
    modality, key = split(reference, source)
    colors = reference.uns.get(f"{source}_colors", modality.adata.uns.get(f"{key}_colors"))
    return Column(name, source, codes, labels.dtype, plain, colors)
