"""Which metrics there are, and how their distances relate to lengths."""

from collections.abc import Callable

import numpy as np

Metric = str | Callable[[np.ndarray, np.ndarray], float]

ANGULAR = ("cosine", "correlation")
_NATIVE = ("euclidean", "sqeuclidean", *ANGULAR)
_ALIASES = {"l2": "euclidean", "l1": "manhattan", "cityblock": "manhattan", "taxicab": "manhattan"}


def is_native(metric: Metric) -> bool:
    """Whether neighbours under this metric are the Euclidean neighbours of prepared points."""
    return metric in _NATIVE


def canonical(metric: object) -> Metric:
    """The one name of a metric; a function stays as it is."""
    if callable(metric):
        return metric
    if isinstance(metric, str):
        name = _ALIASES.get(metric, str(metric))
        if name in _NATIVE or name == "manhattan":
            return name
        from pynndescent.distances import named_distances  # takes seconds to import

        if name in named_distances:
            return name
    raise ValueError(
        f"`metric` must be one of {', '.join(map(repr, _NATIVE))}, 'manhattan', another name in "
        f"`pynndescent.distances.named_distances`, or a function of two vectors, not {metric!r}."
    )


def name_of(metric: Metric) -> str:
    """A name that can be stored."""
    return metric if isinstance(metric, str) else f"function {getattr(metric, '__name__', '')}".strip()


def to_lengths(distances: np.ndarray, metric: Metric) -> np.ndarray:
    """Distances as a metric reports them, made into lengths: chords of the unit sphere for the angular ones."""
    if metric in ANGULAR:
        return np.sqrt(2 * distances)
    return np.sqrt(distances) if metric == "sqeuclidean" else distances


def from_lengths(lengths: np.ndarray, metric: Metric) -> np.ndarray:
    """The inverse of :func:`to_lengths`."""
    if metric in ANGULAR:
        return lengths**2 / 2
    return lengths**2 if metric == "sqeuclidean" else lengths
