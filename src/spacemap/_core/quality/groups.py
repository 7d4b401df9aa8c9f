"""Scores that need labels. A label is a code; cells with none have -1 and are passed over."""

import numpy as np


def mixing(own: np.ndarray, in_data: np.ndarray, on_map: np.ndarray) -> float:
    """The share of cells with no stranger among their neighbours in the data that have one on the map."""

    def has_stranger(around: np.ndarray) -> np.ndarray:
        return ((around != own[:, None]) & (around >= 0)).any(axis=1)

    pure = (own >= 0) & ~has_stranger(in_data)
    return float(has_stranger(on_map)[pure].mean()) if pure.any() else np.nan


def silhouette(own: np.ndarray, positions: np.ndarray) -> float:
    """The mean silhouette width; NaN with one group, or with no group of two cells."""
    known = own >= 0
    if not 1 < len(np.unique(own[known])) < known.sum():
        return np.nan
    from sklearn.metrics import silhouette_score  # slow to import, and a map does not need it

    return float(silhouette_score(positions[known].astype(np.float64), own[known]))


def knn_accuracy(own: np.ndarray, on_map: np.ndarray) -> float:
    """How often the commonest label among a cell's neighbours is its own. The nearest wins a tie."""
    votes = ((on_map[:, :, None] == on_map[:, None, :]) & (on_map >= 0)[:, :, None]).sum(axis=2)
    winner = on_map[np.arange(len(own)), votes.argmax(axis=1)]
    judged = (own >= 0) & (winner >= 0)
    return float((winner == own)[judged].mean()) if judged.any() else np.nan
