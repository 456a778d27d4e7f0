"""`lasso_path` without a parameterization: choose among the interactions of a wide table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import checked_value
from ..errors import ConvergenceWarning, DataError, ModelError, counted, listing, warn
from ..models.names import Names, as_margin
from ..problems.pseudolikelihood import Candidates
from ..progress import out_of_time
from ..results.interactions import InteractionPath
from ..results.table import Table, crosstab_of
from ..solvers.control import Control
from ..solvers.regression.pseudo_path import PseudoPath, Step
from ..tables.crosstab import Crosstab
from .fit import fit


def interaction_path(
    table: Table,
    order: int,
    weights: Any,
    unpenalised: Any,
    grid_from: Callable[[float], Floats],
    may_stop: bool,
    select: str,
    split: Callable[[Floats], Floats],
    control: Control,
) -> InteractionPath:
    """Follow the lasso among the interactions of up to `order` variables, and choose by `select`.

    `grid_from` gives the penalties from the least that keeps nothing, and `split` the folds of the
    counts. If it `may_stop`, the path ends once the criterion is well past its minimum.
    """
    data = crosstab_of(table)
    candidates = Candidates(data.cells.listed(), order)
    if len(candidates.axes) < 2:
        raise DataError("The lasso needs two or more variables that each take more than one level")
    held = list(split(candidates.counts)) if select == "cv" else []
    if any(own.sum() >= data.total for own in held):
        raise DataError(f"A total of {data.total:g} is too few for cross-validation; select by bic")
    path = PseudoPath(candidates, _weights(data, candidates, weights, unpenalised), held, control)
    grid = grid_from(path.largest)
    steps = path.follow(grid, select if may_stop else None)

    failed = [i for i, s in enumerate(steps) if not (s.residual <= control.tol and s.is_scored)]
    is_cut = out_of_time() and (len(steps) < len(grid) or len(steps) - 1 in failed)
    if is_cut and len(steps) > 1 and len(steps) - 1 in failed:
        steps.pop()  # half solved, so its criteria mean nothing
    criteria = {key: np.array([s.criteria[key] for s in steps]) for key in steps[0].criteria}
    best, failure = int(np.nanargmin(criteria[select])), None
    if is_cut:
        failure = f"it reached time_limit with {len(steps)} of {len(grid)} penalties on the path"
    elif failed:
        failure = (
            f"it reached max_iter or stopped making progress at {len(failed)} of {len(steps)}"
            f" penalties, the largest being {grid[failed[0]]:.4g}"
        )
    notes = _notes(data, candidates, steps, best, len(grid), select, failure)
    if failure:
        warn(notes[0], ConvergenceWarning)

    def named(effect: int) -> Names:
        return tuple(data.names[candidates.axes[v]] for v in candidates.variables(effect))

    mains = len(candidates.axes)
    entered = list(dict.fromkeys(e for step in steps for e in step.estimates if e >= mains))
    column, strengths = {e: j for j, e in enumerate(entered)}, np.zeros((len(steps), len(entered)))
    for row, step in zip(strengths, steps):
        for effect in step.estimates.keys() & column:
            row[column[effect]] = np.linalg.norm(step.estimates[effect])
    return InteractionPath(
        penalties=grid[: len(steps)],
        effects=list(map(named, entered)),
        strengths=strengths,
        pseudo_loglik=np.array([step.loglik for step in steps]),
        n_parameters=np.array([step.n_parameters for step in steps]),
        aic=criteria["aic"],
        bic=criteria["bic"],
        ebic=criteria["ebic"],
        cv=criteria.get("cv"),
        residuals=np.array([step.residual for step in steps]),
        converged=failure is None,
        criterion=select,
        best=best,
        n_candidates=len(candidates.sizes) - mains,
        _shape=dict(zip(data.names, data.shape)),
        _terms={named(e): _term(data, candidates, e, x) for e, x in steps[best].estimates.items()},
        _notes=tuple(notes),
        _fit=partial(fit, table),
    )


def _weights(data: Crosstab, candidates: Candidates, given: Any, unpenalised: Any) -> Floats:
    """Return each candidate's weight: its order times the root of its size, times any `given`."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError("Without a parameterization, weights must be a dict by effect")
    is_list = isinstance(unpenalised, Iterable) and not isinstance(unpenalised, str)
    free = unpenalised if is_list else [] if unpenalised is None else [unpenalised]
    weights = candidates.orders * np.sqrt(candidates.sizes) * (candidates.orders > 1)
    variable = {axis: v for v, axis in enumerate(candidates.axes)}
    for effect, weight in [*(given or {}).items(), *((effect, 0.0) for effect in free)]:
        is_joined = isinstance(effect, str) and effect not in data.axis
        names = as_margin(effect.split(":") if is_joined else effect)
        axes, factor = sorted(data.axes(names)), checked_value(weight, 1, "weights")[0]
        if factor < 0:
            raise ModelError(f"weights cannot be negative, as {factor:g} is")
        if not all(axis in variable for axis in axes):
            continue
        if len(axes) > candidates.order:
            raise ModelError(f"{':'.join(names)} is not a candidate; pass order={len(axes)}")
        weights[candidates.number(tuple(variable[axis] for axis in axes))] *= factor
    if not weights.any():
        raise ModelError("No interaction is penalised; name fewer as unpenalised")
    return weights


def _term(data: Crosstab, candidates: Candidates, effect: int, beta: Floats) -> Floats:
    """Return an effect's parameters as an array over the levels of its variables."""
    variables = candidates.variables(effect)
    term = beta.reshape(candidates.widths[list(variables)])
    for v in variables:
        contrasts = np.zeros((candidates.widths[v], data.shape[candidates.axes[v]]))
        contrasts[:, candidates.seen[v]] = candidates.contrasts[v]
        term = np.tensordot(term, contrasts, (0, 0))
    return term


def _notes(
    data: Crosstab,
    candidates: Candidates,
    steps: Sequence[Step],
    best: int,
    asked: int,
    select: str,
    failure: str | None,
) -> list[str]:
    """Return what a reader should know of this path, with any failure first."""
    notes = [f"The lasso has not converged: {failure}."] if failure else []
    if not failure and len(steps) < asked:
        notes.append(
            f"The path ends at penalty {len(steps)} of {asked}, as {select.upper()} had passed its"
            " minimum. A list of penalties is followed to its end."
        )
    if 0 < best == len(steps) - 1:
        notes.append("The last penalty was chosen, so a smaller one may be better.")
    if constant := sorted(set(range(len(data.names))) - set(candidates.axes)):
        names = listing([data.names[axis] for axis in constant])
        notes.append(f"Only one level is observed, so there is no interaction, for {names}.")
    if data.dropped:
        notes.append(f"The table leaves out {counted(data.dropped, 'row')} with a blank.")
    return notes
