"""Fill in the blanks of a file several times over, from a fitted model."""

import argparse
import io
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ..api.impute import impute
from ..arguments import whole_number
from ..errors import DataError
from ..io.columns import Column, read_column
from ..io.counting import Options
from ..io.fields import parse_label
from ..io.files import WholeFile, read_whole
from ..models.text import as_model
from ..progress import watched
from . import fitting, reading, rows, tables
from .terminal import Exit, NotConvergedError, add_stopping, with_convergence

EPILOG = f"""\
The rows are written once for each copy, with its number in a new first column.
Only the blanks of the model's variables are filled in.
{fitting.SEE_MODELS}example:
  sparsemarg impute blanks.csv --model "markov(T1,T2,T3)" --imputations 5 --output filled.csv
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    tables.add_file(command, "those that the model names")
    add("--model", required=True, metavar="TEXT", help="the model, such as 'latent_class(3)'")
    add("--imputations", type=int, default=5, metavar="N", help="the copies (default: 5)")
    add("--name", default="imputation", help="of the new column (default: imputation)")
    reading.add_labels(command, with_count=False)
    fitting.add_starts(command)
    rows.add_output(command, "the fit")
    reading.add_format(command)
    add_stopping(command)
    command.set_defaults(
        missing="ignorable", grid=None, method="auto", sampling="multinomial", strata=[]
    )


def run(arguments: argparse.Namespace) -> Exit:
    rows.check_output(arguments)
    model, n = as_model(arguments.model), whole_number("--imputations", arguments.imputations, 1)
    arguments.columns = arguments.columns or sorted(fitting.columns_of([model]) or ())
    arguments.file, again = _twice(arguments.file)
    table = fitting.table_for(arguments, [model])
    absent = [*arguments.missing_values, *map(parse_label, arguments.missing_values)]
    options = Options.checked(None, table.levels, "ignorable", absent, None)
    file = read_whole(again, reading.format_of(arguments), [], options)
    if arguments.name in file.header:
        raise DataError(f"There is already a column {arguments.name!r}; choose another --name")
    records = {}
    for name, values in file.columns.items():
        column = read_column(name, values)
        labels = [None if x in options.absent else x for x in column.labels]
        records[name] = Column(labels, column.index)
    with watched("Imputing", arguments.time_limit):
        fit = fitting.converged_fit(table, model, arguments)
        copies, converged = with_convergence(lambda: impute(fit, records, n, seed=arguments.seed))
    if not converged:
        raise NotConvergedError("No rows are written; allow more time, or use a simpler model")
    filled = _filled(file, records, copies, arguments.name)
    return rows.written(fit, filled, file.delimiter, arguments)


def _twice(path: str) -> tuple[Any, Any]:
    """Return two sources for a file, which may be a pipe that can be read only once."""
    if path != "-" and not Path(path).is_fifo():
        return path, path
    content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    return io.BytesIO(content), io.BytesIO(content)


def _filled(
    file: WholeFile, records: dict[str, Column], copies: Sequence[Any], name: str
) -> Iterator[Sequence[object]]:
    """Yield the header and then each copy's rows, in which only the blanks have changed."""
    yield [name, *file.header]
    blanks = {
        variable: [i for i, code in enumerate(x.index.tolist()) if x.labels[code] is None]
        for variable, x in records.items()
    }
    for number, copy in enumerate(copies, 1):
        lines = [[number, *row] for row in file.rows]
        for variable in copy.columns:
            place, drawn = 1 + file.header.index(variable), copy[variable].tolist()
            for i in blanks[variable]:
                x = drawn[i]
                lines[i][place] = str(x).replace(".", file.decimal) if isinstance(x, float) else x
        yield from lines
