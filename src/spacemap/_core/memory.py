"""Refusing, before any work, what cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity() -> int:
    """Bytes that this process could ever get: the machine's memory, or its container's if that is less."""
    limit = int(psutil.virtual_memory().total)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limit = min(limit, int(Path(path).read_text()))
    return limit


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if ``what`` needs more memory than there is."""
    if n_bytes > 2**26 and n_bytes > (limit := capacity()):
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and there are {limit / 1e9:,.1f} GB. {remedy}"
        )
