"""Fit a model to a file of data by exact maximum likelihood."""

import argparse
from dataclasses import replace

from ..api.fit import fit
from ..models.base import Model, terms_of
from ..models.latent import ClassRegression, Latent
from ..models.text import as_model
from ..solvers.choose import METHODS
from . import reading, survey, tables
from .terminal import Exit

EPILOG = """\
models:
  T1 = T2 = T3               the same distribution
  (A,B) = (C,D) | G          the same joint distribution, within each level of G
  A _||_ B | C               independent given C, in the margin of A, B and C
  assoc(A,B) = assoc(B,C)    the same local log odds ratios
  [A B][B C]                 a log-linear model for the whole table
  [A B][B C] in (A,B,C)      the same for one margin
  symmetry(A,B)              also quasi_symmetry, quasi_independence, linear_by_linear
  mean(A) = mean(B)          also kappa, gamma, correlation, cronbach_alpha, ...; with >= and <=
  stochastic_order(A,B)      also positive_dependence
  aitchison_silvey(A,B,C)    independence of items in baskets that are never empty
  latent(X, 2)               a latent variable with 2 classes, which the other statements may name
  dag(A -> B, A -> C)        also path_model, and bidirected(A <-> B, B <-> C)
  admg(A -> B, B <-> C)      a mixed graph; also chain_graph(A -> B, B - C; type II)
  Join statements with ';'. Put backticks around a name that has spaces or symbols.
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--model", required=True, metavar="TEXT", help="the model, such as 'T1 = T2 = T3'")
    tables.add_table(command)
    add(
        "--sampling",
        choices=["multinomial", "poisson", "product-multinomial"],
        default="multinomial",
        metavar="SCHEME",
        help="multinomial (default), poisson or product-multinomial",
    )
    add(
        "--strata",
        nargs="+",
        default=[],
        metavar="NAME",
        help="variables with fixed totals; with a survey design, its strata",
    )
    add("--method", choices=METHODS, default="auto", help="the solver")
    add("--starts", type=int, metavar="N", help="starting points (default: 1, or 20 if latent)")
    add("--seed", type=int, default=0, help="for those")
    tables.add_output(command, "the margins, residuals and convergence")
    survey.add_design(command, strata="--design-strata")
    reading.add_format(command)


def run(arguments: argparse.Namespace) -> Exit:
    model, strata = as_model(arguments.model), reading.split(arguments.strata)
    tables.check_output(arguments)
    if (design := survey.design_of(arguments)) and strata and not design.strata:
        design, strata = replace(design, strata=strata), []
    table = tables.table_of(arguments, design, _named(model, strata))
    result = fit(
        table,
        model,
        method=arguments.method,
        sampling=arguments.sampling,
        strata=strata,
        time_limit=arguments.time_limit,
        starts=arguments.starts,
        seed=arguments.seed,
        tol=arguments.tol,
        max_iter=arguments.max_iter,
    )
    return tables.shown(result, arguments)


def _named(model: Model, strata: list[str]) -> set[str] | None:
    """Return the columns that a model and its strata name, or `None` if a term takes them all."""
    named, latent = set(strata), set()
    for term in terms_of(model):
        if isinstance(term, Latent):
            latent.add(term.name)
        elif isinstance(term, ClassRegression):  # its formula is read against the columns
            return None
        elif margins := [*term.margins(), *term.shown()]:
            named.update(*margins)
        else:
            return None
    return named - latent
