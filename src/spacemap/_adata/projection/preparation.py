"""How the reference's coordinates came from its genes. Steps count only if they give those coordinates again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from spacemap._adata.counts import are_counts
from spacemap._adata.projection.expression import Expression, find_names
from spacemap._core.expression.conversion import Conversion, Factors, Total, centred_log_ratio, to_counts
from spacemap._core.expression.form import LINEAR, LOG1P, Form, Scaling, is_signed, moments, row_sums
from spacemap._core.rows import Rows
from spacemap._core.runtime.threads import Workers

EXACT = 0.02
"""The error, as a share of the coordinates' spread, up to which a preparation is the reference's own."""

_ROUGH = 0.5  # the same for one that lacks a step, such as `sc.pp.regress_out`
_USUAL_CLIP = 10.0  # of Seurat and of scanpy's tutorials


@dataclass(frozen=True)
class Preparation:
    """From one of the reference's matrices to its coordinates: ``values @ loadings - offset``."""

    expression: Expression
    conversion: Conversion
    """It has ``factors`` if the rule of normalisation is known."""
    loadings: np.ndarray | None
    """A row for each of the conversion's genes. None if these are the coordinates themselves."""
    coordinates: np.ndarray
    """Of the expression's sample."""
    counts_error: float | None = None
    """If the reference holds counts, and no known rule takes them to its coordinates: the least error."""

    @cached_property
    def values(self) -> csr_matrix:
        """The sample as the loadings took it, less the conversion's floor."""
        return self.conversion(self.expression.sample)

    @cached_property
    def linear(self) -> csr_matrix:
        """The sample over all its genes: normalised, but with no curve or scaling."""
        return self.conversion.normalized(self.expression.sample)

    @cached_property
    def _misses(self) -> np.ndarray:
        found = self.values.toarray() if self.loadings is None else self.values @ self.loadings
        return found - self.coordinates

    @property
    def offset(self) -> np.ndarray:
        """The mean that a PCA subtracts is stored nowhere, but follows from any cell's genes and PCs."""
        return -self.conversion.floor if self.loadings is None else self._misses.mean(axis=0)

    @property
    def error(self) -> float:
        """As a share of the coordinates' spread."""
        spread = np.linalg.norm(self.coordinates - self.coordinates.mean(axis=0))
        return float(np.nan_to_num(np.linalg.norm(self._misses - self.offset) / (spread or 1), nan=np.inf))

    @cached_property
    def is_centred(self) -> bool:
        """Whether the values were centred in a way that cannot be done to other cells."""
        if self.conversion.wanted.scaling is not None or not is_signed(self.values):
            return False
        mean, variance = moments(self.values)
        return bool(np.median(np.abs(mean) - 0.3 * np.sqrt(variance)) <= 0)

    @property
    def is_of_counts(self) -> bool:
        """Whether it starts from counts, as stored or as recovered."""
        return self.conversion.given.of_counts or are_counts(self.expression.sample, declared=True)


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

    def within(self, matrices: list[Expression]) -> Iterator[tuple[Expression, np.ndarray]]:
        """Each matrix that has all the used genes, and their columns in it."""
        for matrix in matrices:
            if ((columns := find_names(matrix.var.index, self.genes)[self.used]) >= 0).all():
                yield matrix, columns


@dataclass(frozen=True)
class Search:
    """For the ways from the reference's ``matrices`` to the coordinates ``known``. ``totals`` are worth a try."""

    matrices: list[Expression]
    known: Rows
    loadings: Loadings
    totals: tuple[float, ...]
    workers: Workers

    def __call__(self) -> list[Preparation]:
        """All that were found, best first."""
        for matrix, genes in self.loadings.within(self.matrices):
            form = matrix.form
            stored = self._try(
                matrix, Conversion(genes, form, Form(form.curve, form.scaling and form.scaling.of(genes)))
            )
            if stored.error <= EXACT:
                return [stored, *self._redone(stored)] if stored.is_centred else [self._from_counts(stored)]
        return self._redone(None)

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return self.known.take(np.arange(len(self.known)), self.workers).astype(np.float64)

    def _try(self, matrix: Expression, conversion: Conversion) -> Preparation:
        values = self.loadings.values
        if self.loadings.derive:  # each PC is an eigenvector of the cells' Gram matrix
            scores = self._coordinates - self._coordinates.mean(axis=0)
            (products,) = Rows(matrix.matrix, conversion).total(partial(_products, scores), self.workers)
            values = products / np.maximum(np.square(scores).sum(axis=0), np.finfo(float).tiny)
        return Preparation(matrix, conversion, values, self._coordinates[matrix.rows])

    def _from_counts(self, found: Preparation) -> Preparation:
        """The same with its rule of normalisation, if one takes the reference's own counts to its coordinates."""
        wanted, target, tried = found.conversion.wanted, found.linear[:, found.conversion.genes], []
        for matrix, genes in self.loadings.within(self.matrices) if wanted.curve else ():
            if (form := matrix.form).curve is None:
                continue
            rules: list[Factors] = [to_counts, centred_log_ratio]
            shares = Conversion(genes, form, Form(), Total(1))(matrix.sample)
            if (
                len(ratios := target.multiply(shares.power(-1)).data)
                and not form.clipped(matrix.sample).any()
            ):
                rules.insert(0, Total(float(f"{np.median(ratios):.5g}")))
            for rule in rules:
                each = replace(found, expression=matrix, conversion=Conversion(genes, form, wanted, rule))
                tried.append(each)
                if each.error <= found.error + EXACT / 4 and each.is_of_counts:
                    return each
        errors = [each.error for each in tried if each.is_of_counts]
        fitting = (each for each in tried if each.error <= found.error + EXACT / 4)
        return replace(next(fitting, found), counts_error=min(errors, default=None))

    def _redone(self, centred: Preparation | None) -> list[Preparation]:
        """The usual steps from an unscaled matrix, for when the one that they gave is gone or cannot be undone."""
        rough = []
        for matrix, genes in self.loadings.within(self.matrices):
            if matrix.form.curve is None or matrix.form.scaling is not None:
                continue
            for conversion in self._usual(matrix, genes, centred):
                if (found := self._try(matrix, conversion)).error < EXACT / 4:
                    return [self._from_counts(found)]
                # Regression comes with scaling. From counts, the fault may as well lie in the normalisation.
                may_lack = centred or (conversion.wanted.scaling and matrix.form.curve != LINEAR)
                rough += [found] * (found.error <= (_ROUGH if may_lack else EXACT))
            if self.loadings.derive:  # each try is a pass over all cells
                break
        return [self._from_counts(min(rough, key=lambda each: each.error))] if rough else []

    def _usual(
        self, matrix: Expression, genes: np.ndarray, centred: Preparation | None
    ) -> Iterator[Conversion]:
        form, n = matrix.form, len(self.known)
        rules: list[Total | None] = [None]
        if are_counts(matrix.sample, declared=True):
            rules = [*map(Total, (*self.totals, float(np.median(row_sums(form.linear(matrix.sample))))))]
        curve = LOG1P if form.curve == LINEAR else form.curve
        for plain in (Conversion(genes, form, Form(curve), rule) for rule in rules):
            if centred is None:
                yield plain
            sums, squares = Rows(matrix.matrix, plain).total(_powers, self.workers)
            std = np.sqrt(np.maximum(squares - sums**2 / n, 0) / (n - 1))
            scaling = Scaling(sums / n, np.where(std > 0, std, 1))
            usual = [replace(scaling, low=-high, high=high) for high in (_USUAL_CLIP, np.inf)]
            for each in usual if centred is None else [scaling.with_clip_of(centred.values)]:
                yield replace(plain, wanted=Form(curve, each))


def _products(scores: np.ndarray, block: csr_matrix, first: int) -> tuple[np.ndarray]:
    return (block.T @ scores[first : first + block.shape[0]],)


def _powers(block: csr_matrix, first: int) -> tuple[np.ndarray, np.ndarray]:
    return np.ravel(block.sum(axis=0)), np.ravel(block.power(2).sum(axis=0))
