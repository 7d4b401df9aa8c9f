"""The PCA behind a reference's coordinates, which an integration may have moved since."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from anndata import AnnData

from spacemap._adata.projection.expression import Expression
from spacemap._adata.projection.preparation import EXACT, Loadings, Preparation, Search
from spacemap._adata.representation import PCA_KEYS
from spacemap._adata.results.records import section
from spacemap._adata.results.slots import in_memory
from spacemap._core.expression.axes import Moments, agreement
from spacemap._core.expression.conversion import Conversion, Projection
from spacemap._core.rows import Columns, Rows
from spacemap._core.runtime.threads import Workers


@dataclass(frozen=True)
class Origin:
    """Of the ``coordinates`` in ``reference.obsm[key]``."""

    reference: AnnData
    key: str
    coordinates: Rows
    matrices: list[Expression]
    totals: tuple[float, ...]
    workers: Workers

    def find(self) -> tuple[list[Preparation], bool]:
        """The ways from the genes to the PCs, and whether the coordinates are a correction of those."""
        if not self.matrices:
            return [], False
        stored = [] if self.key in PCA_KEYS else [*self._stored_pcs()]
        for pcs in filter(self._corrects, stored):
            if found := self._search(pcs):
                return found, True
        direct = self._search(self.coordinates)
        if not direct or direct[0].error > EXACT:
            for pcs in filter(self._corrects, self._overwritten_pcs()):
                return self._search(pcs), True
            if any(each.error <= EXACT for pcs in stored for each in self._search(pcs)):
                return [], False  # no step is missing: the loadings are those of other PCs
        return direct, False

    @cached_property
    def _sample(self) -> np.ndarray:
        return self.coordinates.take(self.matrices[0].rows, self.workers)

    def _corrects(self, pcs: Rows) -> bool:
        """Harmony and its like move cells, but keep the axes. A mere change of units is no correction."""
        likeness = agreement(self._sample, pcs.take(self.matrices[0].rows, self.workers))
        return bool(np.median(likeness) > 0.5 and likeness.min() < 1 - 1e-5)

    def _search(self, pcs: Rows) -> list[Preparation]:
        searches = (
            Search(self.matrices, pcs, each, self.totals, self.workers)() for each in self._loadings(pcs)
        )
        return next(filter(None, searches), [])

    def _loadings(self, pcs: Rows | None = None) -> Iterator[Loadings]:
        """Those in ``varm``; then, for a PCA of just these cells, those that ``anndata.concat`` has dropped."""
        varm, width = self.reference.varm, self._sample.shape[1]
        for name in sorted(varm, key=lambda name: name not in ("PCs", self.key, self.key.removeprefix("X_"))):
            if len(shape := varm[name].shape) == 2 and shape[1] >= width:
                values = in_memory(varm[name])
                if (
                    isinstance(values, np.ndarray)
                    and values.dtype.kind == "f"
                    and np.nan_to_num(values).any()
                ):
                    yield Loadings.of(self.reference.var_names, values[:, :width])
        if pcs is not None and Moments.of(pcs, self.workers).orthogonal(len(pcs)):
            var = self.matrices[0].var
            if (
                "highly_variable" in var
                and var["highly_variable"].dtype == bool
                and var["highly_variable"].any()
            ):
                yield Loadings(var.index, np.flatnonzero(var["highly_variable"]), derive=True)
            yield Loadings(var.index, np.arange(len(var)), derive=True)

    def _stored_pcs(self) -> Iterator[Rows]:
        obsm, width = self.reference.obsm, self._sample.shape[1]
        for name in sorted((name for name in obsm if "pca" in name.lower() and name != self.key), key=len):
            if len(obsm[name].shape) == 2 and obsm[name].shape[1] >= width:
                yield Rows(obsm[name], Columns(slice(width)))

    def _overwritten_pcs(self) -> Iterator[Rows]:
        """If the PCs were overwritten, the matrix that they came from gives uncorrelated scores again."""
        for loadings in self._loadings():
            for matrix, genes in loadings.within(self.matrices):
                rows = Rows(matrix.matrix, Projection(Conversion(genes), loadings.values, np.zeros(1)))
                scores = rows.take(np.arange(len(rows)), self.workers)
                if Moments.of(pcs := Rows(scores - scores.mean(axis=0)), self.workers).orthogonal(len(pcs)):
                    yield pcs


def pca_record(adata: AnnData, key: str) -> Mapping[str, Any]:
    """What ``sc.pp.pca`` left in ``uns`` for ``obsm[key]``; empty if nothing."""
    names = key, key.removeprefix("X_"), key.removeprefix("X_").lower()
    return next((record for name in names if "variance" in (record := section(adata.uns, name))), {})
