"""Labels and numbers for new cells, from their neighbours in the reference."""

from dataclasses import dataclass

import numpy as np

from spacemap._core.neighbors.knn import Neighbors
from spacemap._core.runtime.jit import kernel

VOTERS = 30
"""Fewer give a coarser confidence. A small type is not outvoted, as the far ones count little."""

_DECAY = 3.0  # the farthest voter weighs exp(-3) of the nearest
_FAMILIAR, _NOVEL = 0.9, 1.1  # the novelties between which the confidence falls to zero; at 1 it is halved


@dataclass(frozen=True)
class Annotation:
    """A value for each cell of the reference: a label's code or a measurement. NaN where there is none."""

    values: np.ndarray
    is_label: bool


def transfer(
    annotations: tuple[Annotation, ...], found: Neighbors, edges: np.ndarray, novelty: np.ndarray
) -> np.ndarray:
    """Two columns for each annotation: the new cells' values, and the confidence in them from 0 to 1.

    ``edges`` counts those of each cell of the reference. A hub is near to cells of every type, so it counts less.
    """
    beyond = (found.distances - found.distances[:, :1]).astype(np.float64)
    weights = (
        np.exp(-_DECAY * beyond / np.where(beyond[:, -1:] > 0, beyond[:, -1:], 1)) / edges[found.indices]
    )
    weights /= weights.sum(axis=1, keepdims=True)
    familiar = np.interp(novelty, [_FAMILIAR, _NOVEL], [1, 0])
    table = np.empty((len(weights), 2 * len(annotations)))
    for i, annotation in enumerate(annotations):
        values = annotation.values[found.indices]
        result = _vote(values, weights) if annotation.is_label else _mean(values, weights, annotation.values)
        table[:, 2 * i], table[:, 2 * i + 1] = result[0], np.minimum(result[1], 1) * familiar
    return table


@kernel
def _vote(codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The code with the most weight, and that weight. NaN equals nothing, so it gets no vote."""
    result = np.zeros((2, len(codes)))
    for i in range(len(codes)):
        result[0, i] = np.nan
        for a in range(codes.shape[1]):
            share = 0.0
            for b in range(codes.shape[1]):
                share += weights[i, b] if codes[i, b] == codes[i, a] else 0.0
            if share > result[1, i]:
                result[0, i], result[1, i] = codes[i, a], share
    return result


def _mean(values: np.ndarray, weights: np.ndarray, everyone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean, and the share of the reference's variance that is not found among the neighbours."""
    weights, values = np.where(np.isnan(values), 0, weights), np.nan_to_num(values)
    present = weights.sum(axis=1)
    weights = weights / np.where(present > 0, present, 1)[:, None]
    mean = (weights * values).sum(axis=1)
    variance = (weights * (values - mean[:, None]) ** 2).sum(axis=1)
    explained = 1 - variance / (np.nanvar(everyone) or np.inf)
    return np.where(present > 0, mean, np.nan), present * np.maximum(explained, 0)
