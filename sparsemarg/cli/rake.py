"""Rake the rows of a CSV file to target margins, and add a column of their new weights."""

import argparse
import csv
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from ..errors import DataError
from ..raking import rake
from ..results.export import plain_data
from ..tables.columns import choose
from ..tables.delimited import open_rows, parse_label
from ..tables.files import parse_count, read_table
from ..tables.table import Table
from .terminal import Exit, StatusLine

EPILOG = """\
A target is a CSV file with a column for each of its variables, and its counts in the last column:
  sex,people
  female,5100
  male,4900
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help="a CSV file with a header, and a row for each record or cell")
    add("--targets", nargs="+", action="extend", required=True, metavar="FILE", help="see below")
    add("--weights", "--count", metavar="COLUMN", help="the design weights, or the seed's counts")
    add("--name", default="raked", help="of the new column (default: raked)")
    add("--output", metavar="FILE", help="where the rows go (default: standard output)")
    add("--json", action="store_true", help="print the weights and the error as JSON, not the rows")


def run(arguments: argparse.Namespace, status: StatusLine) -> Exit:
    targets = [_read_target(path) for path in arguments.targets]
    wanted = list(dict.fromkeys(name for target in targets for name in target.names))
    with open_rows(arguments.file) as file:
        header = file.header
        names = choose(header, wanted, arguments.weights)
        if arguments.name in header:
            raise DataError(f"There is already a column {arguments.name!r}; choose another --name")
        rows, design = [], []
        where = header.index(arguments.weights) if arguments.weights else None
        for row in file:
            rows.append(row[: len(header)])
            design.append(1.0 if where is None else parse_count(row[where], file.line))
    records = {}
    for name in names:
        fields = [row[header.index(name)] for row in rows]
        records[name] = list(map({text: parse_label(text) for text in set(fields)}.get, fields))

    result = rake(records, targets, weights=design, tol=arguments.tol, max_iter=arguments.max_iter)
    assert result.weights is not None
    weights = result.weights.tolist()
    if arguments.json:
        facts = {key: getattr(result, key) for key in ("converged", "error", "n_iter")}
        print(json.dumps(plain_data({**facts, "weights": weights})), flush=True)
    if result.converged and (arguments.output or not arguments.json):
        with _opened(arguments.output) as out:
            writer = csv.writer(out, delimiter=file.delimiter, lineterminator="\n")
            writer.writerow([*header, arguments.name])
            writer.writerows([*row, weight] for row, weight in zip(rows, weights))
    return Exit.OK if result.converged else Exit.NOT_CONVERGED


def _read_target(path: str) -> Table:
    with open_rows(path) as file:
        count = file.header[-1] if file.header else None
    return read_table(path, count=count, missing="error")


@contextmanager
def _opened(path: str | None) -> Iterator[TextIO]:
    """A file takes the place of an older one only once it is whole."""
    if path is None:
        yield sys.stdout
        return
    target = Path(path).resolve()
    in_place = target.exists() and not target.is_file()  # a device or a pipe
    draft = target if in_place else target.with_name(f".{target.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding="utf-8", newline="") as out:
            yield out
        if not in_place:
            draft.replace(target)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}") from None
    finally:
        if not in_place:
            draft.unlink(missing_ok=True)
