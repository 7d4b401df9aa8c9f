"""What was done to a matrix of expression, as its values show it. Records get lost; the values do not.

A cell's normalised counts are whole multiples of its smallest one, and only the right inverse of a logarithm or
root brings that back. Likewise only the right means and deviations turn most scaled values back into zeros.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, issparse

from spacemap._core.rows import dense

BASES = {"log1p": np.e, "log2(1 + x)": 2.0, "log10(1 + x)": 10.0}
LINEAR, LOG1P, ROOT = "linear", "log1p", "square root"
ROUNDING = 2e-3
"""Relative; passes values that were saved as float16."""

_CURVES = (LINEAR, *BASES, ROOT)
_CELLS = 100  # that are examined for whole multiples
_MULTIPLES = 20  # beyond this, rounding hides whether a ratio is whole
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

    def undo(self, block: Any) -> Any:
        """Unscaled values, in which zeros are exact again."""
        if issparse(block) and not self.mean.any():
            return block.multiply(self.std)
        values = dense(block) * self.std + self.mean
        values[np.abs(values) <= ROUNDING * np.abs(self.mean)] = 0
        return values

    def with_clip_of(self, sample: Any) -> "Scaling":
        """A clip is recorded nowhere, but leaves a round number as the largest value."""
        largest, smallest = float(sample.max()), float(sample.min())
        high = largest if largest > 1 and abs(largest - round(largest, 1)) < 1e-6 else np.inf
        return replace(self, low=-high if smallest >= -high else -np.inf, high=high)


@dataclass(frozen=True)
class Form:
    """How stored values come from linear expression: by a ``curve`` (None if unknown), then a ``scaling``."""

    curve: str | None = None
    scaling: Scaling | None = None
    of_counts: bool = False
    """Whether the linear values were seen to be counts, times one factor for each cell."""

    def linear(self, block: Any) -> csr_matrix:
        """A float64 copy without the scaling and the curve."""
        values = block if self.scaling is None else self.scaling.undo(block)
        values = csr_matrix(values, dtype=np.float64, copy=True)
        values.sum_duplicates()
        values.eliminate_zeros()
        if self.curve in BASES:
            values.data = np.expm1(np.minimum(values.data, 2 * _LARGEST_LOG) * np.log(BASES[self.curve]))
        return values.power(2) if self.curve == ROOT else values

    def clipped(self, block: Any) -> np.ndarray:
        """Which genes have lost values to the clip."""
        if self.scaling is None:
            return np.zeros(block.shape[1], bool)
        low, high = extremes(block)
        return (high >= self.scaling.high) | (low <= self.scaling.low)

    def others(self, block: Any) -> np.ndarray:
        """Which cells hold counts under another curve than this."""
        found = np.zeros(block.shape[0], bool)
        rest = np.flatnonzero(~are_multiples(self.linear(block)))
        for curve in _CURVES if len(rest) else ():
            found[rest] |= are_multiples(Form(curve).linear(block[rest]), 0.9)
        return found


def read_form(sample: Any, scalings: Sequence[Scaling] = ()) -> Form:
    """The form of some cells' values. ``scalings`` are those that they may have been given."""
    few, undone = sample[:: 1 + sample.shape[0] // _CELLS], None
    if not is_signed(sample) and (form := find_curve(Form().linear(few))):
        return form
    low, high = extremes(few)
    # A gene that was filled in after scaling is constant, and does not turn back into zeros.
    varies = (low < high) | (low < 0) | ((high > 0) & (few.shape[0] < 20))
    for scaling in (each.with_clip_of(sample) for each in scalings):
        kept = np.flatnonzero(varies & ~Form(None, scaling).clipped(few))
        values = Form(None, scaling.of(kept)).linear(few[:, kept])
        if len(kept) and not is_signed(values):
            if form := find_curve(values):
                return replace(form, scaling=scaling)
            if is_signed(sample) and values.nnz < 0.9 * np.prod(values.shape):
                undone = undone or Form(None, scaling)
    return undone or Form(LINEAR if is_sparse(sample) and sample.max() > _LARGEST_LOG else None)


def find_curve(values: csr_matrix) -> Form | None:
    """The curve whose inverse gives multiples of counts, or else equal sums, as estimated counts may have."""
    if not values.nnz or values.data.min() < 0:
        return None
    straight = {curve: Form(curve).linear(values) for curve in _CURVES}
    shares = {curve: are_multiples(linear).mean() for curve, linear in straight.items()}
    most = max(shares.values())
    # An atlas may join counts and estimates. Squares of counts are whole too, so order decides.
    if most >= 0.2:
        return Form(next(curve for curve in _CURVES if shares[curve] >= 0.7 * most), of_counts=True)
    return next((Form(curve) for curve in _CURVES if common_total(straight[curve])), None)


def common_total(linear: csr_matrix) -> float | None:
    """The sum that nearly all cells have, if they were normalised over just these genes."""
    sums = row_sums(linear)
    sums = sums[sums > 0]
    if len(sums) < 3 or np.quantile(np.abs(sums / np.median(sums) - 1), 0.8) > ROUNDING:
        return None
    return float(f"{np.median(sums):.5g}")


def curve_of_base(base: float | None) -> str | None:
    """The curve of ``sc.pp.log1p(base=base)``."""
    return next((name for name, each in BASES.items() if np.isclose(each, base or np.e)), None)


def is_sparse(sample: Any) -> bool:
    """Whether the values are like expression: none negative, and many zero."""
    return bool(0 < (sample != 0).sum() < 0.7 * np.prod(sample.shape) and sample.min() >= 0)


def is_signed(sample: Any) -> bool:
    """Whether more than a stray value is negative."""
    return bool((sample < 0).sum() > 0.01 * np.prod(sample.shape))


def extremes(block: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's least and largest value."""
    return np.ravel(dense(block.min(axis=0))), np.ravel(dense(block.max(axis=0)))


def moments(values: csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's mean and variance."""
    mean = np.ravel(values.mean(axis=0))
    return mean, np.maximum(np.ravel(values.power(2).mean(axis=0)) - mean**2, 0)


def row_sums(values: csr_matrix, data: np.ndarray | None = None) -> np.ndarray:
    """Each cell's sum, or that of other ``data`` in the same places. NaN is a gene that was not measured."""
    data = np.nan_to_num(values.data if data is None else data)
    return csr_matrix((data, values.indices, values.indptr), values.shape) @ np.ones(values.shape[1])


def smallest(linear: csr_matrix) -> np.ndarray:
    """Each cell's least value, which stands for one count."""
    filled, least = np.diff(linear.indptr) > 0, np.ones(linear.shape[0])
    least[filled] = np.fmin.reduceat(linear.data, linear.indptr[:-1][filled])
    return least


def are_multiples(linear: csr_matrix, share: float = 0.7) -> np.ndarray:
    """Which cells have this share of their values at whole multiples of the smallest."""
    ratios = linear.data / np.repeat(smallest(linear), np.diff(linear.indptr))
    seen = (ratios > 1 + ROUNDING) & (ratios < _MULTIPLES)
    whole = seen & (ratios > 1.5) & (np.abs(ratios - np.rint(ratios)) < 0.01 + ROUNDING * ratios)
    return row_sums(linear, whole) > np.maximum(share * row_sums(linear, seen), 4)
