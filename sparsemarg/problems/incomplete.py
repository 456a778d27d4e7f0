"""Lower a model with latent variables, or a table with missing answers.

The model is lowered on a *template*: the records with a first level in place of each unknown. It
has the right variables, levels and sampling totals, and its other counts are never read.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError, listing
from ..linalg import Sparse
from ..margins.cells import code_type, decode, tabulate
from ..models.base import Model, Term, Unrestricted, expanded, terms_of
from ..models.latent import Latent
from ..models.loglinear import Loglinear
from ..models.names import Names
from ..tables.crosstab import Crosstab, IncompleteCrosstab
from ..tables.levels import Levels
from .base import Problem, Sampling
from .completions import Completions
from .loglinear import JointProblem, LoglinearProblem, lower_loglinear
from .marginal import MarginalProblem, lower_marginal
from .matching import wider_levels


@dataclass(frozen=True, eq=False)
class IncompleteProblem(Problem):
    """Maximise the likelihood of `records` with unknowns, under the constraints of `marginal`.

    `table` is the template, and its last variables are the `latent` ones.
    """

    latent: Names
    records: Completions
    marginal: MarginalProblem


class MissingProblem(IncompleteProblem):
    """Missing answers under a marginal model, whose unknowns are all the cells."""

    @cached_property
    def margins_of_cells(self) -> Sparse:
        """The matrix `M'`, with a row for every cell of the table."""
        return margins_of_cells(self.marginal)


@dataclass(frozen=True, eq=False)
class LatentProblem(IncompleteProblem):
    """Latent variables or missing answers, under the log-linear design of `joint`."""

    joint: JointProblem


def lower_incomplete(data: Crosstab, model: Model, sampling: Sampling) -> IncompleteProblem | None:
    """Return the problem for latent variables or missing answers, or `None` if there are none.

    Without latent variables, every variable stays in play: any may say something of a missing
    answer. With them, those that the model does not mention are left out.
    """
    declared = [term for term in terms_of(model) if isinstance(term, Latent)]
    if not declared and not isinstance(data, IncompleteCrosstab):
        return None
    hidden = {term.name: term.levels for term in declared}
    for term in declared:
        if term.name in data.names or term.levels != hidden[term.name]:
            raise ModelError(f"The latent variable {term.name} needs a name of its own")
    template = _template(data, data.names, hidden)[0]
    terms, names = expanded(model, template), data.names
    mentioned = [
        name for term in terms for margin in (*term.margins(), *term.shown()) for name in margin
    ]
    template.axes([*mentioned, *sampling.strata])
    if hidden:
        names = tuple(name for name in names if name in {*mentioned, *sampling.strata})
        if (idle := [name for name in hidden if name not in mentioned]) or not names:
            raise ModelError(
                f"Nothing ties the latent variable {(idle or list(hidden))[0]} to the data; add a"
                " model such as loglinear(...) that names it with observed variables"
            )
    wider = wider_levels(template.levels, terms)
    hidden = {name: wider.pop(name, levels) for name, levels in hidden.items()}
    template, records, counts = _template(data.with_levels(wider), names, hidden)
    completions = Completions(template.shape, records, counts)
    if gaps := [s for s in sampling.strata if completions.unknown[:, template.axis[s]].any()]:
        raise ModelError(f"The strata must be known for every record, and {listing(gaps)} is not")

    terms = tuple(term for term in terms if hidden or not _is_saturated(term))
    joint = _design_of(template, terms, sampling, tuple(hidden))
    if isinstance(joint, JointProblem):
        marginal = joint.marginal
    else:
        marginal = lower_marginal(
            template, _or_saturated(() if joint else terms, template), sampling
        )
    every = tuple(range(len(template.names)))
    shared = data, template, model, sampling, every, template.cells, tuple(hidden), completions
    if joint is None:
        return MissingProblem(*shared, marginal)
    return LatentProblem(*shared, marginal, joint.under(marginal))


def _template(
    data: Crosstab, names: Names, hidden: dict[str, Levels]
) -> tuple[Crosstab, Ints, Floats]:
    """Return the template table, the records, and their counts."""
    cells = data.coded().cells.collapse(sorted(data.axes(names))).listed()
    levels = {name: own for name, own in data.levels.items() if name in names} | hidden
    shape = tuple(map(len, levels.values()))
    records = np.empty((cells.n_observed, len(shape)), code_type([size + 1 for size in shape]))
    records[:, : len(names)], records[:, len(names) :] = cells.codes, shape[len(names) :]
    codes = (records * (records < np.array(shape, records.dtype))).astype(code_type(shape))
    table = Crosstab(levels, tabulate(shape, codes, cells.counts), data.dropped, has_counts=False)
    return table, records, cells.counts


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
