"""Regress the marginal log-linear parameters of some responses on covariates."""

import argparse

from ..api.regress import regress
from . import reading, survey, tables
from .records import records_of
from .terminal import Exit, add_stopping

EPILOG = """\
An effect or a margin is a response, or several joined by colons.

example:
  sparsemarg regress miners.csv --responses breathless wheeze --formula "age + C(pit)" \\
      --effect breathless:wheeze "1"
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=f"{reading.FORMATS}, with a row for each subject; - for stdin")
    add("--responses", nargs="+", required=True, metavar="NAME", help="the categorical responses")
    add("--formula", default="1", metavar="TEXT", help="the covariates, such as 'age + sex'")
    add(
        "--effect",
        nargs=2,
        action="append",
        default=[],
        metavar=("EFFECT", "TEXT"),
        help="another formula for one effect; repeat for each",
    )
    add("--margins", nargs="+", metavar="MARGIN", help="in order (default: every subset)")
    add("--logits", nargs="+", default=["local"], metavar="KIND", help="one kind, or NAME=KIND ...")
    add("--zero", nargs="+", default=[], metavar="EFFECT", help="effects that are zero")
    add("--parallel", nargs="*", metavar="EFFECT", help="effects with shared slopes (default: all)")
    add("--cluster", metavar="COLUMN", help="the clusters, for sandwich standard errors")
    reading.add_labels(command)
    tables.add_output(command, None)
    survey.add_design(command)
    reading.add_format(command)
    add_stopping(command)


def run(arguments: argparse.Namespace) -> Exit:
    responses, logits = reading.split(arguments.responses), reading.logits_of(arguments.logits)
    formulas = {None: arguments.formula, **dict(arguments.effect)}
    data, options = records_of(arguments, responses, [arguments.cluster], list(formulas.values()))
    result = regress(
        data,
        responses,
        formulas,
        margins=arguments.margins,
        logits=logits,
        zero=arguments.zero,
        count=arguments.count,
        parallel=arguments.parallel is not None and (arguments.parallel or True),
        cluster=arguments.cluster,
        **options,
    )
    return tables.shown(result, arguments)
