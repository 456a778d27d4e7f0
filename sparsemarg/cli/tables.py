"""What the commands that take a table share: reading it, and writing their result."""

import argparse
import json
from dataclasses import replace
from typing import Any

from ..atomic import require_writable
from ..io.counting import Options
from ..io.files import tabulate_file
from ..report import plots
from ..results.table import Table, as_table
from ..tables.survey.design import Design
from . import reading
from .terminal import Exit


def add_table(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=f"{reading.FORMATS}, with a row for each observation; - for stdin")
    add("--columns", nargs="+", default=[], metavar="NAME", help="those to use (default: all)")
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


def add_output(command: argparse.ArgumentParser, picture: str | None) -> None:
    """Add the flags for JSON and saving; and for a plot, if there is a `picture` to describe."""
    command.add_argument("--json", action="store_true", help="print the result as JSON")
    command.add_argument("--save", metavar="FILE", help="save the result, for sparsemarg.load")
    if picture:
        command.add_argument("--plot", metavar="FILE", help=f"draw {picture}: png, svg, pdf")
    else:
        command.set_defaults(plot=None)


def check_output(arguments: argparse.Namespace) -> None:
    """Refuse a file that could not be written, before any work is done."""
    if arguments.plot:
        plots.file_format(arguments.plot)
    for path in filter(None, (arguments.save, arguments.plot)):
        require_writable(path)


def shown(result: Any, arguments: argparse.Namespace) -> Exit:
    """Print a result, write the files that were asked for, and return the exit status."""
    text = json.dumps(result.to_dict(), allow_nan=False) if arguments.json else result.summary()
    print(text, flush=True)
    if arguments.save:
        result.save(arguments.save)
    if arguments.plot:
        plots.save_figure(result.plot(), arguments.plot)
    return Exit.OK if getattr(result, "converged", True) else Exit.NOT_CONVERGED
