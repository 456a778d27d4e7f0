"""Test a model's inequalities, against equalities and against the saturated model."""

import argparse

from ..api.chi_bar_square import chi_bar_square
from ..errors import ModelError
from ..models.base import terms_of
from ..models.text import as_model
from ..progress import watched
from . import fitting, tables
from .terminal import Exit, with_convergence

EPILOG = f"""\
{fitting.SEE_MODELS}example:
  sparsemarg chi-bar-square panel.csv --model "mean(T1) <= mean(T2) <= mean(T3)"
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--model", required=True, metavar="TEXT", help="a model with inequalities")
    text = "the normal vectors that give the mixture's weights (default: 10000)"
    add("--draws", type=int, default=10_000, metavar="N", help=text)
    tables.add_output(command, None)
    fitting.add_fitting(command, with_design=False)


def run(arguments: argparse.Namespace) -> Exit:
    model = as_model(arguments.model)
    if not any(term.is_inequality for term in terms_of(model)):
        raise ModelError(f"'{model}' has no inequality; test it with `sparsemarg fit`")
    table = fitting.table_for(arguments, [model])
    with watched("Testing", arguments.time_limit):
        fit = fitting.converged_fit(table, model, arguments)
        result, is_whole = with_convergence(
            lambda: chi_bar_square(fit, arguments.draws, seed=arguments.seed)
        )
    return tables.shown(result, arguments, is_whole)
