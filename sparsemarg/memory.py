"""Refuse work that would not fit in memory, before any of it is allocated."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import TooLargeError, in_figures

_ALWAYS_FITS = 64 << 20
_PROC, _GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# By the controller that /proc/self/cgroup names: the limit's file, and what cannot be reclaimed.
_GROUP_VERSIONS = {
    "": ("memory.max", ("anon", "shmem")),
    "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem")),
}


def require(n_bytes: int, what: str, way_out: str) -> None:
    """Raise `TooLargeError` unless `n_bytes` more can be held."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available()):
        raise TooLargeError(
            f"{what} would need {in_units(n_bytes)} of memory, and {in_units(free)} is"
            f" available; {way_out}"
        )


def available() -> int:
    """Return the bytes that can still be allocated, within every limit on this process."""
    return max(min([*_left_in_system(), *_left_in_groups(), *_left_in_process()]), 0)


def _left_in_system() -> Iterator[int]:
    whole = 16 << 30  # where the system does not say
    with suppress(AttributeError, OSError, ValueError):
        whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    sizes = _sizes(_PROC / "meminfo")
    yield sizes.get("MemAvailable", whole)
    if _text(_PROC / "sys/vm/overcommit_memory") == "2" and "CommitLimit" in sizes:
        yield sizes["CommitLimit"] - sizes.get("Committed_AS", 0)


def _left_in_groups() -> Iterator[int]:
    """Yield the room in the control group of a container or a batch job, and in those above it."""
    own = dict(re.findall(r"^\d+:([^:]*):/(.*)$", _text(_PROC / "self/cgroup"), re.MULTILINE))
    for controller, (file, held) in _GROUP_VERSIONS.items():
        group = Path(own.get(controller, ""))
        for folder in (_GROUPS / controller / one for one in (group, *group.parents)):
            if (limit := _text(folder / file)).isdecimal() and int(limit) < 1 << 62:
                sizes = _sizes(folder / "memory.stat")
                yield int(limit) - sum(sizes.get(key, 0) for key in held)


def _left_in_process() -> Iterator[int]:
    """Yield the room under `ulimit -v` and `ulimit -d`."""
    if sys.platform != "win32":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - _sizes(_PROC / "self/status").get(used, 0)


def _sizes(path: Path) -> dict[str, int]:
    """Return the bytes in each line such as `anon 4096` or `VmSize: 4 kB`, by name."""
    lines = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", _text(path), re.MULTILINE)
    return {name: int(size) << (10 if unit else 0) for name, size, unit in lines}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def in_units(n_bytes: int) -> str:
    """Return a size as text, in MB or GB."""
    if n_bytes >= 10**15:
        return f"{in_figures(n_bytes)} bytes"
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 10**9 else f"{n_bytes / 1e6:,.0f} MB"
