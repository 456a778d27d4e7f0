"""The `sparsemarg` command."""

import argparse
import errno
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from sparsemarg_kernels.jit import on_compiling

from .. import __version__
from ..errors import SparsemargError
from . import (
    bootstrap,
    chi_bar_square,
    compare,
    estimate,
    fit,
    gee,
    impute,
    lasso,
    rake,
    rank,
    regress,
    select,
    show,
    tables,
)
from .terminal import Exit, NotConvergedError, say

_COMMANDS = {
    "fit": fit,
    "estimate": estimate,
    "compare": compare,
    "rank": rank,
    "bootstrap": bootstrap,
    "chi-bar-square": chi_bar_square,
    "select": select,
    "lasso": lasso,
    "regress": regress,
    "gee": gee,
    "impute": impute,
    "rake": rake,
    "show": show,
}
_EPILOG = """\
Each command has its own --help.

example:
  sparsemarg fit panel.csv --model "T1 = T2 = T3"
"""
_COMPILING = "compiling kernels, which takes some seconds; they are kept for next time"
_UNWRITABLE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO
_STATUSES = """
exit status:
  0 done; 2 bad input; 3 not converged, or out of time
"""


def command() -> int:
    """Run `main` as a whole process, with garbage collection held back.

    The collector would otherwise walk Numba's objects again and again, and once more at exit.
    """
    gc.freeze()
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    arguments = _parser(argv).parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")  # pictures go to files
    if hasattr(sys, "set_int_max_str_digits"):  # JSON gives the number of cells in full
        sys.set_int_max_str_digits(0)
    if hasattr(sys.stdout, "reconfigure"):  # a label that the terminal lacks is no reason to stop
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), on_compiling(lambda: say(_COMPILING)):
            once = cache(say)  # several fits of one file would each give the same warnings
            warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
            tables.check_output(arguments)
            ended = arguments.run(arguments)
        if sys.stdout:  # so that a full disk is found here, and not at exit
            sys.stdout.flush()
        return int(ended)
    except SparsemargError as error:
        say(f"error: {error}")
        return Exit.NOT_CONVERGED if isinstance(error, NotConvergedError) else Exit.BAD_INPUT
    except MemoryError:
        say("error: Out of memory; use fewer variables or levels, or allow more memory")
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        say("interrupted")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return Exit.BROKEN_PIPE
    except OSError as error:
        if error.errno not in _UNWRITABLE:
            raise
        _discard_output()
        say(f"error: Cannot write the output: {error.strerror}")
        return Exit.BAD_INPUT


def _discard_output() -> None:
    """Point standard output at nothing, so that the flush at exit does not fail again."""
    with suppress(AttributeError, OSError):  # it is closed, or is no file
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    """Return the parser. To start quickly, it has the flags only of commands among `words`."""
    parser = argparse.ArgumentParser(
        prog="sparsemarg",
        description="Fit models to very large contingency tables.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"sparsemarg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        own = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=module.EPILOG + _STATUSES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a new flag must not break an abbreviation that a script relies on
        )
        if name in words:
            module.add_arguments(own)
        own.set_defaults(run=module.run)
    return parser
