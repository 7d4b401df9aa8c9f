"""The genes along a pair of groups: which matrix holds them, and their table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix, issparse

from spacemap._adata import log
from spacemap._adata.bridges.passage import Passage
from spacemap._adata.counts import are_counts, modality_of
from spacemap._adata.modalities import Modality, has_x, is_mudata, keys, modalities, split
from spacemap._adata.results.slots import in_memory, listing
from spacemap._core.bridges import trends
from spacemap._core.bridges.cores import evenly, split_by
from spacemap._core.bridges.doublets import log_normalised

_BLOCK = 1 << 23  # entries of the matrix that are read at once, were it dense
_LARGEST_LOG = 20  # log2 of a million


class NoGenesError(ValueError):
    """The object has no genes to follow, or too few cells to follow them in."""


@dataclass(frozen=True)
class Expression:
    """A matrix of cells by genes, of which only the rows asked for are loaded."""

    modality: Modality
    matrix: Any
    names: pd.Index
    is_counts: bool

    @property
    def is_logged(self) -> bool:
        """Whether the values that are read can be log(1 + expression), judged by some cells."""
        cells = evenly(np.arange(self.modality.parent.n_obs), 200)
        _, values = next(self.blocks(cells, cells))
        values = values.data if issparse(values) else values
        return bool((values % 1).any() and values.min() >= 0 and values.max() < _LARGEST_LOG)

    def columns(self, passage: Passage, genes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the ordinary cells, and a dense column for each of a few genes."""
        blocks = self.blocks(passage.cells[passage.is_ordinary], passage.position[passage.is_ordinary])
        places, parts = zip(*((position, values[:, genes]) for position, values in blocks), strict=True)
        return np.concatenate(places), np.vstack([x.toarray() if issparse(x) else x for x in parts])

    def blocks(self, cells: np.ndarray, position: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        """Some cells' positions and values, a block at a time. Cells that the modality lacks are left out."""
        rows = cells if self.modality.rows is None else self.modality.rows[cells]
        order = np.argsort(rows)[(rows < 0).sum() :]  # files are read in rising order only
        step = max(_BLOCK // len(self.names), 1) * (1 if getattr(self.matrix, "format", None) is None else 10)
        for start in range(0, max(len(order), 1), step):
            some = order[start : start + step]
            values = in_memory(self.matrix[rows[some]]).astype(np.float64)
            if self.is_counts:
                values = log_normalised(csr_matrix(values))
            yield position[some], values.tocsr() if issparse(values) else np.asarray(values)


def read_expression(
    adata: AnnData, use_rep: str | None, layer: str | None, use_raw: bool | None, gene_symbols: str | None
) -> Expression:
    """The matrix that scanpy's tools would use. In a MuData, by default that of the representation's modality."""
    part = Modality(adata)
    if layer is not None and is_mudata(adata):
        part, layer = split(adata, layer)
    if part.name is None:
        part = modality_of(adata, use_rep)
    if is_mudata(part.adata):
        choices = listing([*(each.key("X") for each in modalities(adata)), *keys(adata, "layers")])
        raise NoGenesError(f"Say which modality holds the genes: `layer` may be {choices}.")
    own = part.adata
    if use_raw is None:
        use_raw = layer is None and own.raw is not None
    if use_raw and (layer is not None or own.raw is None):
        raise ValueError(f"`use_raw=True` needs {part.where('raw')}, and cannot be combined with `layer`.")
    if use_raw:
        matrix, var = own.raw.X, own.raw.var
    elif layer is not None and layer in own.layers:
        matrix, var = own.layers[layer], own.var
    elif layer in (None, "X"):
        matrix, var = own.X if has_x(own) else None, own.var
    else:
        known = listing(keys(own, "layers"))
        raise ValueError(f"There is no layer {layer!r} in {part.where('layers')}, which holds {known}.")
    if matrix is None or not matrix.shape[1]:
        raise NoGenesError(
            f"{part.where('X')} holds no genes. Name a `layer`, or use the object with the expression of these "
            "cells. Their positions need no genes: see `sm.get.bridge`."
        )
    if issparse(matrix):
        matrix = matrix.tocsr()
    if is_counts := are_counts(matrix):
        log.info("    the genes are counts, so they are read as log(1 + counts per 10,000)")
    return Expression(part, matrix, _names(var, own.var, gene_symbols), is_counts)


def _names(var: pd.DataFrame, fallback: pd.DataFrame, gene_symbols: str | None) -> pd.Index:
    """A gene without a symbol keeps its name. Symbols are often added after ``raw`` was set."""
    if gene_symbols is None:
        return pd.Index(var.index)
    if gene_symbols in var.columns:
        symbols = var[gene_symbols]
    elif gene_symbols in fallback.columns:
        symbols = fallback[gene_symbols][~fallback.index.duplicated()].reindex(var.index)
    else:
        known = listing(dict.fromkeys([*var.columns, *fallback.columns]))
        raise ValueError(f"`gene_symbols` must be a column of `var` ({known}), not {gene_symbols!r}.")
    return pd.Index(np.where(symbols.isna(), var.index, symbols.astype(object)), name=gene_symbols)


def gene_table(
    passage: Passage, expression: Expression, samples: pd.Categorical | None = None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of ``sm.tl.bridge_genes``, and the column of the matrix for each of its rows."""
    cells, position = passage.cells[passage.is_ordinary], passage.position[passage.is_ordinary]
    means = trends.stretch_means(expression.blocks(cells, position))
    for stretch, group in zip((trends.START, trends.END), passage.groups, strict=True):
        if means.n_cells[stretch] < trends.MIN_CELLS:
            raise NoGenesError(
                f"Genes are compared between the two ends, and that of {group!r} has {means.n_cells[stretch]:.0f} "
                f"ordinary cells, where {trends.MIN_CELLS} are needed. Keep more cells of both groups."
            )
    unlogged = None
    if expression.is_logged:
        blocks = expression.blocks(cells, position)
        unlogged = trends.stretch_means((at, x.expm1() if issparse(x) else np.expm1(x)) for at, x in blocks)
    found = trends.find_trends(means, unlogged, passage.n_dims)
    effect = found.effect(means)
    table = pd.DataFrame(
        {
            "pattern": pd.Categorical.from_codes(found.pattern, pd.Index(trends.PATTERNS)),
            "effect": effect,
            "start": means.mean[trends.START],
            "middle": means.mean[trends.MIDDLE],
            "end": means.mean[trends.END],
        },
        expression.names,
    )
    if samples is not None:
        table["n_samples"] = table["n_agree"] = 0
        for own in filter(len, split_by(samples.codes[cells], len(samples.categories))):
            within = found.effect(trends.stretch_means(expression.blocks(cells[own], position[own])))
            table["n_samples"] += np.isfinite(within)
            table["n_agree"] += within * effect > 0
    order = np.lexsort((-np.abs(effect), table["pattern"] == "flat"))
    return table.iloc[order], order
