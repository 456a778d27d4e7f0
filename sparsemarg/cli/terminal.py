"""What every command shares: exit statuses, and the line of progress."""

import shutil
import sys
import time
from enum import IntEnum

from ..solvers.control import Progress

_QUIET_SECONDS = 0.5  # a fit that is done by then shows no progress


class Exit(IntEnum):
    OK = 0
    BAD_INPUT = 2  # as argparse has it
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class StatusLine:
    """One line of standard error that progress overwrites, and that messages push aside."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._width = 0

    def show(self, progress: Progress) -> None:
        if (seconds := time.monotonic() - self._started) >= _QUIET_SECONDS:
            line = (
                f"iteration {progress.iteration}: deviance {progress.deviance:,.4f},"
                f" violation {progress.constraint_violation:.0e}, {seconds:.0f} s"
            )[: shutil.get_terminal_size().columns - 1]
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._width = len(line)

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
            self._width = 0

    def say(self, message: str) -> None:
        self.clear()
        if sys.stderr:  # if it is closed, `print` would put the message among the results
            print(f"sparsemarg: {message}", file=sys.stderr)
