"""Peak memory, of a fresh process: `python alone.py MODULE FUNCTION ARGUMENT...` prints it."""

import importlib
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path


def peak_bytes(function: Callable[..., object], *arguments: object) -> int:
    """The function is given its arguments as text."""
    command = [sys.executable, __file__, function.__module__, function.__name__]
    done = subprocess.run([*command, *map(str, arguments)], capture_output=True, check=True)
    return int(done.stdout)


def _own_peak() -> int:
    # On Linux `ru_maxrss` starts from the parent's peak, and VmHWM does not.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*sys.argv[3:])
    print(_own_peak())
