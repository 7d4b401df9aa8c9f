"""Plots of stored results."""

from spacemap.pl._spacemap import spacemap

__all__ = ["spacemap"]
