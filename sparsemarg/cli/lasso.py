"""Choose among the interactions of a table, by the lasso."""

import argparse

from ..api.lasso_path import lasso_path
from ..api.parameterization import Parameterization
from ..errors import ModelError
from . import reading, tables
from .terminal import Exit, add_stopping

EPILOG = """\
With --margins it chooses among marginal log-linear parameters, and lists every cell.
An effect or a margin is a variable, or several joined by colons.

examples:
  sparsemarg lasso panel.csv --select ebic --plot path.png
  sparsemarg lasso panel.csv --columns T1 T2 T3 --margins T1:T2 T2:T3 --penalties 10
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    tables.add_table(command)
    add("--order", type=int, metavar="N", help="the most variables in an interaction (default: 2)")
    add("--penalties", type=int, default=50, metavar="N", help="how many to try (default: 50)")
    add("--unpenalised", nargs="*", metavar="EFFECT", help="(default: the main effects)")
    add("--select", choices=["bic", "ebic", "aic", "cv"], default="bic", help="the criterion")
    add("--folds", type=int, default=5, metavar="N", help="for cross-validation (default: 5)")
    add("--seed", type=int, default=0, help="for those")
    tables.add_output(command, "the path")
    add = command.add_argument_group("for marginal log-linear parameters").add_argument
    add("--margins", nargs="*", metavar="MARGIN", help="in order; the whole table comes last")
    add("--logits", nargs="+", metavar="KIND", help="one kind, or NAME=KIND ... (default: local)")
    add("--adaptive", action="store_true", help="weigh the penalties by the saturated fit")
    add("--groups", action="store_true", help="keep or drop each effect as a whole")
    reading.add_format(command)
    add_stopping(command, max_iter=200)


def run(arguments: argparse.Namespace) -> Exit:
    if arguments.margins is None and (arguments.logits or arguments.adaptive):
        raise ModelError("--logits and --adaptive are for marginal parameters; give --margins too")
    logits = reading.logits_of(arguments.logits or ["local"])
    table, margins = tables.table_of(arguments, None, None), arguments.margins
    keys = "order penalties unpenalised adaptive groups select folds seed tol max_iter time_limit"
    result = lasso_path(
        table,
        None if margins is None else Parameterization(table, margins or [table.names], logits),
        **{key: getattr(arguments, key) for key in keys.split()},
    )
    return tables.shown(result, arguments)
