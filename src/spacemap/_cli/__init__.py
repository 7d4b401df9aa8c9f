"""The ``spacemap`` command."""

from spacemap._cli.entry import main

__all__ = ["main"]
