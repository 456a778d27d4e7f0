"""Lower a model with latent variables, or a table with missing answers.

The model is lowered on a *template*: the records with a first level in place of each unknown. It
has the right variables, levels and sampling totals, and its other counts are never read.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import DataError, ModelError, listing
from ..factors.evidence import Evidence
from ..linalg import Sparse
from ..margins.cells import SparseCells, code_type, decode, tabulate
from ..models.base import Model, Term, Unrestricted, expanded, terms_of
from ..models.latent import ClassRegression, Latent
from ..models.loglinear import Loglinear
from ..models.names import Names
from ..models.network import NetworkTerm
from ..tables.crosstab import Crosstab, IncompleteCrosstab
from ..tables.levels import Levels
from .base import Problem, Sampling
from .loglinear import JointProblem, LoglinearProblem, lower_loglinear
from .marginal import MarginalProblem, lower_marginal
from .matching import wider_levels
from .network import ClassCovariates, Network, nodes_of
from .records import Records

MOST_LISTED = 10**5  # cells; past this, blanks do not get the saturated likelihood unasked


@dataclass(frozen=True, eq=False)
class IncompleteProblem(Problem):
    """A model for `records` with unknowns.

    `table` is the template, and its last variables are the `latent` ones.
    """

    latent: Names
    records: Records


@dataclass(frozen=True, eq=False)
class MissingProblem(IncompleteProblem):
    """Missing answers under the constraints of `marginal`. The unknowns are all the cells."""

    marginal: MarginalProblem

    @cached_property
    def margins_of_cells(self) -> Sparse:
        """The matrix `M'`, with a row for every cell of the table."""
        return margins_of_cells(self.marginal)


class WorkingProblem(MissingProblem):
    """Missing answers under a marginal model, with the margins estimated by a working model."""


@dataclass(frozen=True, eq=False)
class LatentProblem(IncompleteProblem):
    """Latent variables or missing answers, under the log-linear design of `joint`."""

    joint: JointProblem


@dataclass(frozen=True, eq=False)
class NetworkProblem(IncompleteProblem):
    """Any latent variables or missing answers, under a product of conditional distributions."""

    network: Network

    def evidence(self, rows: Ints | slice = slice(None), counts: Floats | None = None) -> Evidence:
        """Return the E step of the records, or of some of them with other counts."""
        codes, network = self.records.codes[rows], self.network
        if network.covariates:
            codes = np.column_stack([codes, network.covariates.of_records[rows].astype(np.uint32)])
        counts = self.records.counts[rows] if counts is None else counts
        return Evidence(network.shape, network.scopes, codes, counts)


def lower_incomplete(
    data: Crosstab, model: Model, sampling: Sampling, kinds: Collection[type[Problem]]
) -> IncompleteProblem | None:
    """Return the problem for latent variables, missing answers or a chain; or `None` if none.

    Without latent variables, every variable stays in play: any may say something of a missing
    answer. Those that the model does not mention are left out of a latent model, a Markov chain,
    and a network on a table that is too large to list.
    """
    hidden = _hidden(model, data)
    stated = [term for term in terms_of(model) if not isinstance(term, Latent)]
    may_factorise = len(stated) == 1 and NetworkProblem in kinds
    for term in stated:
        is_joined = not may_factorise or bool(sampling.strata)
        if isinstance(term, NetworkTerm) and term.stands_alone and is_joined:
            raise ModelError(f"'{term}' is fitted alone, with method='auto' and no strata")
    is_chain = may_factorise and isinstance(stated[0], NetworkTerm)
    if not (hidden or is_chain or isinstance(data, IncompleteCrosstab)):
        return None
    blank = _blank(data.levels | hidden)
    terms, names = expanded(model, blank), data.names
    margins = (margin for term in terms for margin in (*term.margins(), *term.shown()))
    mentioned = dict.fromkeys([*(name for margin in margins for name in margin), *sampling.strata])
    blank.axes(mentioned)
    nodes = nodes_of(stated[0], blank, sampling.strata) if may_factorise else None
    is_large = data.n_cells > MOST_LISTED
    is_design = isinstance(terms[0] if len(terms) == 1 else None, Loglinear) and may_factorise
    if hidden or is_chain or (is_large and (nodes or is_design)):
        names = tuple(name for name in names if name in mentioned)
    if (idle := [name for name in hidden if name not in mentioned]) or not names:
        raise ModelError(
            f"Nothing ties the latent variable {(idle or list(hidden))[0]} to the data; add a"
            " model such as loglinear(...) that names it with observed variables"
        )
    is_free = not (hidden or is_chain) and all(map(_is_saturated, terms))
    if len(mentioned) < len(names) + len(hidden) or is_free:
        nodes = None
    wider = wider_levels(blank.levels, [*terms, *stated[:is_chain]])
    hidden = {name: wider.pop(name, levels) for name, levels in hidden.items()}
    levels, records = _records(data.with_levels(wider), names, hidden)
    formula = stated[0].parsed(blank) if isinstance(stated[0], ClassRegression) else None
    if formula:
        records = _with_covariates(records, _blank(levels), list(formula.columns.values()))
    template = _template(levels, records, data.dropped, is_sorted=not nodes)
    if gaps := [s for s in sampling.strata if records.unknown[:, template.axis[s]].any()]:
        raise ModelError(f"The strata must be known for every record, and {listing(gaps)} is not")
    every = tuple(range(len(template.names)))
    shared = data, template, model, sampling, every, template.cells, tuple(hidden), records
    if nodes:
        covariates = ClassCovariates.of(formula, template, records) if formula else None
        return NetworkProblem(*shared, Network(nodes, template, bool(sampling.strata), covariates))

    terms = tuple(term for term in terms if hidden or not _is_saturated(term))
    joint = _design_of(template, terms, sampling, tuple(hidden))
    if isinstance(joint, JointProblem):
        return LatentProblem(*shared, joint)
    marginal = lower_marginal(template, _or_saturated(() if joint else terms, template), sampling)
    if joint is not None:
        return LatentProblem(*shared, joint.under(marginal))
    is_working = WorkingProblem in kinds and (is_large or MissingProblem not in kinds)
    return (WorkingProblem if is_working else MissingProblem)(*shared, marginal)


def records_of(data: Crosstab) -> Records:
    """Return the distinct records of a table, with any blanks."""
    return _records(data, data.names, {})[1]


def _hidden(model: Model, data: Crosstab) -> dict[str, Levels]:
    """Return the levels of each latent variable that the model declares."""
    hidden: dict[str, Levels] = {}
    for term in terms_of(model):
        declared = term.hidden if isinstance(term, NetworkTerm) else {}
        for name, own in (
            {term.name: term.levels} if isinstance(term, Latent) else declared
        ).items():
            if name in data.axis or hidden.setdefault(name, own) != own:
                raise ModelError(f"The latent variable {name} needs a name of its own")
    return hidden


def _blank(levels: dict[str, Levels]) -> Crosstab:
    """Return a table that has these levels, and no counts to speak of."""
    shape = tuple(map(len, levels.values()))
    cell = SparseCells(shape, np.zeros((1, len(shape)), code_type(shape)), np.ones(1))
    return Crosstab(levels, cell, has_counts=False)


def _records(
    data: Crosstab, names: Names, hidden: dict[str, Levels]
) -> tuple[dict[str, Levels], Records]:
    """Return the levels of `names` and then of the latent variables, and the records of them."""
    cells = data.coded().cells.collapse(sorted(data.axes(names))).listed()
    levels = {name: data.levels[name] for name in names} | hidden
    shape = tuple(map(len, levels.values()))
    codes = np.empty((cells.n_observed, len(shape)), code_type([size + 1 for size in shape]))
    codes[:, : len(names)], codes[:, len(names) :] = cells.codes, shape[len(names) :]
    return levels, Records(shape, codes, cells.counts)


def _with_covariates(records: Records, table: Crosstab, names: Sequence[str]) -> Records:
    """Return the records in which no covariate is blank, on which a fit can be conditional."""
    is_kept = ~records.unknown[:, table.axes(names)].any(axis=1)
    if not is_kept.any():
        raise DataError(f"No record has all of {listing(names)}; use fewer covariates")
    return Records(records.shape, records.codes[is_kept], records.counts[is_kept])


def _template(
    levels: dict[str, Levels], records: Records, dropped: int, is_sorted: bool
) -> Crosstab:
    """Return the template. Unless it `is_sorted`, a cell may be listed twice."""
    codes = (records.codes * ~records.unknown).astype(code_type(records.shape), copy=False)
    cells = (tabulate if is_sorted else SparseCells)(records.shape, codes, records.counts)
    return Crosstab(levels, cells, dropped, has_counts=False)


def _design_of(
    table: Crosstab, terms: Sequence[Term], sampling: Sampling, latent: Names
) -> LoglinearProblem | None:
    """Return the log-linear problem over every variable, or `None` if there is none.

    A latent model that has no design of its own takes the saturated one.
    """
    joint = (
        lower_loglinear(table, Model(*terms), sampling, insist=False, check=False)
        if terms
        else None
    )
    if joint is not None and len(joint.axes) == len(table.names):
        return joint
    if not latent:
        return None
    if any(term.is_inequality for term in terms):
        raise ModelError("A model with latent variables takes no inequalities")
    mentioned = {
        name
        for term in terms
        if not isinstance(term, Loglinear)
        for m in term.margins()
        for name in m
    }
    for term in terms:
        scope = term.scope if isinstance(term, Loglinear) else None
        outside = [name for name in table.names if name not in (scope or table.names)]
        if (
            outside
            and set(latent) <= set(scope or ())
            and set(outside) <= {*mentioned, *sampling.strata}
        ):
            raise ModelError(
                f"'{term}' does not say how {listing(outside)} goes with the latent variables,"
                f" and the"
                " data cannot tell; write one loglinear(...) that has them all"
            )
    saturated = Loglinear((table.names,), table.names)
    return lower_loglinear(table, Model(saturated, *terms), sampling, insist=True, check=False)


def _is_saturated(term: Term) -> bool:
    if not isinstance(term, Loglinear) or term.pieces:
        return False
    return any(set(term.scope or ()) <= set(names) for names in term.generators)


def _or_saturated(terms: Sequence[Term], table: Crosstab) -> Model:
    return Model(*terms) if terms else Model(Unrestricted(table.names[:1]))


def margins_of_cells(problem: MarginalProblem) -> Sparse:
    """Return the matrix `M'`, with a row for every cell of the whole table."""
    shape = problem.table.shape
    codes = decode(shape, np.arange(prod(shape))).take(np.array(problem.axes), axis=1)
    return problem.stack.incidence(codes)
