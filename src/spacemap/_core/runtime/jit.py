"""How hot loops are compiled: on first call, without the GIL, cached on disk where that is possible."""

import inspect
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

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
    # numba names the cache after the function and watches only its file, so an upgrade that changed just
    # a function inlined from another file would go on running the old code.
    function.__qualname__ += f"_{_checksum(function.__module__):08x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(fastmath=_FASTMATH, error_model="numpy", **options)(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Define an operation by the LLVM code that it stands for. Callers leave out the first argument."""
    return numba.extending.intrinsic(function)


def _checksum(module: str) -> int:
    """Of the source of a module and of every module of the core that it imports from, however indirectly."""
    found = [module]
    for name in found:
        for value in list(vars(sys.modules[name]).values()):
            origin = getattr(value, "__module__", None)
            if callable(value) and str(origin).startswith("spacemap._core.") and origin not in found:
                found.append(str(origin))
    return zlib.crc32(b"".join(Path(inspect.getfile(sys.modules[m])).read_bytes() for m in sorted(found)))
