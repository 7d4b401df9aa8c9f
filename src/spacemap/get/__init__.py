"""Tidy tables from stored results. Nothing here writes to the object."""

from spacemap.get._bridge import bridge

__all__ = ["bridge"]
