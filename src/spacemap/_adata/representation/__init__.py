"""The coordinates that neighbours are measured in: which slot holds them, and loading it."""

from spacemap._adata.representation.choose import (
    N_PCS,
    PCA_KEYS,
    NoRepresentationError,
    choose,
    has_x,
    locate_recorded,
)
from spacemap._adata.representation.load import Representation, load, run_pca
from spacemap._adata.representation.source import Source

__all__ = [
    "N_PCS",
    "PCA_KEYS",
    "NoRepresentationError",
    "Representation",
    "Source",
    "choose",
    "has_x",
    "load",
    "locate_recorded",
    "run_pca",
]
