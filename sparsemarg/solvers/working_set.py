"""Empty cells for a junction tree that is too wide: a list that grows until no cell has `z < 0`."""

from dataclasses import replace

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..models.constraints import Constraints
from ..models.problem import Problem
from ..tables.cells import decode, tabulate
from .certificate import ROUNDING, certify
from .control import Control
from .empty import listed
from .lagrangian import Run, maximise
from .search import Search
from .start import Start

_COVER = 4  # random cells in each margin cell, so that the first list can meet the constraints


def maximise_over_working_set(
    problem: Problem,
    constraints: Constraints,
    search: Search,
    control: Control,
    start: Start | None,
) -> Run:
    stack = problem.stack
    codes = _covering_cells(problem, search)
    while True:
        run = maximise(problem, constraints, listed(codes, stack), None, control, start)
        w = run.at.multipliers()
        if control.exhausted or not np.isfinite(w).all():
            break
        # A run that failed for want of cells has multipliers that point to them just the same.
        w += ROUNDING * np.abs(w)
        lowest = codes[np.argsort(search.z(w, codes))[: stack.size]]
        found = search.local_minima(w, np.concatenate([lowest, search.random_cells()]))
        if search.z(w, found).min() >= -control.tol:
            found = search.least(w, most=stack.size)[1]
        found = np.concatenate([found, _neighbours(found[np.argsort(search.z(w, found))], problem)])
        z = search.z(w, found)
        wanted = np.argsort(z)[: min(np.count_nonzero(z < -control.tol), 10 * stack.size + 2000)]
        grown = tabulate(stack.shape, np.concatenate([codes, found[wanted]])).codes
        if len(grown) == len(codes):
            break
        codes = grown
    with np.errstate(all="ignore"):
        concave = run.verdict.certificate.local_maximum
        return replace(run, verdict=certify(run.at, search, concave, control.tol))


def _covering_cells(problem: Problem, search: Search) -> Ints:
    stack = problem.stack
    codes = search.random_cells(_COVER * stack.size).reshape(_COVER, stack.size, -1)
    for axes, first, size in zip(stack.margins, stack.starts, stack.sizes):
        codes[:, first : first + size, list(axes)] = decode(stack.shape_of(axes), np.arange(size))
    return tabulate(stack.shape, codes.reshape(-1, len(stack.shape))).codes


def _neighbours(codes: Ints, problem: Problem) -> Ints:
    """The cells one change away from the first of `codes`: as many of those as is cheap."""
    shape = problem.stack.shape
    centres = codes[: max(200_000 // sum(shape), 1)]
    around = np.repeat(centres[:, None], sum(shape), axis=1)
    axes = np.repeat(np.arange(len(shape)), shape)
    around[:, np.arange(sum(shape)), axes] = np.concatenate([np.arange(size) for size in shape])
    return tabulate(shape, around.reshape(-1, len(shape))).codes
