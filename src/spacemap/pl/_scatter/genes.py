"""The values of genes, from the matrix that scanpy's plots would use."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata.modalities import Modality, find_gene, is_mudata, keys, modalities
from spacemap._adata.results.slots import in_memory, listing
from spacemap._core.report import warn


def is_gene(adata: AnnData, name: str, gene_symbols: str | None) -> bool:
    """Whether any modality has a gene of this name."""
    try:
        return find_gene(adata, name, gene_symbols) is not None
    except ValueError:  # several have it
        return True


def read_genes(
    adata: AnnData, genes: Sequence[str], use_raw: bool | None, layer: str | None, gene_symbols: str | None
) -> dict[str, np.ndarray]:
    """Each gene's value in each cell; NaN for a cell that the gene's modality lacks."""
    parts = {part.name: part for part in modalities(adata)}
    if genes and gene_symbols is not None:
        columns = [column for part in parts.values() for var in _tables(part.adata) for column in var.columns]
        if gene_symbols not in columns:
            known = listing(dict.fromkeys(columns))
            raise ValueError(f"`gene_symbols` must be a column of `var` ({known}), not {gene_symbols!r}.")
    wanted: dict[str | None, dict[str, str]] = {}
    for gene in genes:
        if (found := find_gene(adata, gene, gene_symbols)) is None:
            place = "a modality" if is_mudata(adata) else "`adata.var_names`"
            raise ValueError(
                f"{gene!r} is neither a gene in {place} nor a column of `adata.obs`, which holds "
                f"{listing(keys(adata, 'obs'))}."
            )
        wanted.setdefault(found[0].name, {})[gene] = found[1]
    values: dict[str, np.ndarray] = {}
    for name, bare in wanted.items():
        part = parts[name]
        matrix = part.align(_read(part, list(bare.values()), use_raw, layer, gene_symbols))
        values.update(zip(bare, matrix.T, strict=True))
    return {gene: values[gene] for gene in genes}


def _tables(adata: AnnData) -> list[pd.DataFrame]:
    return [adata.var] if adata.raw is None else [adata.var, adata.raw.var]


def _read(
    part: Modality, genes: list[str], use_raw: bool | None, layer: str | None, gene_symbols: str | None
) -> np.ndarray:
    """A dense column for each gene, in the modality's own order of cells."""
    adata = part.adata
    if use_raw is None:
        use_raw = layer is None and adata.raw is not None
    if use_raw and (layer is not None or adata.raw is None):
        raise ValueError(f"`use_raw=True` needs {part.where('raw')}, and cannot be combined with `layer`.")
    if layer is not None and layer not in adata.layers:
        known = listing(keys(adata, "layers"))
        raise ValueError(f"There is no layer {layer!r} in {part.where('layers')}, which holds {known}.")
    columns = [_column(part, gene, use_raw, gene_symbols) for gene in genes]
    wanted, place = np.unique(columns, return_inverse=True)  # files must be read in order
    if not use_raw and adata.is_view and adata.raw is None and not adata.isbacked:
        adata, wanted = adata[:, wanted], np.arange(len(wanted))  # a view's X is copied when it is read
    matrix = adata.raw.X if use_raw else adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise ValueError(f"{part.where('X')} is empty. Name a `layer` to read the genes from.")
    values = in_memory(matrix[:, wanted])
    dense = values.toarray() if issparse(values) else np.asarray(values)
    return dense[:, place].astype(np.result_type(dense.dtype, np.float32))


def _column(part: Modality, gene: str, use_raw: bool, gene_symbols: str | None) -> int:
    """A gene's column. With ``gene_symbols``, a symbol goes before a name that happens to be the same."""
    var = part.adata.raw.var if use_raw else part.adata.var
    matches = []
    if gene_symbols in part.adata.var.columns:  # symbols are often added after `raw` was set
        has_symbol = _equals(part.adata.var[gene_symbols], gene)
        matches.append(var.index.isin(part.adata.var.index[has_symbol]) if use_raw else has_symbol)
    if use_raw and gene_symbols in var.columns:
        matches.append(_equals(var[gene_symbols], gene))
    matches.append(_equals(var.index, gene))
    found = next((np.flatnonzero(match) for match in matches if match.any()), None)
    if found is None:
        here, remedy = ("raw", "use_raw=False") if use_raw else ("var", "use_raw=True")
        raise ValueError(f"The gene {gene!r} is not in {part.where(here)}. Pass `{remedy}` to draw it.")
    if len(found) > 1:
        warn(
            f"{len(found)} genes are called {gene!r}: {listing(var.index[found])}. The first is drawn. "
            "To draw another, call it by a name in `var_names` that is its alone."
        )
    return int(found[0])


def _equals(names: object, gene: str) -> np.ndarray:
    """Which names are the gene's; a missing one is not."""
    return pd.Index(np.asarray(names, dtype=object)).isin([gene])
