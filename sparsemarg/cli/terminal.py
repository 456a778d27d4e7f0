"""What every command shares: when to stop, exit statuses, and messages."""

import argparse
import sys
from collections.abc import Callable
from enum import IntEnum
from typing import TypeVar

from ..errors import ConvergenceWarning, SparsemargError, collected, warn
from ..progress import make_way
from ..solvers.control import MAX_ITER, TOL

_T = TypeVar("_T")


class Exit(IntEnum):
    OK = 0
    BAD_INPUT = 2  # as argparse has it
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


class NotConvergedError(SparsemargError):
    """There is no result, because a fit that it rests on has not converged."""


def add_stopping(command: argparse.ArgumentParser, max_iter: int | None = MAX_ITER) -> None:
    """Add the time limit; and unless `max_iter` is `None`, the tolerance and the iterations."""
    add = command.add_argument_group("when to stop").add_argument
    if max_iter is not None:
        add("--tol", type=float, default=TOL, help="the relative tolerance")
        add("--max-iter", type=int, default=max_iter, metavar="N", help="the most iterations")
    add("--time-limit", type=float, metavar="SECONDS", help="stop iterating then")


def with_convergence(work: Callable[[], _T]) -> tuple[_T, bool]:
    """Return the result of `work`, and whether it ended without a `ConvergenceWarning`."""
    said: list[tuple[str, type[Warning]]] = []
    try:
        with collected() as said:
            result = work()
    finally:
        for message, category in said:
            warn(message, category)
    return result, not any(issubclass(category, ConvergenceWarning) for _, category in said)


def say(message: str) -> None:
    """Write a message to standard error, pushing aside any line of progress."""
    make_way()
    if sys.stderr:  # if it is closed, `print` would put the message among the results
        print(f"sparsemarg: {message}", file=sys.stderr)
