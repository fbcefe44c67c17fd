"""Refuse at once a job that cannot fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Smaller jobs are not worth the system calls.
_ALWAYS_FITS = 2**26


def available() -> int:
    """Bytes that this process may still use, within a container's limit and its own."""
    process = psutil.Process()
    limits = [psutil.virtual_memory().available]
    used = process.memory_info()
    limits += [limit - used.rss for limit in control_group_limits()]
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - used.vms)
    return int(max(min(limits), 0))


def control_group_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group and those above it, in version 1 or 2."""
    lines = ["0::/"]
    with suppress(OSError):
        lines += (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inside = Path(group.lstrip("/"))
        # In a container the group's own folder is often mounted as the top one.
        for folder in (inside, *inside.parents):
            with suppress(OSError, ValueError):  # no such group, or no limit on it
                yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def fits(numbers: float) -> bool:
    """Whether so many double-precision numbers do."""
    return 8 * numbers <= _ALWAYS_FITS or 8 * numbers <= available()


def require(numbers: float, what: str, fix: str) -> None:
    if not fits(numbers):
        raise MemoryError(
            f"{what} would need about {8 * numbers / 1e9:,.1f} GB, and {available() / 1e9:,.1f} GB "
            f"are available. {fix}"
        )
