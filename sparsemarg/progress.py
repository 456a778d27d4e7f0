"""The time limit of a call, and the line that shows its progress on a terminal or in a notebook.

Both belong to the calling context, so the innermost loop sees them without being handed anything.
"""

import math
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from time import monotonic

from .errors import SparsemargError

_QUIET = 1.0  # seconds; work that is done by then shows nothing
_PERIOD = 0.25  # seconds between updates


class StatusLine:
    """One line of standard error, which a thread keeps up to date while the work goes on."""

    def __init__(self, task: str) -> None:
        self.task, self.detail, self.expected = task, "", ""
        self.started = self.updated = monotonic()
        self._width, self._lock, self._done = 0, threading.Lock(), threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def draw(self) -> None:
        parts = [
            f"{self.task}, {monotonic() - self.started:.0f} s",
            self.expected,
            self.detail,
        ]
        line = "; ".join(filter(None, parts))[: shutil.get_terminal_size().columns - 1]
        with self._lock:
            if not self._done.is_set():
                print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
                self._width = len(line)

    def clear(self) -> None:
        with self._lock:
            if self._width:
                print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
                self._width = 0

    def close(self) -> None:
        self._done.set()
        self.clear()

    def _run(self) -> None:
        wait = _QUIET
        while not self._done.wait(wait):
            self.draw()
            wait = _PERIOD


_deadline = ContextVar("deadline", default=math.inf)
_line: ContextVar[StatusLine | None] = ContextVar("line", default=None)


@contextmanager
def watched(task: str, time_limit: float | None = None) -> Iterator[None]:
    """Show the progress of a `task`, and let it have `time_limit` seconds.

    Within another task it shares that one's line, and has no longer than that one has left.
    """
    given: object = time_limit
    if given is not None and (not isinstance(given, Real) or not float(given) >= 0):
        raise SparsemargError(f"time_limit must be a number of seconds, not {given!r}")
    ends = math.inf if time_limit is None else monotonic() + time_limit
    own = StatusLine(task) if _line.get() is None and _is_seen() else None
    deadline, line = _deadline.set(min(ends, _deadline.get())), _line.set(own or _line.get())
    try:
        yield
    finally:
        _deadline.reset(deadline)
        _line.reset(line)
        if own:
            own.close()


def seconds_left() -> float:
    """Return the time until the limit, which is infinite if there is none."""
    return max(_deadline.get() - monotonic(), 0.0)


def out_of_time() -> bool:
    return _deadline.get() <= monotonic()


def report(detail: Callable[[], str]) -> None:
    """Say how far the work has got. `detail` is called only when the line is about to show it."""
    line = _line.get()
    if line and (now := monotonic()) > max(line.updated + _PERIOD, line.started + _QUIET / 2):
        line.detail, line.updated = detail(), now


def announce(expected: str) -> bool:
    """Show at once what the work is `expected` to take. Return whether anyone can see it."""
    if line := _line.get():
        line.expected = expected
        line.draw()
    return line is not None


def make_way() -> None:
    """Wipe the line of progress, for a message."""
    if line := _line.get():
        line.clear()


def _is_seen() -> bool:
    if (asked := os.environ.get("SPARSEMARG_PROGRESS")) in ("0", "1"):
        return asked == "1"
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    try:
        is_watched = in_notebook or sys.stderr.isatty()
    except (AttributeError, ValueError):  # it is closed
        return False
    return is_watched and threading.current_thread() is threading.main_thread() and not _is_worker()


def _is_worker() -> bool:
    from multiprocessing import parent_process

    return parent_process() is not None
