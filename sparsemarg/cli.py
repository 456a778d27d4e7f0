"""The `sparsemarg` command."""

import argparse
import json
import os
import shutil
import sys
import time
import warnings
from collections.abc import Sequence
from enum import IntEnum

from . import __version__
from .errors import SparsemargError
from .fitting import fit
from .models.text import as_model
from .solvers.choose import METHODS
from .solvers.control import Progress
from .tables.files import parse_label, read_table
from .tables.levels import Label

_QUIET_SECONDS = 0.5  # a fit that is done by then shows no progress

_EPILOG = """\
models:
  T1 = T2 = T3               the same distribution
  (A,B) = (C,D) | G          the same joint distribution, within each level of G
  A _||_ B | C               independent given C, in the margin of A, B and C
  assoc(A,B) = assoc(B,C)    the same local log odds ratios
  Join statements with ';'. Put backticks around a name that has spaces or symbols.

exit status:
  0 the fit passed its certificate; 2 bad input; 3 the fit has not converged
"""


class Exit(IntEnum):
    OK = 0
    BAD_INPUT = 2  # as argparse has it
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    status = _StatusLine()
    if hasattr(sys.stdout, "reconfigure"):  # a label that the terminal lacks is no reason to stop
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: status.say(f"warning: {message}")
            return _fit(arguments, status)
    except SparsemargError as error:
        status.say(f"error: {error}")
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        status.say("interrupted")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the flush at exit
        return Exit.BROKEN_PIPE


def _fit(arguments: argparse.Namespace, status: "_StatusLine") -> Exit:
    model = as_model(arguments.model)
    table = read_table(
        arguments.file,
        _split(arguments.columns) or None,
        count=arguments.count,
        levels=dict(arguments.levels),
        missing=arguments.missing,
        missing_values=arguments.missing_values,
    )
    limits = {key: getattr(arguments, key) for key in ("tol", "max_iter")}
    result = fit(
        table,
        model,
        method=arguments.method,
        sampling=arguments.sampling,
        strata=_split(arguments.strata),
        callback=status.show if sys.stderr.isatty() else None,
        **{key: value for key, value in limits.items() if value is not None},
    )
    text = json.dumps(result.to_dict(), allow_nan=False) if arguments.json else result.summary()
    status.clear()
    print(text, flush=True)
    return Exit.OK if result.converged else Exit.NOT_CONVERGED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sparsemarg", description="Fit models to very large contingency tables."
    )
    parser.add_argument("--version", action="version", version=f"sparsemarg {__version__}")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "fit",
        help="fit a marginal model to a CSV file",
        description="Fit a marginal model to a CSV file by exact maximum likelihood.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # a new flag must not break an abbreviation that a script relies on
    )
    add = command.add_argument
    add("file", help="a CSV file with a header, and a row for each observation")
    add("--model", required=True, metavar="TEXT", help="the model, such as 'T1 = T2 = T3'")
    add("--columns", nargs="+", default=[], metavar="NAME", help="those to use (default: all)")
    add("--count", metavar="COLUMN", help="the column of counts, in a file of frequencies")
    add(
        "--levels",
        action="append",
        default=[],
        type=_levels,
        metavar="NAME=A,B,C",
        help="a variable's labels in order; repeat for each variable",
    )
    add("--missing", choices=["drop", "error"], default="drop", help="rows with an empty field")
    add("--missing-values", nargs="+", default=[], metavar="LABEL", help="labels that mean missing")
    add(
        "--sampling",
        choices=["multinomial", "poisson", "product-multinomial"],
        default="multinomial",
        metavar="SCHEME",
        help="multinomial (default), poisson or product-multinomial",
    )
    add("--strata", nargs="+", default=[], metavar="NAME", help="variables with fixed totals")
    add("--method", choices=METHODS, default="auto", help="the solver")
    add("--tol", type=float, help="the tolerance of the certificate")
    add("--max-iter", type=int, metavar="N", help="the most iterations")
    add("--json", action="store_true", help="print the result as JSON")
    return parser


def _split(names: list[str]) -> list[str]:
    """Names may be given apart, or as one list with commas."""
    return [name.strip() for name in names[0].split(",")] if len(names) == 1 else names


def _levels(text: str) -> tuple[str, list[Label]]:
    name, equals, labels = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=A,B,C, not {text!r}")
    return name.strip(), [parse_label(label) for label in labels.split(",")]


class _StatusLine:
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
        print(f"sparsemarg: {message}", file=sys.stderr)
