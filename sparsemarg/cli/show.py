"""Print a result that was saved."""

import argparse
import json

from ..errors import SparsemargError
from ..report.description import attributes, plain_data
from ..results.fit import Fit
from ..saving import load
from . import diagnostics, tables
from .terminal import Exit

EPILOG = """\
example:
  sparsemarg fit panel.csv --model "T1 = T2 = T3" --save panel.fit
  sparsemarg show panel.fit --test score --output changes.csv --margin T1 T3
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", help="a file from --save, or from .save() in Python")
    tables.add_output(command, "the result")
    diagnostics.add_diagnostics(command)


def run(arguments: argparse.Namespace) -> Exit:
    are_asked, result = diagnostics.are_asked(arguments), load(arguments.file)
    if isinstance(result, Fit):
        return diagnostics.shown(result, arguments)
    if are_asked:
        raise SparsemargError(
            f"{arguments.file} holds a {type(result).__name__}, and --test, --misfits and --output"
            " are for a fit; leave them out"
        )
    if hasattr(result, "summary"):
        return tables.shown(result, arguments)
    facts = plain_data(attributes(result, "names levels shape n_cells total"))  # of a table
    print(json.dumps(facts) if arguments.json else result, flush=True)
    tables.write_files(result, arguments)
    return Exit.OK
