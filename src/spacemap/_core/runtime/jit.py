"""How hot loops are compiled: on first call, without the GIL, cached on disk where that is possible."""

import gc
import inspect
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from spacemap._core.runtime.kernel_cache import KernelCache

# Everything in fastmath but "nnan" and "ninf": padded neighbour rows hold inf, and must compare as such.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that Python calls."""
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": _FASTMATH,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    compiled: Any = numba.njit(**options)(function)
    name = f"{function.__module__.removeprefix('spacemap._core.')}.{function.__name__}"
    compiled._cache = KernelCache(name, _checksum(function.__module__))
    compiled.compile = _without_gc(compiled.compile)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(fastmath=_FASTMATH, error_model="numpy", **options)(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Define an operation by the LLVM code that it stands for. Callers leave out the first argument."""
    return numba.extending.intrinsic(function)


def _without_gc(function: Callable[..., Any]) -> Callable[..., Any]:
    """The compiler makes millions of objects, which would set off many searches of the whole heap for garbage."""

    def paused(*args: Any) -> Any:
        if not gc.isenabled():  # by the user, or by a thread that is compiling and will enable it again
            return function(*args)
        gc.disable()
        try:
            return function(*args)
        finally:
            gc.enable()

    return paused


def _checksum(module: str) -> str:
    """Of the source of a module and of every module of the core that it imports from, however indirectly."""
    found = [module]
    for name in found:
        for value in list(vars(sys.modules[name]).values()):
            origin = getattr(value, "__module__", None)
            if callable(value) and str(origin).startswith("spacemap._core.") and origin not in found:
                found.append(str(origin))
    return " ".join(map(_file_checksum, sorted(found)))


@cache
def _file_checksum(module: str) -> str:
    return f"{zlib.crc32(Path(inspect.getfile(sys.modules[module])).read_bytes()):x}"
