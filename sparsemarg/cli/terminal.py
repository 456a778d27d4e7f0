"""What every command shares: exit statuses, and messages."""

import sys
from enum import IntEnum

from ..progress import make_way


class Exit(IntEnum):
    OK = 0
    BAD_INPUT = 2  # as argparse has it
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def say(message: str) -> None:
    """Write a message to standard error, pushing aside any line of progress."""
    make_way()
    if sys.stderr:  # if it is closed, `print` would put the message among the results
        print(f"sparsemarg: {message}", file=sys.stderr)
