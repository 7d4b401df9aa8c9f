"""From stored values to another normalisation and form, and on to coordinates. Each cell is worked out by itself."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.expression.form import BASES, ROOT, ROUNDING, Form, are_multiples, row_sums, smallest

Factors = Callable[[csr_matrix], np.ndarray]
"""What to multiply each cell's linear values by."""


@dataclass(frozen=True)
class Conversion:
    """From a block of stored values to some of its genes in another form."""

    genes: np.ndarray
    given: Form = field(default_factory=Form)
    wanted: Form = field(default_factory=Form)
    """Its scaling is that of ``genes``."""
    factors: Factors | None = None

    @property
    def floor(self) -> np.ndarray:
        """What a zero becomes."""
        return np.zeros(len(self.genes)) if self.wanted.scaling is None else self.wanted.scaling.apply(0.0)

    def normalized(self, block: Any) -> csr_matrix:
        """The linear values of all genes, times the factors."""
        values = self.given.linear(block)
        if self.factors is not None:
            values.data *= np.repeat(self.factors(values), np.diff(values.indptr))
        return values

    def __call__(self, block: Any) -> csr_matrix:
        """The values above the :attr:`floor`, which keeps them sparse."""
        if self.given.scaling is None and self.factors is None:
            values = self.given.linear(block[:, self.genes])
        else:
            values = self.normalized(block)[:, self.genes].sorted_indices()
        if (curve := self.wanted.curve) in BASES:
            values.data = np.log1p(values.data) / np.log(BASES[curve])
        elif curve == ROOT:
            values.data = np.sqrt(values.data)
        if self.wanted.scaling is not None:
            values.data = self.wanted.scaling.apply(values.data, values.indices) - self.floor[values.indices]
        return values


@dataclass(frozen=True)
class Projection:
    """From a block of stored values to coordinates. Without ``loadings``, the genes are the coordinates."""

    conversion: Conversion
    loadings: np.ndarray | None
    shift: np.ndarray

    def __call__(self, block: Any) -> np.ndarray:
        """A sparse product sums each row by itself. BLAS would round it differently in another block."""
        values = self.conversion(block)
        return (values.toarray() if self.loadings is None else values @ self.loadings) + self.shift


@dataclass(frozen=True)
class Total:
    """The factors that give each cell this sum over ``genes``, as in ``sc.pp.normalize_total``."""

    total: float
    genes: np.ndarray | None = None

    def __call__(self, linear: csr_matrix) -> np.ndarray:
        """One for each cell."""
        sums = row_sums(linear if self.genes is None else linear[:, self.genes])
        return self.total / np.where(sums > 0, sums, 1)


def to_counts(linear: csr_matrix) -> np.ndarray:
    """The factors that undo a normalisation. Whole numbers have had none, unless many share a divisor."""
    whole = row_sums(linear, np.abs(linear.data - np.rint(linear.data)) < ROUNDING)
    is_counts = (whole > 0.9 * np.diff(linear.indptr)) & ~are_multiples(linear, 0.9)
    return np.where(is_counts, 1, 1 / smallest(linear))


def centred_log_ratio(linear: csr_matrix) -> np.ndarray:
    """The factors of Seurat's and muon's CLR within each cell."""
    factors = to_counts(linear)
    logs = np.log1p(linear.data * np.repeat(factors, np.diff(linear.indptr)))
    return factors / np.exp(row_sums(linear, logs) / linear.shape[1])
