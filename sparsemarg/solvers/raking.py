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
from ..factors.ipf import LoglinearIterate, OnStep, margin_errors, proportional_fitting
from ..factors.representations import ListedRepresentation, ProductRepresentation
from ..linalg.programs import minimise
from ..margins.cells import Cells, DenseCells, SparseCells
from ..margins.stack import Stack
from ..progress import out_of_time, seconds_left
from .control import Control
from .loglinear.cone import Cone
from .loglinear.newton import newton

_SWEEPS_BEFORE_DOUBT = 60
_NEWTON_TRIAL, _SWEEPS_TRIAL = 25, 400  # further steps, before the linear program is asked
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
    with np.errstate(all="ignore"):  # unreachable targets send the factors to infinity
        fit = _Scaling(seed, stack, target, control)
        fit.sweep(_SWEEPS_BEFORE_DOUBT)
        if fit.at.error <= control.tol or out_of_time():
            return fit.scaled()
        # It is slow or endless if the targets are out of reach, or are met only by emptying cells.
        first, is_checked = fit.scaled(), seed.n_observed * len(stack.margins) <= _MOST_ENTRIES
        if not is_checked:
            fit.finish(control.max_iter)
            return fit.scaled()
        trial = _NEWTON_TRIAL if fit.is_small else _SWEEPS_TRIAL
        fit.finish(min(trial, (control.max_iter - control.n_iter) // 2))
        if fit.at.error <= control.tol and fit.has_settled():
            return fit.scaled()
        best = min(first, fit.scaled(), key=lambda scaled: scaled.errors.max())
        counts = seed.counts.copy()
        with suppress(TooLargeError, linalg.Breakdown):
            if not out_of_time():
                counts[np.flatnonzero(counts)[_must_be_zero(seed.listed(), stack, target)]] = 0.0
        if control.exhausted:
            return best
        fit = _Scaling(replace(seed, counts=counts), stack, target, control)
        fit.sweep(_SWEEPS_BEFORE_DOUBT if fit.is_small else control.max_iter)
        fit.finish(control.max_iter)
        return min(fit.scaled(), best, key=lambda scaled: max(scaled.errors.max(), control.tol))


class _Scaling:
    """A seed on its way to the targets. `at` is where it has got to."""

    def __init__(self, seed: Cells, stack: Stack, target: Floats, control: Control) -> None:
        self._seed, self._target, self._control = seed, target, control
        self._every, self.is_small = tuple(range(len(seed.shape))), stack.size <= _NEWTON_CELLS
        self._representation: ListedRepresentation | ProductRepresentation
        if isinstance(seed, DenseCells):
            self._representation = ProductRepresentation(stack, [Factor(self._every, seed.counts)])
        else:
            self._representation = ListedRepresentation(seed, stack)
        self._representation.zero_margins = target == 0
        self._earlier = np.zeros(stack.size)  # the last `theta` that was well short of `tol`
        self.at = LoglinearIterate("ipf", self._earlier, self._earlier, np.inf)

    def sweep(self, most: int) -> None:
        """Make up to `most` sweeps of IPF."""
        self.at = proportional_fitting(self._representation, *self._arguments(most))

    def finish(self, most: int) -> None:
        """Take up to `most` steps: Newton's if the targets are few, and otherwise sweeps."""
        if not self._control.tol < self.at.error < np.inf or self._control.exhausted:
            return
        if not self.is_small:
            self.sweep(most)
            return
        Z = sparse.eye_array(len(self._target), format="csr")
        with suppress(linalg.Breakdown):
            self.at = newton(self._representation, Z, *self._arguments(most))

    def has_settled(self) -> bool:
        """Return whether no cell is on its way to zero. Such a cell falls as the error does."""
        return bool((self._counts(self.at.theta) >= 0.5 * self._counts(self._earlier)).all())

    def scaled(self) -> Scaled:
        missed = np.nan_to_num(margin_errors(self.at.margins, self._target), nan=np.inf)
        return Scaled(ratio(self._counts(self.at.theta), self._seed.counts), missed)

    def _arguments(self, most: int) -> tuple[Floats, Floats, float, int, OnStep]:
        control = self._control

        def report(theta: Floats, error: float) -> None:
            control.step_taken(lambda: np.nan, error, 0.0)
            if error > 30 * control.tol:
                self._earlier = theta

        steps = min(most, control.max_iter - control.n_iter)
        return self._target, self.at.theta, control.tol, steps, report

    def _counts(self, theta: Floats) -> Floats:
        table = self._representation.table(theta)
        if isinstance(table, StoredTable):
            return table.cells.counts
        return table.margin(self._every).ravel()


def _must_be_zero(seed: SparseCells, stack: Stack, target: Floats) -> "np.ndarray":
    """Mark the seed's cells that no table with the targets fills, or raise `Unreachable`."""
    rows, identity = stack.incidence(seed.codes), sparse.eye_array(stack.size)
    shares = target / target[stack.span(0)].sum()
    least = minimise(
        np.repeat([0.0, 1.0], [rows.shape[0], 2 * stack.size]),
        A_eq=sparse.hstack([rows.T, identity, -identity]),
        b_eq=shares,
        seconds=min(60, seconds_left()),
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
