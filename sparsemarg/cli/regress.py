"""Regress the marginal log-linear parameters of some responses on covariates."""

import argparse
import json
from collections.abc import Sequence
from functools import partial

from ..api.regress import regress
from ..errors import ModelError, collected
from ..io.counting import Options
from ..io.fields import parse_label
from ..io.files import read_columns
from ..models.covariates import variables_of
from ..models.formula import Formula, right_hand_side
from . import reading, survey
from .terminal import Exit

EPILOG = """\
An effect or a margin is a response, or several joined by colons. For example:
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
    add("--json", action="store_true", help="print the result as JSON")
    survey.add_design(command)
    reading.add_format(command)


def run(arguments: argparse.Namespace) -> Exit:
    responses, kinds = reading.split(arguments.responses), [x.split("=") for x in arguments.logits]
    if any(len(kind) != 2 for kind in kinds) and len(kinds) > 1:
        raise ModelError("--logits takes one kind, or NAME=KIND for each response")
    form = reading.format_of(arguments)
    absent = list(map(parse_label, arguments.missing_values))
    design = survey.design_of(arguments)
    options = Options.checked(arguments.count, dict(arguments.levels), "drop", absent, design)
    result = regress(
        read_columns(arguments.file, form, responses, options, partial(_roles, arguments)),
        responses,
        {None: arguments.formula, **dict(arguments.effect)},
        margins=arguments.margins,
        logits=dict(kinds) if len(kinds[0]) == 2 else arguments.logits[0],
        zero=arguments.zero,
        count=arguments.count,
        parallel=arguments.parallel is not None and (arguments.parallel or True),
        cluster=arguments.cluster,
        levels=dict(arguments.levels),
        missing_values=absent,
        design=design,
        time_limit=arguments.time_limit,
        tol=arguments.tol,
        max_iter=arguments.max_iter,
    )
    text = json.dumps(result.to_dict(), allow_nan=False) if arguments.json else result.summary()
    print(text, flush=True)
    return Exit.OK if result.converged else Exit.NOT_CONVERGED


def _roles(arguments: argparse.Namespace, present: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the columns that the command takes as factors, and all those in its formulas."""
    texts = [arguments.formula, *dict(arguments.effect).values()]
    with collected():  # `regress` parses the formulas again, and warns then
        formulas = [Formula.parsed(right_hand_side(text), present) for text in texts]
    factors = [*reading.split(arguments.responses), *filter(None, [arguments.cluster])]
    return [*factors, *(x for one in formulas for x in one.factors)], variables_of(formulas)
