"""Tools: each checks its options, reads the cells, computes, then writes."""

from spacemap.tl._bridge_genes import bridge_genes
from spacemap.tl._bridges import bridges
from spacemap.tl._compare import compare
from spacemap.tl._cpm import cpm
from spacemap.tl._geometry import geometry
from spacemap.tl._project import project
from spacemap.tl._reliability import reliability
from spacemap.tl._scalemap import scalemap
from spacemap.tl._spacemap import spacemap
from spacemap.tl._umap import umap
from spacemap.tl._variability import variability

__all__ = [
    "bridge_genes",
    "bridges",
    "compare",
    "cpm",
    "geometry",
    "project",
    "reliability",
    "scalemap",
    "spacemap",
    "umap",
    "variability",
]
