"""Bringing a query into the coordinates of a reference: by its own entry of ``obsm``, or else by its genes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from anndata import AnnData
from scipy.sparse import issparse

from spacemap._adata.graph.params import read_params, recorded_metric
from spacemap._adata.modalities import Modality, is_mudata, modalities
from spacemap._adata.projection.expression import Expression, expressions
from spacemap._adata.projection.genes import SAMPLE, Plan, plan_genes
from spacemap._adata.projection.loadings import Origin, pca_record
from spacemap._adata.projection.preparation import Loadings, Preparation, Search
from spacemap._adata.projection.stated import Stated
from spacemap._adata.representation import PCA_KEYS, Source, has_x, run_pca
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import find_key, in_memory, listing
from spacemap._core.expression.axes import LEAST_CELLS, Moments, agreement, share_cells
from spacemap._core.expression.conversion import Conversion, Projection, Total
from spacemap._core.neighbors.metrics import name_of
from spacemap._core.rows import Columns, Rows, some_rows
from spacemap._core.runtime.threads import Workers

_KNOWN_SAMPLE = 1500


@dataclass(frozen=True)
class Query:
    """A query in the reference's coordinates."""

    rows: Rows
    route: str
    """``"obsm"``, ``"loadings"`` or ``"X"``."""
    plan: Plan | None = None
    """If its genes are used."""
    warnings: list[str] = field(default_factory=list)
    is_uncorrected: bool = False
    """Whether it is in PCs from before the reference's integration."""

    def record(self) -> dict[str, Any]:
        """How it got there."""
        if (plan := self.plan) is None:
            return {"route": self.route}
        return {
            "route": self.route,
            "matrix": plan.matrix,
            "prepared": ", ".join(plan.steps),
            "verified": bool(plan.is_verified),
        }


class Space:
    """The coordinates of a reference, and the ways into them."""

    def __init__(self, source: Source, stated: Stated, workers: Workers) -> None:
        reference = self._reference = _in_order(source.modality)
        self._source, self._stated, self._workers = source, stated, workers
        self._layer = source.layer or text(
            section(pca_record(reference, source.slot) or pca_record(reference, "pca"), "params").get("layer")
        )
        self._loadings = None
        self.known = Rows(source.matrix, Columns(slice(source.n_pcs)))
        if source.needs_pca:
            fitted = run_pca(replace(source, passed_over=()))
            self._loadings = found = Loadings.of(reference.var_names, fitted.loadings)
            shift = -fitted.mean[found.used].astype(np.float64) @ found.values
            self.known = Rows(source.matrix, Projection(Conversion(found.used), found.values, shift))
        elif source.slot == "X":
            self._loadings = Loadings(reference.var_names, np.arange(reference.n_vars))

    def enter(self, query: AnnData, coordinates: np.ndarray) -> Query:
        """``coordinates`` are those of the reference's cells, loaded."""
        source, query = self._source, self._part_of(query)
        self._check_metric(query)
        if self._loadings is not None:
            plan = self._plan(query)
            return Query(plan.rows, "loadings" if source.needs_pca else "X", plan, plan.warnings)
        if (key := find_key(query, source.slot)) is None:
            return self._instead(query, f"The query has no {source}")
        stored, full = query.obsm[key], source.matrix.shape[1]
        fits = len(stored.shape) == 2 and coordinates.shape[1] <= stored.shape[1] <= full
        rows = Rows(stored, Columns(slice(coordinates.shape[1])), query.obs_names)
        own = f"The query's `obsm[{key!r}]` comes from a PCA of its own"
        if _other_pca(query, key, self._reference, source.slot) and self._is_still_pca(rows):
            return self._instead(query, own, passed_over=True)
        if not fits:
            misfit = f"{source} has {stored.shape[-1]} columns in the query and {full} in the reference"
            return self._instead(query, misfit, passed_over=True)

        sample = rows.take(some_rows(query.n_obs, SAMPLE), self._workers)
        if not np.isfinite(sample).all() or share_cells(sample, coordinates):
            return Query(rows, "obsm")
        why = self._fitted_alone(query, key, rows, sample) or self._against_genes(query, key, sample)
        if why is None:
            return Query(rows, "obsm")
        try:
            return self._instead(query, why, passed_over=True)
        except ValueError as error:
            return Query(rows, "obsm", warnings=[f"{error} As it is, its cells are likely to be misplaced."])

    def genes(self, query: AnnData, entered: Query) -> tuple[list[Expression], list[Expression]]:
        """The matrices of the query and the reference. Those on disk are read only if the query came by them."""
        query = self._part_of(query)
        if entered.plan is None and not (_holds_genes(query) and _holds_genes(self._reference)):
            return [], []
        return expressions(query, SAMPLE, self._layer), self._matrices

    def _part_of(self, query: AnnData) -> AnnData:
        """Of a MuData: the reference's modality, or beside an AnnData the one with most of its genes."""
        name = self._source.modality.name
        parts = [part for part in modalities(query) if part.name == name]
        if (
            name is None
            and is_mudata(query)
            and not is_mudata(self._reference)
            and not find_key(query, self._source.slot)
        ):
            parts = sorted(
                modalities(query),
                key=lambda part: -part.adata.var_names.isin(self._reference.var_names).sum(),
            )
        return _in_order(parts[0]) if parts else query

    @cached_property
    def _matrices(self) -> list[Expression]:
        return expressions(self._reference, _KNOWN_SAMPLE, self._layer, self._stated.curve)

    @cached_property
    def _origin(self) -> tuple[list[Preparation], bool]:
        totals = self._stated.totals
        if self._loadings is not None:
            return Search(self._matrices, self.known, self._loadings, totals, self._workers)(), False
        return Origin(
            self._reference, self._source.slot, self.known, self._matrices, totals, self._workers
        ).find()

    @property
    def _comes_from_genes(self) -> bool:
        """Whether the genes give the coordinates, with no integration between."""
        return bool(self._origin[0]) and not self._origin[1]

    def _is_still_pca(self, rows: Rows) -> bool:
        """A record of a PCA outlives its PCs when joint ones are put in their place."""
        pairs = (rows, len(self.known)), (self.known, len(rows))
        return (
            any(Moments.of(each, self._workers).fitted_alone(n) for each, n in pairs)
            or self._comes_from_genes
        )

    def _plan(self, query: AnnData) -> Plan:
        if not (found := self._origin[0]):
            raise ValueError(
                "The reference's expression and loadings do not give its PCs: one of them was changed after the PCA. "
                "Restore the matrix that the PCA was run on, or put the query's PCs in its `obsm` yourself."
            )
        stated, rule, curve = self._stated, found[0].conversion.factors, found[0].conversion.wanted.curve
        total = rule.total if isinstance(rule, Total) else stated.total
        if (
            stated.by_user
            and stated.total
            and total
            and (curve not in (None, stated.curve) or abs(total / stated.total - 1) > 0.01)
        ):
            raise ValueError(
                f"`preparation` does not give the reference's coordinates, but a total of {total:,.0f} with {curve} "
                "does. Leave it out."
            )
        return plan_genes(query, found, stated, self._layer, self._workers)

    def _instead(self, query: AnnData, why: str, *, passed_over: bool = False) -> Query:
        """The query by its genes, since its ``obsm`` will not do."""
        if not self._origin[0] and not (self._source.slot in PCA_KEYS and "PCs" in self._reference.varm):
            raise ValueError(
                f"{why}, and the reference has no loadings to project its genes through. Both must come from one "
                f"model: compute {self._source} on both together, or with a model that takes new cells. The "
                f"query's `obsm` holds {listing(query.obsm)}."
            )
        try:
            plan = self._plan(query)
        except ValueError as error:
            raise ValueError(f"{why}, and its genes cannot be projected. {error}") from None
        said = f"{why}, so it is not used. The query's genes are projected through the reference's loadings."
        return Query(plan.rows, "loadings", plan, [said] * passed_over + plan.warnings, self._origin[1])

    def _fitted_alone(self, query: AnnData, key: str, rows: Rows, sample: np.ndarray) -> str | None:
        """Axes fitted to just these cells leave exact zeros as means or as correlations."""
        others = self._reference.n_obs
        if Moments.of(rows, self._workers).fitted_alone(others):
            return f"The query's `obsm[{key!r}]` comes from a PCA of its own, or was otherwise fitted to it alone"
        for name in (name for name in (*PCA_KEYS, "X_lsi") if name != key and name in query.obsm):
            # Harmony moves cells, but keeps the axes of the PCs that it is given.
            pcs = Rows(query.obsm[name], Columns(slice(sample.shape[1])))
            theirs = pcs.take(some_rows(query.n_obs, SAMPLE), self._workers)
            is_source = theirs.shape == sample.shape and np.quantile(agreement(sample, theirs), 0.25) > 0.7
            if is_source and Moments.of(pcs, self._workers).fitted_alone(others):
                return f"The query's `obsm[{key!r}]` was made from its `obsm[{name!r}]`, a PCA of its own"
        return None

    def _against_genes(self, query: AnnData, key: str, sample: np.ndarray) -> str | None:
        """A part of another PCA has no such zeros, but is not what the reference's loadings give."""
        both = query, self._reference
        if pca_record(query, key) and pca_record(self._reference, self._source.slot):
            return None  # they are parts of one object
        if query.n_obs < LEAST_CELLS or not all(map(_holds_genes, both)) or not self._comes_from_genes:
            return None
        try:
            plan = self._plan(query)
        except ValueError:
            return None
        projected = plan.rows.take(some_rows(query.n_obs, SAMPLE), self._workers)
        if plan.warnings or not np.isfinite(projected).all():
            return None
        # A shift alone may be a batch correction, which is the user's to make.
        if (agreement(sample, projected) > 0.5).mean() >= 0.9:
            return None
        return f"The query's `obsm[{key!r}]` is not what its genes give under the reference's loadings"

    def _check_metric(self, query: AnnData) -> None:
        source, params = self._source, read_params(query, "neighbors")
        theirs = recorded_metric(params) if params else None
        if theirs not in (None, source.metric) and params.get("use_rep", source.slot) == source.slot:
            raise ValueError(
                f"The query's graph uses the metric {theirs!r}, and the reference's map {name_of(source.metric)!r}. "
                "Only the reference's can place cells: if it suits the query too, delete `query.uns['neighbors']`."
            )


def _holds_genes(adata: AnnData) -> bool:
    """In memory: a matrix on disk is not read for a mere check."""
    return has_x(adata) and not adata.isbacked and (isinstance(x := adata.X, np.ndarray) or issparse(x))


def _in_order(modality: Modality) -> AnnData:
    """A MuData's modality with the MuData's cells, or else the object itself."""
    modality.require_all_cells()
    return modality.adata if modality.rows is None else modality.adata[modality.rows]


def _other_pca(query: AnnData, key: str, reference: AnnData, reference_key: str) -> bool:
    """Whether the two carry the records of different PCAs. Parts of one object carry the same."""
    a, b = pca_record(query, key).get("variance"), pca_record(reference, reference_key).get("variance")
    if a is None or b is None:
        if key not in PCA_KEYS or "PCs" not in query.varm or "PCs" not in reference.varm:
            return False
        _, ours, theirs = np.intersect1d(query.var_names, reference.var_names, return_indices=True)
        a, b = in_memory(query.varm["PCs"])[ours], in_memory(reference.varm["PCs"])[theirs]
    return a.shape != b.shape or not np.allclose(in_memory(a), in_memory(b), rtol=1e-3, equal_nan=True)
