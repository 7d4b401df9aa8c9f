"""Moved to ``representation`` and ``graph.provenance``."""

from spacemap._adata.graph.provenance import locate
from spacemap._adata.representation import (
    N_PCS,
    PCA_KEYS,
    NoRepresentationError,
    Source,
    has_x,
    locate_recorded,
)

__all__ = ["N_PCS", "PCA_KEYS", "NoRepresentationError", "Source", "has_x", "locate", "locate_recorded"]
