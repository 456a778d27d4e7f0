"""The `sparsemarg` command."""

import argparse
import errno
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from sparsemarg_kernels.jit import on_compiling

from .. import __version__
from ..errors import SparsemargError
from ..solvers.control import MAX_ITER, TOL
from . import fit, rake, regress, select
from .terminal import Exit, say

_COMPILING = "compiling kernels, which takes some seconds; they are kept for next time"
_UNWRITABLE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO
_STATUSES = """
exit status:
  0 done; 2 bad input; 3 not converged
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
    arguments = _parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")  # pictures go to files
    if hasattr(sys, "set_int_max_str_digits"):  # JSON gives the number of cells in full
        sys.set_int_max_str_digits(0)
    if hasattr(sys.stdout, "reconfigure"):  # a label that the terminal lacks is no reason to stop
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), on_compiling(lambda: say(_COMPILING)):
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            ended = arguments.run(arguments)
        if sys.stdout:  # so that a full disk is found here, and not at exit
            sys.stdout.flush()
        return int(ended)
    except SparsemargError as error:
        say(f"error: {error}")
        return Exit.BAD_INPUT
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sparsemarg", description="Fit models to very large contingency tables."
    )
    parser.add_argument("--version", action="version", version=f"sparsemarg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in {"fit": fit, "rake": rake, "regress": regress, "select": select}.items():
        own = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=module.EPILOG + _STATUSES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a new flag must not break an abbreviation that a script relies on
        )
        module.add_arguments(own)
        if module is not select:
            own.add_argument("--tol", type=float, default=TOL, help="the relative tolerance")
            own.add_argument(
                "--max-iter", type=int, default=MAX_ITER, metavar="N", help="the most iterations"
            )
        own.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop iterating then")
        own.set_defaults(run=module.run)
    return parser
