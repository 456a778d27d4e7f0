"""Estimate coefficients such as kappa, of a table or under a model."""

import argparse

from ..api.estimate import estimate
from ..errors import SparsemargError
from ..models.coefficients.base import functional_of
from ..models.text import as_model, parse_coefficients
from ..solutions.base import ERRORS
from . import fitting, tables
from .terminal import Exit

EPILOG = f"""\
coefficients:
  mean(A), variance(A), entropy(A), probability(A)
  kappa(A,B), gamma(A,B), kendall_tau(A,B), goodman_kruskal_tau(A,B)
  correlation(A,B), covariance(A,B), log_odds_ratios(A,B)
  cronbach_alpha(A,B,C), mokken_h(A,B,C)
  mean(A | G)                within each level of G
  kappa(A,B; linear)         with an option
  mean(B) - mean(A)          any sum of multiples
  Join coefficients with ';'. {fitting.SEE_MODELS}\
examples:
  sparsemarg estimate panel.csv --coefficients "kappa(T1,T2); mean(T3) - mean(T1)"
  sparsemarg estimate panel.csv --coefficients "mean(T1)" --model "T1 = T2 = T3"
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    text = "what to estimate, such as 'kappa(A,B)'"
    add("--coefficients", nargs="+", action="extend", required=True, metavar="TEXT", help=text)
    add("--model", metavar="TEXT", help="the model to estimate them under (default: none)")
    add("--errors", choices=ERRORS, default="expected", help="the information that gives them")
    add("--intervals", choices=["normal", "profile"], default="normal", help="their kind")
    tables.add_output(command, None)
    fitting.add_fitting(command)


def run(arguments: argparse.Namespace) -> Exit:
    coefficients = [one for text in arguments.coefficients for one in parse_coefficients(text)]
    models = [] if arguments.model is None else [as_model(arguments.model)]
    named = [x for one in coefficients for names in functional_of(one).margins() for x in names]
    table = fitting.table_for(arguments, models, named)
    has_options = (arguments.sampling, arguments.method) != ("multinomial", "auto")
    if not models and (fitting.sampling_of(arguments)[1] or has_options):
        raise SparsemargError(
            "--sampling, --method and --strata are for a fit; give --model, or for the strata of"
            " a survey, --design-strata"
        )
    fit = fitting.fitted(table, models[0], arguments) if models else None
    options = {"errors": arguments.errors, "intervals": arguments.intervals}
    result = estimate(table if fit is None else fit, *coefficients, **options)
    return tables.shown(result, arguments, fit is None or fit.converged)
