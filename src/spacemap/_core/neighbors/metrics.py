"""Which metrics there are, and how their distances relate to lengths."""

from collections.abc import Callable

import numpy as np

Metric = str | Callable[[np.ndarray, np.ndarray], float]

ANGULAR = ("cosine", "correlation")
_NATIVE = ("euclidean", "sqeuclidean", *ANGULAR)
# Those of pynndescent's metrics that need no further argument.
_OTHERS = (
    *("manhattan", "chebyshev", "canberra", "braycurtis", "hellinger", "jensen_shannon", "spearmanr"),
    *("hamming", "jaccard", "dice", "kulsinski", "rogerstanimoto", "russellrao", "sokalmichener"),
    *("sokalsneath", "yule"),
)
_ALIASES = {"l2": "euclidean", "minkowski": "euclidean", "l1": "manhattan", "cityblock": "manhattan"}


def is_native(metric: Metric) -> bool:
    """Whether neighbours under this metric are the Euclidean neighbours of prepared points."""
    return metric in _NATIVE


def canonical(metric: object) -> Metric:
    """The one name of a metric; a function stays as it is."""
    if callable(metric):
        return metric
    if isinstance(metric, str):
        name = _ALIASES.get(metric, str(metric))
        if name in _NATIVE or name in _OTHERS:
            return name
    raise ValueError(
        f"`metric` must be one of {', '.join(map(repr, _NATIVE + _OTHERS))}, or a function of two vectors, "
        f"not {metric!r}."
    )


def name_of(metric: Metric) -> str:
    """A name that can be stored."""
    return metric if isinstance(metric, str) else f"function {getattr(metric, '__name__', '')}".strip()


def to_lengths(distances: np.ndarray, metric: Metric) -> np.ndarray:
    """Distances as a metric reports them, as lengths: chords of the unit sphere for the angular ones."""
    if metric in ANGULAR:
        return np.sqrt(2 * distances)
    return np.sqrt(distances) if metric == "sqeuclidean" else distances


def from_lengths(lengths: np.ndarray, metric: Metric) -> np.ndarray:
    """The inverse of :func:`to_lengths`."""
    if metric in ANGULAR:
        return lengths**2 / 2
    return lengths**2 if metric == "sqeuclidean" else lengths
