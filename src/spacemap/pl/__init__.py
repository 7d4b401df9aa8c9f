"""Plots of stored results."""

from spacemap.pl._bridges.close_up import bridge
from spacemap.pl._bridges.overview import bridges
from spacemap.pl._compare import compare
from spacemap.pl._explore import explore
from spacemap.pl._geometry.density import density
from spacemap.pl._geometry.dimension import dimension
from spacemap.pl._map.plot import spacemap
from spacemap.pl._reliability import reliability
from spacemap.pl._variability import variability

__all__ = [
    "bridge",
    "bridges",
    "compare",
    "density",
    "dimension",
    "explore",
    "reliability",
    "spacemap",
    "variability",
]
