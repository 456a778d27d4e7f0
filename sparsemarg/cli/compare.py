"""Test nested models against each other, by their likelihood ratio."""

import argparse

from ..api.compare import compare
from ..errors import SparsemargError
from . import fitting, tables
from .terminal import Exit

EPILOG = f"""\
{fitting.SEE_MODELS}example:
  sparsemarg compare panel.csv --model "T1 = T2" --model "T1 = T2 = T3"
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    text = "a model; give two or more, in any order"
    command.add_argument("--model", action="append", required=True, metavar="TEXT", help=text)
    tables.add_output(command, None)
    fitting.add_fitting(command)


def run(arguments: argparse.Namespace) -> Exit:
    if len(arguments.model) < 2:
        raise SparsemargError("compare takes two or more models; give --model for each")
    return tables.shown(compare(*fitting.converged_fits(arguments, arguments.model)), arguments)
