"""Maps side by side in a notebook, with one selection."""

from spacemap.pl._explore.tool import explore

__all__ = ["explore"]
