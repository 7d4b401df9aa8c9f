"""Maps of single cells that keep neighbours, density and global arrangement."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from spacemap import datasets, get, pl, pp, tl
    from spacemap._core.report import SpaceMAPWarning
    from spacemap._estimator import SpaceMAP

__all__ = ["SpaceMAP", "SpaceMAPWarning", "datasets", "get", "pl", "pp", "tl"]

_CLASSES = {"SpaceMAP": "_estimator", "SpaceMAPWarning": "_core.report"}


# Loaded on first use, so that a Dask worker or `spacemap --help` never pays for scanpy and matplotlib.
def __getattr__(name: str) -> object:
    if name in _CLASSES:
        return getattr(_import_module(f"spacemap.{_CLASSES[name]}"), name)
    if name in __all__:
        return _import_module(f"spacemap.{name}")
    if name == "__version__":
        return _import_module("importlib.metadata").version("spacemap")
    raise AttributeError(f"module 'spacemap' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
