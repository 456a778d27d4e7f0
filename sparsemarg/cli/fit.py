"""Fit a model to a CSV file by exact maximum likelihood."""

import argparse
import json
import sys

from ..fitting import fit
from ..models.text import as_model
from ..solvers.choose import METHODS
from ..tables.delimited import parse_label
from ..tables.files import read_table
from ..tables.levels import Label
from .terminal import Exit, StatusLine

EPILOG = """\
models:
  T1 = T2 = T3               the same distribution
  (A,B) = (C,D) | G          the same joint distribution, within each level of G
  A _||_ B | C               independent given C, in the margin of A, B and C
  assoc(A,B) = assoc(B,C)    the same local log odds ratios
  [A B][B C]                 a log-linear model for the whole table
  [A B][B C] in (A,B,C)      the same for one margin
  symmetry(A,B)              also quasi_symmetry, quasi_independence, linear_by_linear
  Join statements with ';'. Put backticks around a name that has spaces or symbols.
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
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
    add("--json", action="store_true", help="print the result as JSON")


def run(arguments: argparse.Namespace, status: StatusLine) -> Exit:
    model = as_model(arguments.model)
    table = read_table(
        arguments.file,
        _split(arguments.columns) or None,
        count=arguments.count,
        levels=dict(arguments.levels),
        missing=arguments.missing,
        missing_values=arguments.missing_values,
    )
    result = fit(
        table,
        model,
        method=arguments.method,
        sampling=arguments.sampling,
        strata=_split(arguments.strata),
        callback=status.show if sys.stderr.isatty() else None,
        tol=arguments.tol,
        max_iter=arguments.max_iter,
    )
    text = json.dumps(result.to_dict(), allow_nan=False) if arguments.json else result.summary()
    status.clear()
    print(text, flush=True)
    return Exit.OK if result.converged else Exit.NOT_CONVERGED


def _split(names: list[str]) -> list[str]:
    """Names may be given apart, or as one list with commas."""
    return [name.strip() for name in names[0].split(",")] if len(names) == 1 else names


def _levels(text: str) -> tuple[str, list[Label]]:
    name, equals, labels = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=A,B,C, not {text!r}")
    return name.strip(), [parse_label(label) for label in labels.split(",")]
