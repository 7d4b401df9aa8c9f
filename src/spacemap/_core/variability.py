"""The width of a group in each sample, and whether it differs between two sets of samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist

FEWEST_CELLS = 10
FEWEST_SAMPLES = 3
_MOST_CELLS = 500  # of a sample; more would add time and hardly any precision
_STEEPEST = 0.5  # counting noise changes with the root of depth, and no faster
_DOUBT = 0.4  # the error of the correction, as a power of the ratio of depths, that an interval allows for


@dataclass(frozen=True)
class Contrast:
    """One side over the other."""

    ratio: float
    ci_low: float
    ci_high: float
    p_value: float


def log_widths(
    points: np.ndarray, samples: Sequence[np.ndarray], log_depth: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For the rows of each sample of one group: the mean log distance between two cells, and their mean log depth.

    A mean over pairs has the same expectation for any number of cells. Within samples, log distance is regressed on
    a pair's mean log depth and on its difference, and every sample is brought to the average of both. A sample
    whose cells are all identical gets NaN.
    """
    means, products = np.full((len(samples), 3), np.nan), np.zeros((3, 3))
    for sample, every in enumerate(samples):
        rows = np.random.default_rng(0).permutation(every)[:_MOST_CELLS]
        lengths = pdist(points[rows])
        if not (apart := lengths > 0).any():
            continue
        depth = np.zeros(len(rows)) if log_depth is None else _filled(log_depth, rows, samples)
        one, other = (depth[end[apart]] for end in np.triu_indices(len(rows), 1))
        pairs = np.array([np.log(lengths[apart]), (one + other) / 2, np.abs(one - other)])
        means[sample] = pairs.mean(axis=1)
        products += len(rows) * np.cov(pairs, bias=True)
    if np.isnan(means).all():
        return means[:, 0], means[:, 1]
    slopes = np.linalg.solve(products[1:, 1:] + 1e-6 * np.eye(2), products[1:, 0]).clip(-_STEEPEST, _STEEPEST)
    return means[:, 0] - (means[:, 1:] - np.nanmean(means[:, 1:], axis=0)) @ slopes, means[:, 1]


def _filled(log_depth: np.ndarray, rows: np.ndarray, samples: Sequence[np.ndarray]) -> np.ndarray:
    """A cell of unknown depth is taken to be as deep as its sample, or else its group."""
    depth = log_depth[rows].astype(float)
    known = depth if np.isfinite(depth).any() else log_depth[np.concatenate(samples)]
    return np.nan_to_num(depth, nan=float(np.nanmedian(known)) if np.isfinite(known).any() else 0.0)


def contrast(log_width: np.ndarray, log_depth: np.ndarray, side: np.ndarray) -> Contrast:
    """Welch's test of the samples on one ``side`` against the others, with a 95 % interval.

    No correction for depth is exact. So where the sides differ in depth by more than a standard error, a difference
    in width must first exceed what the rest of that could leave behind.
    """
    difference, error, freedom = _welch(log_width, side)
    gap, gap_error, _ = _welch(log_depth, side)
    doubt = _DOUBT * max(abs(gap) - gap_error, 0)
    reach = doubt + error * stats.t.ppf(0.975, freedom)
    p_value = 2 * stats.t.sf(max(abs(difference) - doubt, 0) / error, freedom)
    ratio, low, high = np.exp(difference + np.array([0, -reach, reach]))
    return Contrast(ratio, low, high, float(p_value))


def _welch(values: np.ndarray, side: np.ndarray) -> tuple[float, float, float]:
    """The difference of the two means, its standard error, and the degrees of freedom.

    The error is at least that from the pooled variance, since a side of few samples often looks steady by chance.
    """
    parts = values[side], values[~side]
    sizes = np.array([len(part) for part in parts])
    variances = np.array([part.var(ddof=1) for part in parts]) / sizes + 1e-18
    freedom = variances.sum() ** 2 / (variances**2 / (sizes - 1)).sum()
    pooled = np.average(variances * sizes, weights=sizes - 1) * (1 / sizes).sum()
    return parts[0].mean() - parts[1].mean(), max(variances.sum(), pooled) ** 0.5, freedom


def holm(p_values: np.ndarray) -> np.ndarray:
    """P-values adjusted so that the chance of any false finding is bounded (Holm 1979). NaN is no test."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted
