"""What the commands that take a table share: reading it, and writing their result."""

import argparse
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..atomic import require_writable
from ..errors import SparsemargError
from ..io.counting import Options
from ..io.files import tabulate_file
from ..report import plots
from ..report.description import plain_data
from ..results.base import Result
from ..results.table import Table, as_table
from ..tables.survey.design import Design
from . import reading
from .terminal import Exit


def add_file(command: argparse.ArgumentParser, default: str = "all") -> None:
    add = command.add_argument
    add("file", help=f"{reading.FORMATS}, with a row for each observation; - for stdin")
    text = f"those to use (default: {default})"
    add("--columns", nargs="+", default=[], metavar="NAME", help=text)


def add_table(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add_file(command)
    reading.add_labels(command)
    add(
        "--missing",
        choices=["drop", "error", "ignorable"],
        default="drop",
        help="rows with an empty field; ignorable keeps them",
    )
    add("--grid", nargs="*", metavar="NAME", help="read a two-way grid; name its rows and columns")


def table_of(arguments: argparse.Namespace, design: Design | None, named: set[str] | None) -> Table:
    """Read the table. `named` are the columns that the question needs, or `None` for them all."""
    columns = reading.split(arguments.columns) or None
    options = Options.checked(
        arguments.count, dict(arguments.levels), arguments.missing, arguments.missing_values, design
    )
    # Where incomplete rows are kept, any variable may say something of a missing answer.
    keeps_all = columns is not None or arguments.missing == "ignorable"
    table = tabulate_file(
        arguments.file,
        reading.format_of(arguments),
        columns,
        replace(options, asked=frozenset(named or ())),
        grid=arguments.grid is not None and (reading.split(arguments.grid) or True),
        needed=None if keeps_all else named,
    )
    return as_table(table)


def add_output(
    command: argparse.ArgumentParser, picture: str | None, subject: str = "the result"
) -> None:
    """Add the flags for JSON and saving; and for a plot, if there is a `picture` to describe."""
    command.add_argument("--json", action="store_true", help=f"print {subject} as JSON")
    command.add_argument("--save", metavar="FILE", help=f"save {subject}, for show or load")
    if picture:
        command.add_argument("--plot", metavar="FILE", help=f"draw {picture}: png, svg, pdf")
    else:
        command.set_defaults(plot=None)


def check_output(arguments: argparse.Namespace) -> None:
    """Refuse a file that could not be written, before any work is done."""
    if arguments.plot:
        plots.file_format(arguments.plot)
    for path in filter(None, (arguments.save, arguments.plot, vars(arguments).get("output"))):
        require_writable(path)


def shown(
    result: Any,
    arguments: argparse.Namespace,
    converged: bool = True,
    more: Mapping[str, Any] | None = None,
) -> Exit:
    """Print a result, write the files that were asked for, and return the exit status.

    Args:
        result: What a verb returned.
        arguments: The command's, with those of `add_output`.
        converged: Whether the work that the result rests on has converged.
        more: Further results to print, by their keys in JSON.
    """
    more = more or {}
    if arguments.json:
        added = {key: x.to_dict() if isinstance(x, Result) else x for key, x in more.items()}
        text = json.dumps(result.to_dict() | plain_data(added), allow_nan=False)
    else:
        added = {key.replace("_", " ").capitalize(): x for key, x in more.items() if x is not None}
        text = "\n\n".join([result.summary(), *(f"{key}\n{x}" for key, x in added.items())])
    print(text, flush=True)
    write_files(result, arguments)
    return Exit.OK if converged and getattr(result, "converged", True) else Exit.NOT_CONVERGED


def write_files(result: Any, arguments: argparse.Namespace) -> None:
    """Save and draw a result, if `--save` and `--plot` ask for it."""
    for flag in ("save", "plot"):
        if getattr(arguments, flag) and not hasattr(result, flag):
            raise SparsemargError(f"A {type(result).__name__} has no {flag}; leave out --{flag}")
    if arguments.save:
        result.save(arguments.save)
    if arguments.plot:
        plots.save_figure(result.plot(), arguments.plot)
