"""Tools: each checks its options, reads the cells, computes, then writes."""

from spacemap.tl._compare import compare
from spacemap.tl._reliability import reliability

__all__ = ["compare", "reliability"]
