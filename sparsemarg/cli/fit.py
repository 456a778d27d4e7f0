"""Fit a model to a file of data by exact maximum likelihood."""

import argparse

from ..models.text import as_model
from . import diagnostics, fitting, tables
from .terminal import Exit

EPILOG = f"""\
{fitting.MODELS}
examples:
  sparsemarg fit panel.csv --model "T1 = T2 = T3"
  sparsemarg fit panel.csv --model "T1 = T2 = T3" --test wald --output margins.csv
  sparsemarg fit panel.csv --model "[T1 T2][T3]" --columns T1 T2 T3 --misfits
  sparsemarg fit survey.csv --model "vote _||_ sex" --weights weight --clusters town
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--model", required=True, metavar="TEXT", help="the model, such as 'T1 = T2 = T3'")
    tables.add_output(command, "the margins, residuals and convergence")
    diagnostics.add_diagnostics(command)
    fitting.add_fitting(command)


def run(arguments: argparse.Namespace) -> Exit:
    diagnostics.are_asked(arguments)
    table = fitting.table_for(arguments, [model := as_model(arguments.model)])
    return diagnostics.shown(fitting.fitted(table, model, arguments), arguments)
