"""Refuse work that would not fit in memory, before any of it is allocated."""

import os
import re
from contextlib import suppress
from pathlib import Path

from .errors import TooLargeError, in_figures

_ALWAYS_FITS = 64 << 20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require(n_bytes: int, what: str, way_out: str) -> None:
    """Raise `TooLargeError` unless `n_bytes` more can be held."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available()):
        raise TooLargeError(
            f"{what} would need {_in_units(n_bytes)} of memory, and {_in_units(free)} is"
            f" available; {way_out}"
        )


def available() -> int:
    """Return the bytes of memory that the system has free, within a container's limit."""
    free = 16 << 30  # where the system does not say
    with suppress(AttributeError, OSError, ValueError):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError):
        if found := re.search(r"MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text()):
            free = int(found[1]) << 10
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()))
    return free


def _in_units(n_bytes: int) -> str:
    if n_bytes >= 10**15:
        return f"{in_figures(n_bytes)} bytes"
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 10**9 else f"{n_bytes / 1e6:,.0f} MB"
