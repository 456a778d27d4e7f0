"""Regress a repeated categorical response on covariates, by estimating equations."""

import argparse
from itertools import product

from ..api.gee import ASSOCIATIONS, SCALES, gee
from ..api.rank import rank
from ..progress import watched
from . import reading, survey, tables
from .records import records_of
from .terminal import Exit, NotConvergedError, add_stopping

EPILOG = """\
Given several formulas or associations, it fits each with each and ranks the fits.

examples:
  sparsemarg gee visits.csv --response pain --formula "drug + C(week)" \\
      --cluster patient --time week --association uniform
  sparsemarg gee visits.csv --response pain --formula drug --formula "drug + week" \\
      --cluster patient
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", help=f"{reading.FORMATS}, with a row for each subject and occasion; - for stdin")
    add("--response", required=True, metavar="NAME", help="the categorical response")
    add("--formula", action="append", metavar="TEXT", help="the covariates, such as 'age + sex'")
    add("--cluster", required=True, metavar="COLUMN", help="the subjects")
    add("--time", metavar="COLUMN", help="the occasions (default: the order of a subject's rows)")
    add("--scale", choices=SCALES, default="ordinal", help="of the response (default: ordinal)")
    add(
        "--association",
        nargs="+",
        action="extend",
        choices=ASSOCIATIONS,
        metavar="KIND",
        help=f"the working odds ratios: {', '.join(ASSOCIATIONS)} (default: independence)",
    )
    add("--by", choices=["qic", "qicu", "cic"], default="qic", help="what ranks several fits")
    reading.add_labels(command, with_count=False)
    tables.add_output(command, None)
    survey.add_design(command)
    reading.add_format(command)
    add_stopping(command)


def run(arguments: argparse.Namespace) -> Exit:
    formulas, response = arguments.formula or ["1"], arguments.response
    data, options = records_of(arguments, [response], [arguments.cluster, arguments.time], formulas)
    options |= {key: getattr(arguments, key) for key in ("cluster", "time", "scale")}
    every = list(product(formulas, arguments.association or ["independence"]))
    with watched("Solving the estimating equations", arguments.time_limit):
        fits = [gee(data, response, text, association=kind, **options) for text, kind in every]
    if len(fits) == 1:
        return tables.shown(fits[0], arguments)
    for fit, (text, kind) in zip(fits, every):
        if not fit.converged:
            raise NotConvergedError(
                f"The fit of {text!r} with the association {kind!r} has not converged, so there is"
                " no ranking; leave it out"
            )
    return tables.shown(rank(*fits, by=arguments.by), arguments)
