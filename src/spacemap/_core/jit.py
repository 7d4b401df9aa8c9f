"""How hot loops are compiled: on first call, without the GIL, cached on disk where that is possible."""

from collections.abc import Callable
from typing import Any

import numba

# Everything in fastmath but "nnan" and "ninf": padded neighbour rows hold inf, and must compare as such.
_FASTMATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a loop that Python calls."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into the kernels that call it.

    numba's cache watches only the file of the kernel: after editing an inlined function that lives in
    another file, delete the ``*.nbi`` files.
    """
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(fastmath=_FASTMATH, error_model="numpy", **options)(function)
