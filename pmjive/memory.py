"""Refuse at once a job that cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

import psutil

# Smaller jobs are not worth the system calls.
_ALWAYS_FITS = 2**26


def available() -> int:
    """Bytes that this process may still use, within a container's limit and its own."""
    process = psutil.Process()
    limits, used = [psutil.virtual_memory().available], process.memory_info()
    with suppress(OSError, ValueError):  # no control group, or no limit on it
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(cap - used.vms)
    return int(max(min(limits), 0))


def fits(numbers: float) -> bool:
    """Whether so many double-precision numbers do."""
    return 8 * numbers <= _ALWAYS_FITS or 8 * numbers <= available()


def require(numbers: float, what: str, fix: str) -> None:
    if not fits(numbers):
        raise MemoryError(
            f"{what} would need about {8 * numbers / 1e9:,.1f} GB, and {available() / 1e9:,.1f} GB "
            f"are available. {fix}"
        )
