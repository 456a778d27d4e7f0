"""Rake the rows of a file to target margins, and add a column of their new weights."""

import argparse
from itertools import chain
from typing import Any

from ..api.rake import rake
from ..errors import DataError
from ..io.counting import Options
from ..io.fields import parse_label
from ..io.files import Format, open_rows, read_whole
from ..io.records import finished
from ..io.rows import count_file
from ..results.table import Table, as_table
from ..solvers.calibration import DISTANCES
from . import reading, rows
from .terminal import Exit, add_stopping

EPILOG = """\
A target is a CSV file with a column for each of its variables, and its counts in the last column:
  sex,people
  female,5100
  male,4900

example:
  sparsemarg rake survey.csv --targets sex.csv --weights weight --output raked.csv
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=f"{reading.FORMATS}, with a row for each record or cell; - for stdin")
    add("--targets", nargs="+", action="extend", default=[], metavar="FILE", help="see below")
    add("--weights", "--count", metavar="COLUMN", help="the design weights, or the seed's counts")
    add(
        "--total",
        nargs=2,
        action="append",
        default=[],
        metavar=("COLUMN", "NUMBER"),
        help="the target for the sum of a numeric column; repeat for each",
    )
    add("--distance", choices=DISTANCES, default="raking", help="how the weights are to change")
    ends: dict[str, Any] = {"nargs": 2, "type": float, "metavar": ("LEAST", "MOST")}
    add("--bounds", **ends, help="for the ratio of a new weight to the old")
    add("--trim", **ends, help="for a new weight")
    add(
        "--missing",
        choices=["error", "ignorable"],
        default="error",
        help="blanks in a target's columns; ignorable gives the others its shares",
    )
    add("--name", default="raked", help="of the new column (default: raked)")
    rows.add_output(command, "the weights and their error")
    reading.add_format(command)
    add_stopping(command)


def run(arguments: argparse.Namespace) -> Exit:
    if not (arguments.targets or arguments.total):
        raise DataError("There is nothing to rake to; give --targets or --total")
    rows.check_output(arguments)
    form = reading.format_of(arguments)
    shared = Format(encoding=form.encoding, decimal=form.decimal)
    targets = [_read_target(path, shared) for path in arguments.targets]
    totals = [{name: _number(text, form)} for name, text in arguments.total]
    levels = {name: own for target in targets for name, own in target.levels.items()}
    numeric = [name for name, _ in arguments.total]
    file = read_whole(arguments.file, form, numeric, Options(arguments.weights, levels))
    if arguments.name in file.header:
        raise DataError(f"There is already a column {arguments.name!r}; choose another --name")

    keys = "distance", "bounds", "trim", "missing", "tol", "max_iter", "time_limit"
    options = {key: getattr(arguments, key) for key in keys}
    every: list[Any] = [*targets, *totals]
    result = rake(file.columns, every, weights=file.counts, **options)
    assert result.weights is not None
    weights = result.weights.tolist()
    raked = ([*row, str(x).replace(".", file.decimal)] for row, x in zip(file.rows, weights))
    header = [*file.header, arguments.name]
    return rows.written(result, chain([header], raked), file.delimiter, arguments)


def _number(text: str, form: Format) -> float:
    if not isinstance(number := parse_label(text, decimal_comma=form.decimal == ","), int | float):
        raise DataError(f"--total takes a column and a number, not {text!r}")
    return number


def _read_target(path: str, form: Format) -> Table:
    with open_rows(path, form) as file:
        options = Options(count=file.header[-1])
        return as_table(finished(count_file(file, None, options), options, point_out=False))
