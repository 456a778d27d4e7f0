"""Lower a model with latent variables, or a table with missing answers.

The model is lowered on a *skeleton*: the records with a first level in place of each unknown. It
has the right variables, levels and sampling totals, and its other counts are never read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError, listing
from ..tables.cells import code_type, tabulate
from ..tables.completions import Completions
from ..tables.incomplete import IncompleteTable, coded
from ..tables.levels import Levels
from ..tables.records import Tabulated
from ..tables.table import Table
from .base import Model, Names, Term, Unrestricted, spelt_out
from .joint import JointProblem, lower_joint
from .latent import Latent
from .loglinear import Loglinear
from .matching import wider_levels
from .problem import Problem, Sampling, lower
from .relational import Relational


@dataclass(frozen=True, eq=False)
class IncompleteProblem:
    """With a log-linear design, `joint` has it; and `marginal` always has the constraints."""

    data: Table
    model: Model
    sampling: Sampling
    skeleton: Table
    latent: Names
    records: Completions
    marginal: Problem
    joint: JointProblem | None


def lower_incomplete(data: Table, model: Model, sampling: Sampling) -> IncompleteProblem | None:
    """`None` if everything was observed.

    Without latent variables, every variable stays in play: any may say something of a missing
    answer. With them, those that the model does not mention are left out.
    """
    declared = [term for term in model._terms if isinstance(term, Latent)]
    if not declared and not isinstance(data, IncompleteTable):
        return None
    if sampling.scheme == "poisson" and any(isinstance(t, Relational) for t in model._terms):
        raise ModelError(
            "A relational model for intensities needs complete records, and no latent variable"
        )
    hidden = {term.name: term.levels for term in declared}
    for term in declared:
        if term.name in data.names or term.levels != hidden[term.name]:
            raise ModelError(f"The latent variable {term.name} needs a name of its own")
    skeleton = _skeleton(data, data.names, hidden)[0]
    terms, names = spelt_out(model, skeleton), data.names
    mentioned = [
        name for term in terms for margin in (*term.margins(), *term.shown()) for name in margin
    ]
    skeleton._axes([*mentioned, *sampling.strata])
    if hidden:
        names = tuple(name for name in names if name in {*mentioned, *sampling.strata})
        if (idle := [name for name in hidden if name not in mentioned]) or not names:
            raise ModelError(
                f"Nothing ties the latent variable {(idle or list(hidden))[0]} to the data; add a"
                " model such as loglinear(...) that names it with observed variables"
            )
    wider = wider_levels(skeleton.levels, terms)
    hidden = {name: wider.pop(name, levels) for name, levels in hidden.items()}
    skeleton, records, counts = _skeleton(data._with_levels(wider), names, hidden)
    completions = Completions(skeleton.shape, records, counts)
    if gaps := [s for s in sampling.strata if completions.unknown[:, skeleton._axis[s]].any()]:
        raise ModelError(f"The strata must be known for every record, and {listing(gaps)} is not")

    terms = tuple(term for term in terms if hidden or not _is_saturated(term))
    joint = _designed(skeleton, terms, sampling, tuple(hidden))
    marginal = joint.marginal if joint else lower(skeleton, _or_free(terms, skeleton), sampling)
    marginal = marginal or lower(skeleton, _or_free((), skeleton), sampling)
    joint = joint and replace(joint, marginal=marginal)
    return IncompleteProblem(
        data, model, sampling, skeleton, tuple(hidden), completions, marginal, joint
    )


def _skeleton(data: Table, names: Names, hidden: dict[str, Levels]) -> tuple[Table, Ints, Floats]:
    """The skeleton, and the records with their counts."""
    cells = coded(data)._cells.collapse(sorted(data._axes(names))).listed()
    levels = {name: own for name, own in data.levels.items() if name in names} | hidden
    shape = tuple(map(len, levels.values()))
    records = np.empty((cells.n_observed, len(shape)), code_type([size + 1 for size in shape]))
    records[:, : len(names)], records[:, len(names) :] = cells.codes, shape[len(names) :]
    codes = (records * (records < np.array(shape, records.dtype))).astype(code_type(shape))
    table = Table._of(Tabulated(levels, tabulate(shape, codes, cells.counts), data._dropped))
    table._has_counts = False
    return table, records, cells.counts


def _designed(
    table: Table, terms: Sequence[Term], sampling: Sampling, latent: Names
) -> JointProblem | None:
    """A latent model that has no design of its own takes the saturated one."""
    joint = (
        lower_joint(table, Model(*terms), sampling, insist=False, check=False) if terms else None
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
    return lower_joint(table, Model(saturated, *terms), sampling, insist=True, check=False)


def _is_saturated(term: Term) -> bool:
    if not isinstance(term, Loglinear) or term.pieces:
        return False
    return any(set(term.scope or ()) <= set(names) for names in term.generators)


def _or_free(terms: Sequence[Term], table: Table) -> Model:
    return Model(*terms) if terms else Model(Unrestricted(table.names[:1]))
