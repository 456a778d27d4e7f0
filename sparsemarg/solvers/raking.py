"""Scale a seed to target margins, or find out why it cannot be done."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import TooLargeError
from ..factors.distribution import StoredTable
from ..factors.factor import Factor, ratio
from ..factors.ipf import margin_errors, proportional_fitting
from ..factors.representations import ListedRepresentation, ProductRepresentation
from ..linalg.programs import minimise
from ..margins.cells import Cells, DenseCells, SparseCells
from ..margins.stack import Stack
from .control import Control
from .loglinear.cone import Cone
from .loglinear.newton import newton

_SWEEPS_BEFORE_DOUBT = 60
_NEWTON_CELLS = 4000  # of the targets
_MOST_ENTRIES = 3 * 10**6  # of the linear program


class Unreachable(Exception):
    """No table on the seed's cells has the targets. `margins` numbers those in conflict."""

    def __init__(self, margins: list[int]) -> None:
        self.margins = margins


@dataclass(frozen=True)
class Scaled:
    factors: Floats  # parallel to the seed's counts
    errors: Floats  # relative, in each margin cell


def scale(seed: Cells, stack: Stack, target: Floats, control: Control) -> Scaled:
    """Return the scaling to the `target` margins that minimises `sum(m log(m / seed))`."""
    scaled = _fit(seed, stack, target, control, thorough=False)
    if scaled.errors.max() <= control.tol:
        return scaled
    # It is slow or endless when the targets are out of reach, or are met only by emptying cells.
    counts = seed.counts.copy()
    if seed.n_observed * len(stack.margins) <= _MOST_ENTRIES:
        with suppress(TooLargeError, linalg.Breakdown):
            counts[np.flatnonzero(counts)[_must_be_zero(seed.listed(), stack, target)]] = 0.0
    if control.exhausted:
        return scaled
    return _fit(replace(seed, counts=counts), stack, target, control, thorough=True)


def _fit(seed: Cells, stack: Stack, target: Floats, control: Control, thorough: bool) -> Scaled:
    """Run a few IPF sweeps; and if `thorough`, Newton's method or all the sweeps allowed."""
    every = tuple(range(len(seed.shape)))
    representation: ListedRepresentation | ProductRepresentation
    if isinstance(seed, DenseCells):
        representation = ProductRepresentation(stack, [Factor(every, seed.counts)])
    else:
        representation = ListedRepresentation(seed, stack)
    representation.zero_margins = target == 0

    def report(_: Floats, error: float) -> None:
        control.step_taken(lambda: np.nan, error, 0.0)

    with np.errstate(all="ignore"):  # unreachable targets send the factors to infinity
        left, small = control.max_iter - control.n_iter, stack.size <= _NEWTON_CELLS
        sweeps = left if thorough and not small else min(left, _SWEEPS_BEFORE_DOUBT)
        theta = np.zeros(stack.size)
        outcome = proportional_fitting(representation, target, theta, control.tol, sweeps, report)
        if thorough and small and control.tol < outcome.error < np.inf:
            Z, left = sparse.eye_array(stack.size, format="csr"), control.max_iter - control.n_iter
            with suppress(linalg.Breakdown):
                outcome = newton(
                    representation, Z, target, outcome.theta, control.tol, left, report
                )
        table = representation.table(outcome.theta)
        counts = (
            table.cells.counts if isinstance(table, StoredTable) else table.margin(every).ravel()
        )
        missed = np.nan_to_num(margin_errors(outcome.margins, target), nan=np.inf)
        return Scaled(ratio(counts, seed.counts), missed)


def _must_be_zero(seed: SparseCells, stack: Stack, target: Floats) -> "np.ndarray":
    """Mark the seed's cells that no table with the targets fills, or raise `Unreachable`."""
    rows, identity = stack.incidence(seed.codes), sparse.eye_array(stack.size)
    shares = target / target[stack.span(0)].sum()
    least = minimise(
        np.repeat([0.0, 1.0], [rows.shape[0], 2 * stack.size]),
        A_eq=sparse.hstack([rows.T, identity, -identity]),
        b_eq=shares,
        seconds=60,
    )
    if least.fun > 1e-9:
        # A margin whose prices are all alike adds only the total, which is not in dispute.
        prices = [least.eqlin.marginals[stack.span(i)] for i in range(len(stack.margins))]
        raise Unreachable([i for i, price in enumerate(prices) if np.ptp(price) > 1e-9])
    # Any one table with the targets has the same face as they do.
    zero = Cone(rows, identity.tocsr(), least.x[: rows.shape[0]] > 1e-13).zeros()[0]
    # HiGHS takes a target below its tolerance as met by nothing, yet that target needs its cells.
    starved = (target > 0) & (rows.T @ (1.0 - zero) == 0)
    return zero & (rows @ starved.astype(float) == 0)
