"""What a method is given."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from spacemap._core.neighbors.knn import Neighbors


@dataclass(frozen=True)
class Cells:
    """All that is known of the cells. At least one of ``neighbors`` and ``edges`` is there."""

    neighbors: Neighbors | None
    """True nearest neighbours, the source of dimension and radius. None where no distance can be had."""
    points: np.ndarray | None = None
    """float32 C-contiguous coordinates that the neighbours were found in (unit rows under cosine and
    correlation), possibly the user's own memory: never written to. None for a graph alone."""
    edges: csr_matrix | None = None
    """Symmetric float32 weights in (0, 1] with no diagonal, which the layout must use in place of its own
    similarities because the graph is not a plain neighbour graph (BBKNN, WNN, SNN)."""

    @property
    def plain(self) -> bool:
        """Whether the layout's graph is made from ``neighbors``, and so agrees with ``points``."""
        return self.edges is None

    @property
    def n(self) -> int:
        """Number of cells."""
        if self.neighbors is not None:
            return len(self.neighbors.indices)
        assert self.edges is not None
        return int(self.edges.shape[0])
