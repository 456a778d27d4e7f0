"""Test a model against tables drawn from its fit."""

import argparse
from functools import partial

from ..api.bootstrap import bootstrap
from ..arguments import whole_number
from ..models.text import as_model
from ..progress import watched
from . import fitting, tables
from .terminal import Exit, with_convergence

EPILOG = f"""\
{fitting.SEE_MODELS}examples:
  sparsemarg bootstrap panel.csv --model "T1 = T2" --draws 199
  sparsemarg bootstrap panel.csv --model "T1 = T2 = T3" --against "T1 = T2" --draws 99
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--model", required=True, metavar="TEXT", help="the model to test")
    add("--against", metavar="TEXT", help="a larger model (default: the saturated one)")
    # `--replicates` are a survey's weights.
    add("--draws", type=int, default=999, metavar="N", help="the tables to draw (default: 999)")
    add("--jobs", type=int, metavar="N", help="the workers; -1 for one on each core")
    tables.add_output(command, None)
    fitting.add_fitting(command)


def run(arguments: argparse.Namespace) -> Exit:
    draws = whole_number("--draws", arguments.draws, 1)
    models = [as_model(x) for x in (arguments.model, arguments.against) if x is not None]
    table = fitting.table_for(arguments, models)
    with watched("Resampling", arguments.time_limit):
        fit, *larger = (fitting.converged_fit(table, model, arguments) for model in models)
        test = partial(bootstrap, fit, draws, seed=arguments.seed, n_jobs=arguments.jobs)
        result, is_whole = with_convergence(partial(test, against=larger[0]) if larger else test)
    return tables.shown(result, arguments, is_whole)
