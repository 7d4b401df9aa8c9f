"""Simulated doublets of two groups: where they lie between the cores, and how deep they are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

_SIMULATED = 500


@dataclass(frozen=True)
class Droplets:
    """Cells, real or simulated, by their place on the chord between two centres and their log depth."""

    place: np.ndarray
    size: np.ndarray


def log_normalised(counts: csr_matrix) -> csr_matrix:
    """Expression as scanpy's usual recipe has it."""
    sizes = np.maximum(np.asarray(counts.sum(axis=1)).ravel(), 1)
    values = np.log1p(counts.data * np.repeat(1e4 / sizes, np.diff(counts.indptr)))
    return csr_matrix((values, counts.indices, counts.indptr), shape=counts.shape)


def _placer(counts: list[csr_matrix], parents: list[Droplets]) -> Callable[[csr_matrix], np.ndarray]:
    """A function from counts to a place, calibrated on the cores' cells.

    How the representation was made is unknown, so simulated cells cannot be put into it. They are placed by
    their expression along the difference between the two cores.
    """
    source, target = map(log_normalised, counts)
    axis = np.asarray(target.mean(axis=0) - source.mean(axis=0)).ravel()
    low, high = (float(np.mean(values @ axis)) for values in (source, target))
    start, stop = (float(parent.place.mean()) for parent in parents)
    slope = (stop - start) / max(high - low, 1e-12)
    return lambda cells: start + slope * (log_normalised(cells) @ axis - low)


def simulate(parents: list[Droplets], counts: list[csr_matrix] | None, seed: int) -> Droplets:
    """Sums of one random cell from each of two cores.

    Without the parents' ``counts``, a doublet lies between them as its reads are shared between them.
    """
    rng = np.random.default_rng(seed)
    (source, target), (i, j) = parents, (rng.integers(len(p.place), size=_SIMULATED) for p in parents)
    size = np.logaddexp(source.size[i], target.size[j])
    if counts is not None:
        return Droplets(_placer(counts, parents)(counts[0][i] + counts[1][j]), size)
    share = np.exp(target.size[j] - size)
    return Droplets((1 - share) * source.place[i] + share * target.place[j], size)
