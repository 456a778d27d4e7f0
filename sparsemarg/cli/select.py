"""Search the decomposable log-linear models for one that suits a file of data."""

import argparse

from ..api.select_model import select_model
from . import reading, survey, tables
from .terminal import Exit, add_stopping

EPILOG = """\
example:
  sparsemarg select panel.csv --max-clique 3 --forbid T1 T3 --plot graph.png
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    tables.add_table(command)
    add("--criterion", choices=["bic", "aic", "test"], default="bic", help="what an edge must pass")
    add("--alpha", type=float, default=0.05, help="the level of the tests, over all pairs")
    add("--direction", choices=["both", "forward", "backward"], default="both", help="of the steps")
    for flag, what in (("--require", "must"), ("--forbid", "must not")):
        text = f"two variables that {what} be joined; repeat for each pair"
        add(flag, nargs=2, action="append", default=[], metavar="NAME", help=text)
    add("--max-clique", type=int, metavar="N", help="the most variables in a clique")
    tables.add_output(command, "the graph")
    survey.add_design(command)
    reading.add_format(command)
    add_stopping(command, max_iter=None)


def run(arguments: argparse.Namespace) -> Exit:
    result = select_model(
        tables.table_of(arguments, survey.design_of(arguments), None),
        criterion=arguments.criterion,
        direction=arguments.direction,
        required=arguments.require,
        forbidden=arguments.forbid,
        max_clique=arguments.max_clique,
        alpha=arguments.alpha,
        time_limit=arguments.time_limit,
    )
    return tables.shown(result, arguments)
