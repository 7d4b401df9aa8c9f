"""What was done to a matrix of expression, as its values show it. Records get lost; the values do not.

A cell's normalised counts are whole multiples of its smallest one, and only the right inverse of a logarithm or
root brings that back. Likewise only the right means and deviations turn most scaled values back into zeros.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, issparse

from spacemap._core.rows import dense

_BASES = {"log1p": np.e, "log2(1 + x)": 2.0, "log10(1 + x)": 10.0}
LINEAR, LOG1P, ROOT = "linear", "log1p", "square root"

_CELLS = 100  # that are examined for whole multiples
_MULTIPLES = 20  # beyond this, rounding hides whether a ratio is whole
_ROUNDING = 2e-3  # relative; passes values that were saved as float16
_LARGEST_LOG = 30  # no logarithm of expression is larger


@dataclass(frozen=True)
class Scaling:
    """``clip((x - mean) / std, low, high)`` for each gene, as in ``sc.pp.scale``."""

    mean: np.ndarray
    std: np.ndarray
    low: float = -np.inf
    high: float = np.inf

    def of(self, genes: np.ndarray) -> "Scaling":
        """For these genes only."""
        return replace(self, mean=self.mean[genes], std=self.std[genes])

    def apply(self, values: np.ndarray | float, genes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Scaled values, of all genes or of the gene named for each."""
        return np.clip((values - self.mean[genes]) / self.std[genes], self.low, self.high)

    def undo(self, block: Any) -> np.ndarray:
        """Unscaled values, in which zeros are exact again."""
        values = dense(block) * self.std + self.mean
        values[np.abs(values) <= _ROUNDING * np.abs(self.mean)] = 0
        return values

    def clipped(self, block: Any) -> np.ndarray:
        """Which genes have lost values to the clip."""
        values = dense(block)
        return np.asarray(((values >= self.high) | (values <= self.low)).any(axis=0))


@dataclass(frozen=True)
class Form:
    """How stored values come from linear expression: by a ``curve``, then a ``scaling``."""

    curve: str | None = None
    """None if it is not known."""
    scaling: Scaling | None = None

    def unscaled(self, block: Any) -> csr_matrix:
        """A float64 copy without the scaling."""
        values = block if self.scaling is None else self.scaling.undo(block)
        values = csr_matrix(values, dtype=np.float64, copy=True)
        values.sum_duplicates()
        values.eliminate_zeros()
        return values

    def linear(self, block: Any) -> csr_matrix:
        """A float64 copy without the scaling and the curve."""
        values = self.unscaled(block)
        values.data = _straighten(values.data, self.curve)
        return values


@dataclass(frozen=True)
class Preparation:
    """From a block of stored values to some of its genes in another form. Each row is worked out by itself."""

    genes: np.ndarray
    given: Form = Form()
    wanted: Form = Form()
    """Its scaling is that of ``genes``."""
    factors: Callable[[csr_matrix], np.ndarray] | None = None
    """What to multiply each cell's linear values by."""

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
        values.data = _bend(values.data, self.wanted.curve)
        if self.wanted.scaling is not None:
            values.data = self.wanted.scaling.apply(values.data, values.indices) - self.floor[values.indices]
        return values


@dataclass(frozen=True)
class Projection:
    """From a block of stored values to coordinates."""

    preparation: Preparation
    loadings: np.ndarray | None
    """None if the genes are the coordinates."""
    shift: np.ndarray

    def __call__(self, block: Any) -> np.ndarray:
        """A sparse product sums each row by itself. BLAS would round it differently in another block."""
        values = self.preparation(block)
        return (values.toarray() if self.loadings is None else values @ self.loadings) + self.shift


@dataclass(frozen=True)
class Total:
    """The factors that give each cell this sum over ``genes``, as in ``sc.pp.normalize_total``."""

    total: float
    genes: np.ndarray | slice

    def __call__(self, linear: csr_matrix) -> np.ndarray:
        """One for each cell."""
        sums = row_sums(linear[:, self.genes])
        return self.total / np.where(sums > 0, sums, 1)


def to_counts(linear: csr_matrix) -> np.ndarray:
    """The factors that undo a normalisation: a cell's smallest value is one count."""
    filled = np.diff(linear.indptr) > 0
    factors = np.ones(linear.shape[0])
    factors[filled] = 1 / np.minimum.reduceat(linear.data, linear.indptr[:-1][filled])
    return factors


def read_form(sample: Any, scalings: Sequence[Scaling] = ()) -> Form:
    """The form of some cells' values. ``scalings`` are those that they may have been given."""
    if not is_signed(sample) and (curve := find_curve(Form().unscaled(sample[:_CELLS]))):
        return Form(curve)
    undone, few = [], sample[:_CELLS]
    for scaling in scalings:
        scaling = with_clip(scaling, sample)
        kept = np.flatnonzero(~scaling.clipped(few) & _varies(few))
        values = Form(None, scaling.of(kept)).unscaled(few[:, kept])
        if len(kept) and not is_signed(values):
            if curve := find_curve(values):
                return Form(curve, scaling)
            if is_signed(sample) and values.nnz < 0.9 * np.prod(values.shape):
                undone.append(Form(None, scaling))
    if undone:
        return undone[0]
    return Form(LINEAR if is_sparse(sample) and sample.max() > _LARGEST_LOG else None)


def standardized(sample: Any, scaling: Scaling) -> Form:
    """The form of values without zeros, such as cytometry's: scaled as recorded, if they look it."""
    values = dense(sample)
    centred = np.median(np.abs(values.mean(axis=0))) < 0.05 + 2 / np.sqrt(len(values))
    was_centred = np.median(np.abs(scaling.mean) / scaling.std) < 0.02  # residuals, which we cannot redo
    if centred and not was_centred and 0.7 < np.median(values.std(axis=0)) < 1.3:
        return Form(None, with_clip(scaling, sample))
    return Form()


def common_total(linear: csr_matrix) -> float | None:
    """The sum that nearly all cells have, if they were normalised over just these genes."""
    sums = row_sums(linear)
    sums = sums[sums > 0]
    if len(sums) < 3 or np.quantile(np.abs(sums / np.median(sums) - 1), 0.8) > _ROUNDING:
        return None
    return float(f"{np.median(sums):.5g}")


def has_counts(linear: csr_matrix) -> bool:
    """Whether each cell's values are whole multiples of its smallest."""
    ratios = linear.data * np.repeat(to_counts(linear), np.diff(linear.indptr))
    ratios = ratios[(ratios > 1 + _ROUNDING) & (ratios < _MULTIPLES)]
    whole = (ratios > 1.5) & (np.abs(ratios - np.rint(ratios)) < 0.01 + _ROUNDING * ratios)
    return bool(len(ratios) >= 5 and whole.mean() > 0.7)


def curve_of_base(base: float | None) -> str | None:
    """The curve of ``sc.pp.log1p(base=base)``."""
    return next((name for name, each in _BASES.items() if np.isclose(each, base or np.e)), None)


def is_sparse(sample: Any) -> bool:
    """Whether the values are like expression: none negative, and many zero."""
    values = nonzero_values(sample)
    return bool(0 < len(values) < 0.7 * np.prod(sample.shape) and values.min() > 0)


def is_signed(sample: Any) -> bool:
    """Whether more than a stray value is negative."""
    return bool((nonzero_values(sample) < 0).sum() > 0.01 * np.prod(sample.shape))


def nonzero_values(sample: Any) -> np.ndarray:
    """All of them, in one row."""
    values = sample.data if issparse(sample) else sample.ravel()
    return values[values != 0]


def row_sums(values: csr_matrix) -> np.ndarray:
    """Each cell's sum. NaN counts as zero: it stands for a gene that was not measured."""
    return csr_matrix((np.nan_to_num(values.data), values.indices, values.indptr), values.shape) @ np.ones(
        values.shape[1]
    )


def find_curve(values: csr_matrix) -> str | None:
    """The curve whose inverse gives multiples of counts, or equal sums; None if there is none."""
    if not values.nnz or values.data.min() < 0:
        return None
    curves = [LINEAR, *(_BASES if values.data.max() < _LARGEST_LOG else ()), ROOT]
    straight = {curve: Form(curve).linear(values) for curve in curves}
    found = [curve for curve in curves if has_counts(straight[curve])]
    # Estimated counts are not whole, but may still have been normalised.
    found = found or [curve for curve in curves if common_total(straight[curve])]
    return found[0] if found else None


def _varies(sample: Any) -> np.ndarray:
    """A gene that was filled in after scaling is constant, and does not turn back into zeros."""
    values = dense(sample)
    return (values != 0).any(axis=0) & ((np.ptp(values, axis=0) > 0) | (values[0] < 0) | (len(values) < 20))


def with_clip(scaling: Scaling, sample: Any) -> Scaling:
    """A clip is recorded nowhere, but leaves a round number as the largest value."""
    largest, smallest = float(sample.max()), float(sample.min())
    high = largest if largest > 1 and abs(largest - round(largest, 1)) < 1e-6 else np.inf
    return replace(scaling, low=-high if smallest >= -high else -np.inf, high=high)


def _bend(values: np.ndarray, curve: str | None) -> np.ndarray:
    if curve in _BASES:
        return np.log1p(values) / np.log(_BASES[curve])
    return np.sqrt(values) if curve == ROOT else values


def _straighten(values: np.ndarray, curve: str | None) -> np.ndarray:
    if curve in _BASES:
        return np.expm1(np.minimum(values, 2 * _LARGEST_LOG) * np.log(_BASES[curve]))
    return np.square(values) if curve == ROOT else values
