"""What all shapes share: how points are dealt to their parts, and the object that holds them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike


def deal(n_cells: int, shares: ArrayLike) -> np.ndarray:
    """The part that each point belongs to, in order, with the parts' sizes in proportion to ``shares``."""
    bounds = np.cumsum(shares) / np.sum(shares)
    return np.searchsorted(bounds, (np.arange(n_cells) + 0.5) / n_cells)


def assemble(
    points: np.ndarray, truth: np.ndarray, part: np.ndarray, names: Sequence[str], **columns: np.ndarray
) -> AnnData:
    """The shape as an AnnData, with ``columns`` in ``obs``."""
    obs = pd.DataFrame({"label": pd.Categorical.from_codes(part, list(names)), **columns})
    obs.index = obs.index.astype(str)
    return AnnData(points.astype(np.float32), obs=obs, obsm={"truth": truth.astype(np.float32)})
