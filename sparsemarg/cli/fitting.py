"""What the commands that fit a model to a table share: their flags, the table, and the fits."""

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import replace

from ..api.fit import fit
from ..models.base import Model, terms_of
from ..models.latent import ClassRegression, Latent
from ..models.text import as_model
from ..progress import watched
from ..results.fit import Fit
from ..results.table import Table
from ..solvers.choose import METHODS
from ..tables.survey.design import Design
from . import reading, survey, tables
from .terminal import NotConvergedError, add_stopping

MODELS = """\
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
SEE_MODELS = "`sparsemarg fit --help` shows how to write a model.\n\n"


def add_fitting(command: argparse.ArgumentParser, with_design: bool = True) -> None:
    """Add the flags for reading a table and for fitting models to it."""
    tables.add_table(command)
    add = command.add_argument_group("for fitting").add_argument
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
        help="variables with fixed totals" + "; with a survey design, its strata" * with_design,
    )
    add("--method", choices=METHODS, default="auto", help="the solver")
    add_starts(command)
    if with_design:
        survey.add_design(command, strata="--design-strata")
    reading.add_format(command)
    add_stopping(command)


def add_starts(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--starts", type=int, metavar="N", help="starting points (default: 1, or 20 if latent)")
    add("--seed", type=int, default=0, help="for those, and for any other random numbers")


def sampling_of(arguments: argparse.Namespace) -> tuple[Design | None, list[str]]:
    """Return any design, and the variables with fixed totals. A design may take `--strata`."""
    strata = reading.split(arguments.strata)
    design = survey.design_of(arguments) if "weights" in arguments else None
    if design and strata and not design.strata:
        return replace(design, strata=strata), []
    return design, strata


def table_for(
    arguments: argparse.Namespace, models: Sequence[Model], others: Iterable[str] = ()
) -> Table:
    """Read one table for all the `models`, and for any `others` that the question names."""
    design, strata = sampling_of(arguments)
    return tables.table_of(arguments, design, columns_of(models, [*strata, *others]))


def fitted(table: Table, model: Model, arguments: argparse.Namespace) -> Fit:
    """Fit a model to the table that `table_for` read."""
    keys = "method", "sampling", "time_limit", "starts", "seed", "tol", "max_iter"
    options = {key: getattr(arguments, key) for key in keys}
    return fit(table, model, strata=sampling_of(arguments)[1], **options)


def converged_fit(table: Table, model: Model, arguments: argparse.Namespace) -> Fit:
    """Return `fitted`, or raise `NotConvergedError`."""
    if not (result := fitted(table, model, arguments)).converged:
        raise NotConvergedError(
            f"There is no result, since the fit of '{model}' has not converged; allow more with"
            " --max-iter or --time-limit, or look at it with `sparsemarg fit`"
        )
    return result


def converged_fits(arguments: argparse.Namespace, texts: Sequence[str]) -> list[Fit]:
    """Fit several models to the same rows, within one time limit."""
    table = table_for(arguments, models := list(map(as_model, texts)))
    with watched("Fitting", arguments.time_limit):
        return [converged_fit(table, model, arguments) for model in models]


def columns_of(models: Sequence[Model], others: Iterable[str] = ()) -> set[str] | None:
    """Return `others` and the columns that the models name, or `None` if a term takes them all."""
    named, latent = set(others), set()
    for term in (term for model in models for term in terms_of(model)):
        if isinstance(term, Latent):
            latent.add(term.name)
        elif isinstance(term, ClassRegression):  # its formula is read against the columns
            return None
        elif margins := [*term.margins(), *term.shown()]:
            named.update(*margins)
        else:
            return None
    return named - latent
