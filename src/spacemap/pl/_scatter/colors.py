"""What a name given as ``color`` stands for: groups with their colours, or numbers. No figure is needed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex, to_rgba_array

from spacemap._adata.modalities import find_column, modalities, split
from spacemap._adata.results.maps import read_groups
from spacemap._adata.results.slots import check_adata, in_memory, read_column
from spacemap._core.report import warn
from spacemap.pl._scatter.genes import is_gene, read_genes
from spacemap.pl._scatter.palettes import fill_palette, is_outdated, read_palette

GREY = "#d3d3d3"
_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal"}  # as pandas names a column's values


@dataclass(frozen=True)
class Groups:
    """A labelling of the cells, ready to draw."""

    names: list[str]
    codes: np.ndarray
    """Each cell's place in ``names``; -1 where it has no label."""
    colors: np.ndarray
    """An RGBA row for each name, and a last grey one that code -1 finds."""

    def palette(self) -> dict[str, str]:
        """Each name's colour as a hex code."""
        codes = (to_hex(color, keep_alpha=color[3] < 1) for color in self.colors)
        return dict(zip(self.names, codes, strict=False))


def read_color(
    adata: AnnData,
    name: str,
    *,
    use_raw: bool | None = None,
    layer: str | None = None,
    gene_symbols: str | None = None,
) -> Groups | np.ndarray:
    """A column of ``obs`` or a gene: its groups, or a number for each cell. Nothing is written."""
    return read_colors(adata, [name], use_raw=use_raw, layer=layer, gene_symbols=gene_symbols)[name]


def read_colors(
    adata: AnnData,
    names: Sequence[str],
    *,
    use_raw: bool | None = None,
    layer: str | None = None,
    gene_symbols: str | None = None,
    reference: AnnData | None = None,
) -> dict[str, Groups | np.ndarray]:
    """`read_color` for several names, with one pass over the matrix."""
    check_adata(adata)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"`color` must name columns of `adata.obs` or genes, not {list(names)!r:.80}.")
    columns = {name: column for name in names if (column := find_column(adata, name)) is not None}
    genes = [name for name in names if name not in columns]
    found: dict[str, Groups | np.ndarray] = {**read_genes(adata, genes, use_raw, layer, gene_symbols)}
    for name, column in columns.items():
        if is_gene(adata, name, gene_symbols):
            warn(
                f"{name!r} is both a column of `obs` and a gene. The column is drawn. Rename it to draw the gene."
            )
        numbers = _numbers(column)
        found[name] = color_groups(adata, name, reference) if numbers is None else numbers
    return found


def color_groups(adata: AnnData, groupby: str, reference: AnnData | None = None) -> Groups:
    """The groups in ``obs[groupby]``, even if they are whole numbers, with their colours. Nothing is written.

    Groups that have no stored colours get those of their namesakes in the ``reference``.
    """
    names, codes = _labels(adata, groupby)
    known = _stored_colors(adata, groupby)
    column = None if reference is None or known else find_column(reference, groupby)
    if reference is not None and column is not None and _numbers(column) is None:
        theirs = _labels(reference, groupby)[0]
        known = dict(zip(theirs, fill_palette(_stored_colors(reference, groupby), theirs), strict=True))
    return Groups(names, codes, to_rgba_array([*fill_palette(known, names), GREY]))


def keep_colors(adata: AnnData, groupby: str, colors: dict[str, str], *, replace: bool) -> None:
    """Store the groups' colours as scanpy does, unless the user has a palette there that is not to be replaced.

    Strings become a categorical, as in scanpy: only then does a subset keep the colours of its own groups.
    """
    homes = _homes(adata, groupby)
    holder, key = homes[0]
    names, codes = _labels(holder, key)
    if adata.is_view or holder.is_view or not names:
        return
    if replace or all(is_outdated(part.uns.get(f"{name}_colors"), len(names)) for part, name in homes):
        holder.uns[f"{key}_colors"] = fill_palette(colors, names)
    in_memory = isinstance(holder.obs, pd.DataFrame)
    if in_memory and pd.api.types.infer_dtype(holder.obs[key]) == "string" and len(names) < len(codes):
        holder.obs[key] = pd.Categorical.from_codes(codes, names)


def _numbers(column: pd.Series) -> np.ndarray | None:
    """The column as floats, if it holds numbers, whatever its dtype says."""
    kind = pd.api.types.infer_dtype(column.dropna() if column.dtype == object else column)
    if kind == "complex":
        raise ValueError(f"`obs[{column.name!r}]` holds complex numbers. Draw their size or their real part.")
    return column.to_numpy(dtype=float, na_value=np.nan) if kind in _NUMBERS else None


def _labels(adata: AnnData, groupby: str) -> tuple[list[str], np.ndarray]:
    """The groups' names, in the order that a stored palette follows, and each cell's place among them."""
    column = read_column(adata, groupby)
    kind = pd.api.types.infer_dtype(column.dropna()) if column.dtype == object else ""
    if kind == "boolean":  # what a join with missing cells leaves of a boolean column
        labels = pd.Categorical(column, categories=[False, True])
    elif kind in ("mixed", "mixed-integer"):
        labels = pd.Categorical(column.map(str, na_action="ignore"))
    else:
        labels = read_groups(adata, groupby)
    places, names = pd.factorize(
        np.array([str(name) for name in labels.categories], object)
    )  # 1 and "1" are one
    return list(names), np.append(places, -1)[labels.codes]


def _homes(adata: AnnData, groupby: str) -> list[tuple[AnnData, str]]:
    """Where a column's palette may be, and under which name; first the object that holds the column."""
    named, rest = split(adata, groupby)
    parts = [part for part in modalities(adata) if part.name is not None] if named.name is None else [named]
    inner = [(part.adata, rest) for part in parts if rest in part.adata.obs.columns]
    return [(adata, groupby), *inner] if groupby in adata.obs.columns else [*inner, (adata, groupby)]


def _stored_colors(adata: AnnData, groupby: str) -> dict[str, str]:
    for holder, key in _homes(adata, groupby):
        stored = holder.uns.get(entry := f"{key}_colors")
        stored = in_memory(stored) if hasattr(stored, "compute") else stored  # from `read_lazy`
        if stored is not None and (colors := read_palette(stored, _labels(holder, key)[0], entry)):
            return colors
    return {}
