"""How the reference's coordinates came from its genes. A recipe counts only if it gives those coordinates again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csr_matrix

from spacemap._adata.counts import are_counts
from spacemap._adata.projection.expression import Expression, expressions, find_names
from spacemap._adata.results.records import section, text
from spacemap._adata.results.slots import in_memory
from spacemap._core.expression.axes import Moments
from spacemap._core.expression.form import (
    LINEAR,
    LOG1P,
    Form,
    Preparation,
    Scaling,
    Total,
    common_total,
    is_signed,
    row_sums,
    with_clip,
)
from spacemap._core.rows import Rows
from spacemap._core.runtime.threads import Workers

USUAL_TOTALS = (1e4, 1e6)
EXACT = 0.02
"""The error, as a share of the coordinates' spread, up to which a recipe is the reference's own."""

_ROUGH = 0.5  # the same for a recipe that lacks a step, such as `sc.pp.regress_out`
_SAMPLE = 1500
_USUAL_CLIP = 10.0  # of Seurat and of scanpy's tutorials


@dataclass(frozen=True)
class Recipe:
    """From one of the reference's matrices to its coordinates: ``prepared @ loadings - offset``."""

    expression: Expression
    preparation: Preparation
    loadings: np.ndarray | None
    """A row for each of the preparation's genes. None if these are the coordinates themselves."""
    coordinates: np.ndarray
    """Of the expression's sample."""

    @cached_property
    def prepared(self) -> np.ndarray:
        """The sample, as the loadings took it."""
        return self.preparation(self.expression.sample).toarray() + self.preparation.floor

    @cached_property
    def linear(self) -> csr_matrix:
        """The sample over all its genes: normalised, but with no curve or scaling."""
        return self.preparation.normalized(self.expression.sample)

    @cached_property
    def total(self) -> float | None:
        """What each cell was normalised to, if that was over the expression's genes."""
        return common_total(self.linear)

    @property
    def offset(self) -> np.ndarray:
        """The mean that a PCA subtracts is stored nowhere, but follows from any cell's genes and PCs."""
        return self._misses.mean(axis=0) if self.loadings is not None else np.zeros(self.prepared.shape[1])

    @property
    def error(self) -> float:
        """As a share of the coordinates' spread."""
        spread = np.linalg.norm(self.coordinates - self.coordinates.mean(axis=0))
        return float(np.nan_to_num(np.linalg.norm(self._misses - self.offset) / (spread or 1), nan=np.inf))

    @property
    def is_opaque(self) -> bool:
        """Whether the values were centred in a way that cannot be done to other cells."""
        values = self.prepared
        if self.preparation.wanted.scaling is not None or not is_signed(values):
            return False
        return bool(np.median(np.abs(values.mean(axis=0)) - 0.3 * values.std(axis=0)) <= 0)

    @cached_property
    def _misses(self) -> np.ndarray:
        return (self.prepared if self.loadings is None else self.prepared @ self.loadings) - self.coordinates


@dataclass(frozen=True)
class Loadings:
    """The genes behind the coordinates."""

    genes: pd.Index
    """All of the reference's."""
    used: np.ndarray
    values: np.ndarray | None = None
    """A row for each used gene. None if the genes are the coordinates."""
    derive: bool = False
    """They were not stored, but follow from the genes and the PCs."""

    @classmethod
    def of(cls, genes: pd.Index, values: np.ndarray) -> "Loadings":
        """Without the genes that have no weight."""
        values = np.nan_to_num(values.astype(np.float64))
        used = np.flatnonzero(values.any(axis=1))
        return cls(genes, used, values[used])


class Recipes:
    """The search for a reference's recipes. ``known`` gives its coordinates, which came from ``layer`` or ``X``."""

    def __init__(self, reference: AnnData, known: Rows, layer: str | None, workers: Workers) -> None:
        self._reference, self._known, self._workers = reference, known, workers
        self.matrices = expressions(reference, _SAMPLE, layer)

    def find(self, loadings: Loadings) -> list[Recipe]:
        """With these loadings, best first."""
        for matrix in self.matrices:
            if (genes := _columns(matrix, loadings)) is None:
                continue
            scaling = matrix.form.scaling and matrix.form.scaling.of(genes)
            as_stored = self._recipe(
                matrix, Preparation(genes, matrix.form, Form(matrix.form.curve, scaling)), loadings
            )
            if as_stored.error > EXACT:
                continue
            if as_stored.is_opaque:
                return [as_stored, *self._redone(loadings, as_stored)]
            return [self._widened(as_stored, loadings)]
        return self._redone(loadings, None)

    def stored_loadings(self, key: str) -> Iterator[Loadings]:
        """Each entry of ``varm`` that is wide enough, first those whose names go with ``obsm[key]``."""
        reference, width = self._reference, self._coordinates.shape[1] if self.matrices else np.inf
        for name in sorted(reference.varm, key=lambda name: name not in ("PCs", key, key.removeprefix("X_"))):
            if len(shape := reference.varm[name].shape) == 2 and shape[1] >= width:
                values = in_memory(reference.varm[name])
                if (
                    isinstance(values, np.ndarray)
                    and values.dtype.kind == "f"
                    and np.nan_to_num(values).any()
                ):
                    yield Loadings.of(reference.var_names, values[:, :width])

    def derived_loadings(self) -> Iterator[Loadings]:
        """Those of a PCA of just these cells, which ``anndata.concat`` and many conversions drop."""
        if self.matrices and Moments.of(self._known, self._workers).orthogonal(len(self._known)):
            var = self.matrices[0].var
            if (
                "highly_variable" in var
                and var["highly_variable"].dtype == bool
                and var["highly_variable"].any()
            ):
                yield Loadings(var.index, np.flatnonzero(var["highly_variable"]), derive=True)
            yield Loadings(var.index, np.arange(len(var)), derive=True)

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return self._known.take(self.matrices[0].rows, self._workers).astype(np.float64)

    @cached_property
    def _scores(self) -> np.ndarray:
        scores = self._known.take(np.arange(len(self._known)), self._workers).astype(np.float64)
        return scores - scores.mean(axis=0)

    def _recipe(self, matrix: Expression, preparation: Preparation, loadings: Loadings) -> Recipe:
        values = loadings.values
        if loadings.derive:  # each PC is an eigenvector of the cells' Gram matrix
            (products,) = Rows(matrix.matrix, preparation).total(
                partial(_products, self._scores), self._workers
            )
            values = products / np.maximum(np.square(self._scores).sum(axis=0), np.finfo(float).tiny)
        return Recipe(matrix, preparation, values, self._coordinates)

    def _widened(self, recipe: Recipe, loadings: Loadings) -> Recipe:
        """The same from a matrix that still has all the genes that the cells were normalised over, if there is one."""
        if recipe.total or recipe.preparation.wanted.curve is None or are_counts(recipe.linear):
            return recipe
        for matrix in self.matrices:
            genes = _columns(matrix, loadings)
            if genes is None or matrix.form.curve is None or matrix.form.scaling is not None:
                continue
            shares = Preparation(genes, matrix.form, Form(), Total(1, slice(None)))(matrix.sample).toarray()
            if not (shown := shares > 0).any():
                continue
            total = np.median(recipe.linear[:, recipe.preparation.genes].toarray()[shown] / shares[shown])
            rule = Total(float(f"{total:.5g}"), slice(None))
            preparation = Preparation(genes, matrix.form, recipe.preparation.wanted, rule)
            if (wider := replace(recipe, expression=matrix, preparation=preparation)).error <= EXACT:
                return wider
        return recipe

    def _redone(self, loadings: Loadings, opaque: Recipe | None) -> list[Recipe]:
        """The usual steps from an unscaled matrix, for when the one that they gave is gone or cannot be undone."""
        best = None
        for matrix in self.matrices:
            genes = _columns(matrix, loadings)
            if genes is None or matrix.form.curve is None or matrix.form.scaling is not None:
                continue
            for preparation in self._usual(matrix, genes, opaque):
                recipe = self._recipe(matrix, preparation, loadings)
                best = recipe if best is None or recipe.error < best.error else best
                if best.error < EXACT / 4:
                    return [best]
            if loadings.derive:  # each try is a pass over all cells
                break
        return [best] if best is not None and best.error <= (EXACT if opaque is None else _ROUGH) else []

    def _usual(self, matrix: Expression, genes: np.ndarray, opaque: Recipe | None) -> Iterator[Preparation]:
        form, linear = matrix.form, matrix.form.linear(matrix.sample)
        rules: list[Total | None] = [None]
        if form.curve == LINEAR and are_counts(linear):
            rules = [
                Total(total, slice(None)) for total in (*USUAL_TOTALS, float(np.median(row_sums(linear))))
            ]
        curve = LOG1P if form.curve == LINEAR else form.curve
        for rule in rules:
            plain = Preparation(genes, form, Form(curve), rule)
            if opaque is None:
                yield plain
            n = len(self._known)
            sums, squares = Rows(matrix.matrix, plain).total(_powers, self._workers)
            std = np.sqrt(np.maximum(squares - sums**2 / n, 0) / (n - 1))
            scaling = Scaling(sums / n, np.where(std > 0, std, 1))
            if opaque is not None:
                yield replace(plain, wanted=Form(curve, with_clip(scaling, opaque.prepared)))
                continue
            for high in (_USUAL_CLIP, np.inf):
                yield replace(plain, wanted=Form(curve, replace(scaling, low=-high, high=high)))


def pca_layer(adata: AnnData, key: str) -> str | None:
    """The layer that the PCA in ``obsm[key]`` was run on."""
    return text(section(pca_record(adata, key), "params").get("layer"))


def pca_record(adata: AnnData, key: str) -> Any:
    """What ``sc.pp.pca`` left in ``uns`` for ``obsm[key]``; empty if nothing."""
    records = (
        section(adata.uns, name) for name in (key, key.removeprefix("X_"), key.removeprefix("X_").lower())
    )
    return next((record for record in records if "variance" in record), {})


def _columns(matrix: Expression, loadings: Loadings) -> np.ndarray | None:
    """None if the matrix lacks one of the genes."""
    names = matrix.var.index
    places = np.arange(len(names)) if names.equals(loadings.genes) else find_names(names, loadings.genes)
    return places[loadings.used] if (places[loadings.used] >= 0).all() else None


def _products(scores: np.ndarray, block: csr_matrix, first: int) -> tuple[np.ndarray]:
    return (block.T @ scores[first : first + block.shape[0]],)


def _powers(block: csr_matrix, first: int) -> tuple[np.ndarray, np.ndarray]:
    return np.ravel(block.sum(axis=0)), np.ravel(block.power(2).sum(axis=0))
