"""Refusing, before any work, what cannot fit in memory."""

import psutil

from spacemap._core.runtime import cgroups


def capacity() -> int:
    """Bytes that this process could ever get: the machine's memory, or its container's or job's if less."""
    return int(min(psutil.virtual_memory().total, cgroups.memory_limit()))


def require(n_bytes: float, what: str, remedy: str) -> None:
    """Raise if ``what`` needs more memory than there is."""
    if n_bytes > 2**26 and n_bytes > (limit := capacity()):
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and there are {limit / 1e9:,.1f} GB. {remedy}"
        )
