"""Bringing a query into the coordinates of a reference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import csr_matrix

from spacemap._adata.graph.record import read_params, recorded_metric
from spacemap._adata.representation import looks_like_counts
from spacemap._adata.results.slots import in_memory, listing
from spacemap._adata.source import PCA_KEYS, Source, has_x
from spacemap._core.neighbors.metrics import name_of
from spacemap._core.neighbors.pca import principal_components
from spacemap._core.neighbors.points import as_matrix
from spacemap._core.report import warn
from spacemap._core.rows import Columns, Rows
from spacemap._core.threads import Workers

_SAMPLE = 500
_MOST_MISSING = 0.2  # of the squared loadings
_TOLERANCE = 0.01  # of the PCs' spread


@dataclass(frozen=True)
class _Loadings:
    """From a block of expression to PCs."""

    genes: np.ndarray
    loadings: np.ndarray
    offset: np.ndarray | float = 0.0

    def __call__(self, block: Any) -> np.ndarray:
        # A sparse product sums each row by itself. BLAS would round it differently in another block.
        picked = csr_matrix(block[:, self.genes], dtype=np.float64).sorted_indices()
        return picked @ self.loadings - self.offset


def shared_space(
    query: AnnData, reference: AnnData, source: Source, workers: Workers
) -> tuple[Rows, Rows, str]:
    """The coordinates of the query and of the reference, and how the query came by them."""
    theirs = recorded_metric(params) if (params := read_params(query, "neighbors")) else None
    if theirs not in (None, source.metric) and params.get("use_rep", source.key) == source.key:
        raise ValueError(
            f"The query's graph uses the metric {theirs!r}, and the reference's map {name_of(source.metric)!r}. "
            "Only the reference's can place cells: if it suits the query too, delete `query.uns['neighbors']`."
        )
    if source.needs_pca:
        x = as_matrix(in_memory(source.matrix))
        scores = principal_components(x, source.n_pcs or 0, names=reference.obs_names).astype(np.float64)
        loadings = x.T @ scores / np.maximum(np.square(scores).sum(axis=0), np.finfo(float).tiny)
        convert = _Loadings(np.arange(x.shape[1]), loadings, np.ravel(x.mean(0, dtype=float)) @ loadings)
        known = Rows(x, convert)
        return _through(query, reference, known, loadings, None, workers), known, "loadings"

    known = Rows(source.matrix, Columns(slice(source.n_pcs)))
    if source.key == "X":
        places = _match_genes(query, reference, None)
        if (places < 0).any():
            raise _other_genes(reference, places < 0, "variables that the reference was mapped from")
        return Rows(query.X, Columns(places), query.obs_names), known, "X"

    is_pca, stored = source.key in PCA_KEYS, query.obsm.get(source.key)
    if stored is not None and not (is_pca and _has_own_pca(query, reference)):
        full, width = source.matrix.shape[1], stored.shape[-1]
        if len(stored.shape) != 2 or width not in (full, source.n_pcs):
            raise ValueError(
                f"{source} has {width} columns in the query and {full} in the reference. Both must come from one "
                "model."
            )
        return Rows(stored, known.convert, query.obs_names), known, "obsm"

    why = f"The query has no {source}" if stored is None else "The query's PCs come from a PCA of its own"
    if not is_pca or "PCs" not in reference.varm:
        raise ValueError(
            f"{why}, and the reference has no loadings to project its genes through. Bring both into one "
            f"representation first; the query's `obsm` holds {listing(query.obsm)}."
        )
    loadings = np.nan_to_num(in_memory(reference.varm["PCs"]).astype(np.float64))
    loadings = loadings[:, : source.n_pcs or source.matrix.shape[1]]
    try:
        rows = _through(
            query, reference, known, loadings, read_params(reference, "pca").get("layer"), workers
        )
    except ValueError as error:
        raise ValueError(f"{why}, and its genes cannot be projected. {error}") from None
    if stored is not None:
        warn(f"{why}, so they are not used. Its genes are projected through the reference's loadings.")
    return rows, known, "loadings"


def _has_own_pca(query: AnnData, reference: AnnData) -> bool:
    """Whether the two carry the records of different PCAs. Parts of one object carry the same."""
    a, b = (each.uns.get("pca", {}).get("variance") for each in (query, reference))
    if a is None or b is None:
        if "PCs" not in query.varm or "PCs" not in reference.varm:
            return False
        _, ours, theirs = np.intersect1d(query.var_names, reference.var_names, return_indices=True)
        a, b = in_memory(query.varm["PCs"])[ours], in_memory(reference.varm["PCs"])[theirs]
    return a.shape != b.shape or not np.allclose(in_memory(a), in_memory(b), rtol=1e-3, equal_nan=True)


def _through(
    query: AnnData, reference: AnnData, pcs: Rows, loadings: np.ndarray, layer: str | None, workers: Workers
) -> Rows:
    """The query's genes under the loadings. A gene that it lacks counts as the reference's mean."""
    used = np.flatnonzero(loadings.any(axis=1))
    loadings, places = loadings[used], _match_genes(query, reference, layer)[used]
    missing, gone = places < 0, np.zeros(reference.n_vars, bool)
    gone[used] = missing
    share = np.square(loadings[missing]).sum() / np.square(loadings).sum()
    if not share <= _MOST_MISSING:
        raise _other_genes(reference, gone, f"genes behind the reference's PCs ({share:.0%} of their weight)")

    # The mean that PCA subtracted is stored nowhere, but follows from any cell's genes and PCs.
    some = _some(reference.n_obs)
    known = Rows(_expression(reference, layer, "reference"), Columns(used)).take(some, workers)
    scores, rebuilt = pcs.take(some, workers), _Loadings(np.arange(len(used)), loadings)(known)
    if (
        rebuilt.shape != scores.shape
        or not (rebuilt - scores).std(0).sum() <= _TOLERANCE * scores.std(0).sum()
    ):
        raise ValueError(
            "The reference's expression and loadings do not give its PCs: one of them was changed after the PCA. "
            "Restore the matrix that the PCA was run on, or put the query's PCs in its `obsm` yourself."
        )
    matrix = _expression(query, layer, "query")
    _check_alike(Rows(matrix, Columns(places[~missing])).take(_some(query.n_obs), workers), known)
    if missing.any():
        warn(
            f"The query lacks {missing.sum():,} of the {len(used):,} genes behind the reference's PCs "
            f"({share:.1%} of their weight). They are set to the reference's mean."
        )
    offset = (rebuilt - scores).mean(axis=0) - known[:, missing].mean(axis=0, dtype=float) @ loadings[missing]
    return Rows(matrix, _Loadings(places[~missing], loadings[~missing], offset), query.obs_names)


def _check_alike(new: np.ndarray, known: np.ndarray) -> None:
    if looks_like_counts(new) and not looks_like_counts(known):
        raise ValueError("The query holds raw counts. Normalise it in the way that the reference was.")
    if (known < 0).mean() > 0.1 and not (new < 0).any():
        raise ValueError(
            "The reference's genes are centred and the query's are not. Scale the query with the reference's "
            "`var['mean']` and `var['std']`."
        )
    if (new < 0).mean() > 0.1 and not (known < 0).any():
        raise ValueError(
            "The query's genes are centred and the reference's are not. Pass the query unscaled."
        )


def _some(n: int) -> np.ndarray:
    return np.arange(0, n, -(-n // _SAMPLE))


def _expression(adata: AnnData, layer: str | None, role: str) -> Any:
    if not (has_x(adata) if layer is None else layer in adata.layers):
        raise ValueError(f"The {role} has no {'`X`' if layer is None else f'layer {layer!r}'}.")
    return adata.X if layer is None else adata.layers[layer]


def _match_genes(query: AnnData, reference: AnnData, layer: str | None) -> np.ndarray:
    """The query's column for each of the reference's variables, or -1."""
    _expression(query, layer, "query")
    if query.var_names.equals(reference.var_names):
        return np.arange(reference.n_vars)
    if not (query.var_names.is_unique and reference.var_names.is_unique):
        raise ValueError("Genes are matched by name, but some names repeat. Run `var_names_make_unique()`.")
    return query.var_names.get_indexer(reference.var_names)


def _other_genes(reference: AnnData, missing: np.ndarray, what: str) -> ValueError:
    return ValueError(
        f"The query lacks {missing.sum():,} {what}, such as {listing(reference.var_names[missing][:5])}. Check "
        "that both use the same kind of names, and that the query was not cut down to its own variable genes."
    )
