"""How the package speaks to its user."""

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class SpaceMAPWarning(UserWarning):
    """The input is usable, but not as it stands or not for every purpose."""

    __module__ = "spacemap"


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpaceMAPWarning, stacklevel=level)
