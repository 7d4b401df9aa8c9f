"""Loading the coordinates, or computing PCs where there are none."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata import log
from spacemap._adata.counts import warn_of_counts
from spacemap._adata.representation.choose import N_PCS
from spacemap._adata.representation.source import Source
from spacemap._adata.results.slots import in_memory, listing
from spacemap._core.expression.pca import PCA, pca
from spacemap._core.neighbors.metrics import Metric
from spacemap._core.neighbors.points import as_matrix, find_origin, prepare
from spacemap._core.report import warn
from spacemap._core.runtime.memory import require

_USE_FIT_SIZE = "`sm.tl.spacemap(fit_size=...)` works through it in chunks."


@dataclass(frozen=True)
class Representation:
    """Loaded coordinates."""

    points: np.ndarray
    """As ``Cells.points``."""
    source: Source
    """After a PCA, its ``n_pcs`` is the number that there was room for."""
    origin: np.ndarray
    """What was subtracted from the stored values: zeros, unless they lie far out."""
    pca: PCA | None = None
    """The PCA, if one had to be run."""

    @property
    def key(self) -> str:
        """The slot, as ``use_rep`` names it."""
        return self.source.key

    @property
    def n_pcs(self) -> int | None:
        """The number of leading columns or PCs; None for every column."""
        return self.source.n_pcs

    @property
    def metric(self) -> Metric:
        """The metric that the points were prepared for."""
        return self.source.metric


def load(adata: AnnData, source: Source) -> Representation:
    """Gather, check and convert the coordinates."""
    _check_room(source)
    fitted = run_pca(source) if source.needs_pca else None
    with _naming(source):
        if fitted is not None:
            x, source = fitted.scores, replace(source, n_pcs=fitted.scores.shape[1])
        else:
            x = _gather(source) if source.n_pcs is None else _gather(source)[:, : source.n_pcs]
        origin = find_origin(x, source.metric)
        points = prepare(x, source.metric, origin=origin, names=adata.obs_names)
    return Representation(points, source, origin, fitted)


def run_pca(source: Source) -> PCA:
    """The PCA that ``sc.pp.pca`` would run. Genes that it leaves out have loadings of zero."""
    log.info(f"    computing PCs of {source.where}")
    wanted = source.n_pcs or N_PCS
    with _naming(source):
        fitted = pca(_gather(source), wanted, columns=_genes(source), names=source.modality.parent.obs_names)
    if source.passed_over:
        warn(
            f"There are no PCs, so they were computed from {source.where}, passing over "
            f"{listing(source.passed_over)}. If the cells should be compared there, pass "
            f"`use_rep={source.passed_over[0]!r}`; if not, run `sc.pp.pca` first."
        )
    if fitted.scores.shape[1] < wanted != N_PCS:
        warn(f"`n_pcs={wanted}`, but the cells and genes have room for only {fitted.scores.shape[1]} PCs.")
    return fitted


def _gather(source: Source) -> Any:
    x = as_matrix(in_memory(source.matrix))
    if source.slot == "X":
        warn_of_counts(x, source.where)
    return x


@contextmanager
def _naming(source: Source) -> Iterator[None]:
    """Name the slot in an error about its values."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source.where} cannot be used. {error}") from None


def _check_room(source: Source) -> None:
    matrix = source.matrix
    if hasattr(matrix, "chunks") and not issparse(getattr(matrix, "_meta", None)):  # dense, on disk or lazy
        remedy = "Store PCs in `adata.obsm['X_pca']` first." if source.needs_pca else _USE_FIT_SIZE
        require(matrix.dtype.itemsize * math.prod(matrix.shape), f"Loading {source.where}", remedy)


def _genes(source: Source) -> np.ndarray | None:
    if source.mask_var is None:
        return None
    # Joining objects leaves gaps in the column, and R writes it as numbers or words.
    flags = np.asarray(source.modality.adata.var[source.mask_var], object).astype(str)
    picked = np.flatnonzero(np.isin(np.char.lower(flags), ("true", "1", "1.0")))
    if not len(picked):
        raise ValueError(
            f"`var[{source.mask_var!r}]` marks no gene for the PCA. Run `sc.pp.highly_variable_genes`, or delete "
            "the column."
        )
    return picked
