"""The limits that Linux's control groups, version 1 or 2, put on this process.

Docker, Kubernetes and SLURM set them on the process's own group or on any group above it. The least counts.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")


def cpu_quota() -> float:
    """CPUs' worth of time that the process may use; inf if there is no limit."""
    least = math.inf
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(numbers := _positive_numbers(group, *names)) == 2:
                least = min(least, numbers[0] / numbers[1])
    return least


def memory_limit() -> float:
    """Bytes that the process may use; inf if there is no limit."""
    limits = (_positive_numbers(group, "memory.max", "memory.limit_in_bytes") for group in _groups("memory"))
    return min((limit for found in limits for limit in found), default=math.inf)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and of those above it, as far as they are mounted."""
    paths = {}
    for line in _read(_PROC / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _read(_PROC / "mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or not system or system[0] not in paths:
            continue
        if system[0] == "cgroup" and controller not in system[-1].split(","):
            continue
        path, root, folder = paths[system[0]], _unescape(mount[3]), Path(_unescape(mount[4]))
        # A container may be told its group's path on the host, and be shown only that group.
        inside = path.is_relative_to(root) and ".." not in path.parts
        parts = path.relative_to(root).parts if inside else ()
        yield from (folder.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def _positive_numbers(group: Path, *names: str) -> list[int]:
    """Those in these files. No limit is written as "max" or -1."""
    words = (word for name in names for word in _read(group / name).split())
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
