"""The record of each cell's nearest neighbours."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Neighbors:
    """Each cell's neighbours, nearest first and without the cell itself.

    Both arrays are C-contiguous, with a row for each cell. A short row ends in index -1 at distance inf.
    """

    indices: np.ndarray
    """int32."""
    distances: np.ndarray
    """float32 lengths in the units of the data: the root of a metric that grows like a squared length."""
    recall: float | None = None
    """The share of a sample's true neighbours that our own search found; None if that was not measured."""

    @property
    def k(self) -> int:
        """Neighbours in a full row."""
        return int(self.indices.shape[1])

    def nearest(self, k: int) -> "Neighbors":
        """The first ``k`` of each row."""
        if k >= self.k:
            return self
        return Neighbors(self.indices[:, :k].copy(), self.distances[:, :k].copy())
