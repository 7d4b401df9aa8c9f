"""Preprocessing."""

from spacemap.pp._neighbors import neighbors

__all__ = ["neighbors"]
