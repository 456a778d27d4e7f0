"""The variables of the Lagrangian method, and how far they are from the optimality conditions.

With `mu = M m + P nu`, where `P nu` are the margins of the mass on empty cells, the conditions are

    h(mu) = 0            the constraints
    E nu = 0             the links between cliques
    w = J' lam           and a multiplier for each link
    m z = n              on observed cells, with z = 1 + M'w
    nu s = eps           with s = cost + (P, E)'w, and the barrier eps falling to zero.

An inequality is `h(mu) = t`. Its slack `t` is one more `nu`, of no cost, whose `s` is its price.
Vectors over the margins, such as `mu` and `w`, carry the links and then the slacks behind them.

For log constraints `J' lam` is `kappa / mu` with `kappa = C' lam`. Their part of `w` is a variable
of its own, `omega`, tied by `mu omega = kappa`. Like `nu s = eps`, that product stays well behaved
when a margin cell tends to zero, and the quotient does not. The part of `w` that is due to other
smooth constraints is `psi`.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats

from ...linalg import Sparse, left_times, right_times, selection, stack_rows
from ...memory import require
from ...models.constraints import Constraints, Rows
from ...problems.echelon import isolate
from ...problems.empty import EmptyCells
from ...problems.marginal import MarginalProblem
from ..start import Start

_COUNT_FLOOR = 0.01  # of the mean count, at the start; it falls with the barrier
_TINY = 1e-7  # of the largest margin cell


@dataclass(frozen=True)
class Direction:
    """A step in each variable. Those of `m` and `z` follow from `dw`."""

    dlam: Floats
    dw: Floats
    domega: Floats
    dkappa: Floats
    dpsi: Floats
    dmu: Floats
    dnu: Floats
    ds: Floats

    def plus(self, length: float, other: "Direction") -> "Direction":
        return Direction(
            *(a + length * b for a, b in zip(vars(self).values(), vars(other).values()))
        )


class Iterate:
    """A point inside the bounds: at first the data, with `mass` spread uniformly on top."""

    def __init__(
        self,
        problem: MarginalProblem,
        constraints: Constraints,
        empty: EmptyCells,
        mass: float,
        start: Start | None = None,
    ) -> None:
        self.problem = problem
        self.constraints = self._given = constraints
        self._isolated = np.zeros(len(constraints.logged), bool)
        self._size = problem.stack.size
        self._rows: Sparse | None = None
        bounded = constraints.bounded
        self.n_slacks = len(bounded)
        self.slacks = slice(self._size + empty.n_links, self._size + empty.n_links + len(bounded))
        self._by_slack: Sparse | None = None  # what each slack adds to the constraints
        if self.n_slacks:
            self._by_slack = selection(bounded, -np.ones(len(bounded)), len(constraints)).T.tocsr()
        links = np.arange(self._size, self.slacks.start)
        self._links = selection(links, np.ones(len(links)), self.slacks.stop)
        self._list(empty)

        self.n = problem.cells.counts
        way_out = "leave variables out of the model, or merge levels"
        require(3 * self.n.nbytes, f"Fitting {len(self.n):,} stored cells", way_out)
        self.m, self.z, self.work = (np.empty_like(self.n) for _ in range(3))
        # A count near zero would act as a barrier that is already down, and block every step.
        self.floor = self._first_floor = (
            _COUNT_FLOOR * problem.table.total / problem.cells.n_observed
        )
        cellwise.each(cellwise.begin, (self.n, self.m, self.z), self.floor)

        self.eps = self.first_eps = mass / max(len(self.cost), 1)
        self.s = empty.cost.copy()
        self.nu = self.eps / self.s
        if start is not None:
            np.copyto(self.m, np.maximum(start.observed, self.floor), where=self.n > 0)
            self.nu += start.on(empty)
        self.w = np.zeros(self.slacks.stop)
        self.omega, self.kappa = np.zeros((2, len(constraints.logged)))
        self.psi = np.zeros(self._size if constraints.smooth else 0)
        self.lam = np.zeros(len(constraints) + empty.n_links)
        if self.n_slacks:
            self._begin_slacks()
        self._measure()
        self.first_h = self.h

    def place(self, m: Floats, nu: Floats, lam: Floats, eps: float) -> None:
        """Move to a point that another method has found. There are no links, and no slacks."""
        given = self._given
        self.m, self.nu, self.lam, self.eps, self.floor = m, nu, lam, eps, 0.0
        mu = self.margins(m) + self.of_empty(nu)
        self.w, self.s = lam @ given.jacobian(mu), eps / nu
        self.kappa = lam[given.log_rows] @ given.contrasts
        self.omega = self.kappa / given.log_arguments(mu)
        if given.smooth:
            self.psi = lam[given.log_rows.stop :] @ given.smooth.jacobian(mu)
        self.problem.operator.broadcast(self.w, self.z)
        self.z += 1.0
        self.z[self.n == 0] = 1.0
        self._measure()

    def margins(self, values: Floats) -> Floats:
        """Return the margins `M values`, with zeros for the links and the slacks."""
        out = np.zeros(len(self.w))
        out[: self._size] = self.problem.operator.margins(values)
        return out

    def residuals(self, mu: Floats) -> Floats:
        """Return the residuals of the constraints and then of the links, at the margins `mu`."""
        h = self.constraints.value(mu[: self._size])
        if self._by_slack is not None:
            h += self._by_slack @ mu[self.slacks]
        return np.concatenate([h, mu[self._size : self.slacks.start]])

    def rows(self, further: Sparse | None) -> Sparse:
        """Return the Jacobian of `residuals`, and then any `further` rows."""
        if self._rows is None or not self.constraints.is_linear:
            parts = self.constraints.jacobians(self.mu[: self._size])
            if self._by_slack is not None:
                parts = [_side_by_side(stack_rows(parts, self.slacks.start), self._by_slack)]
            parts += [self._links] if further is None else [self._links, further]
            self._rows = stack_rows(parts, len(self.w))
        return self._rows

    def of_empty(self, nu: Floats) -> Floats:
        """Return the margins `P nu` of the empty cells, followed by the links and the slacks."""
        return left_times(nu, self.effects)

    def deviance(self) -> float:
        return sum(cellwise.each(cellwise.deviance, (self.n, self.m))) + 2 * self.mass

    def multipliers(self) -> Floats:
        """Return `J' lam`, which `w` tends to."""
        w = self.w.copy()
        self.constraints.add_to_margins(self.r_omega, w)
        w[: len(self.psi)] += self.r_psi
        return w

    def longest_steps(self, step: Direction, dnu: Floats) -> tuple[float, float]:
        """Return the primal and dual lengths to a bound. Leave `dz` in `work` for `advance`."""
        self.problem.operator.broadcast(step.dw[: self._size], self.work)
        falls = cellwise.each(
            cellwise.fastest_falls, (self.n, self.m, self.z, self.work), self.floor
        )
        primal, dual = map(max, zip(*falls, (fall(self.nu, dnu), fall(self.s, step.ds))))
        return 1 / primal, 1 / dual

    def advance(self, step: Direction, primal: float, dual: float, nu: Floats) -> None:
        arrays = self.n, self.m, self.z, self.work
        cellwise.each(cellwise.advance, arrays, self.floor, primal, dual)
        self.nu = nu
        self.s = self.s + dual * step.ds
        self.lam = self.lam + dual * step.dlam  # not read for log rows
        self.w = self.w + dual * step.dw
        self.omega = self.omega + dual * step.domega
        self.psi = self.psi + dual * step.dpsi
        # Unless slacks share its multipliers, no step depends on it, and it takes the best value.
        self.kappa = self.kappa + (dual if self.n_slacks else 1.0) * step.dkappa
        self.floor *= 1 - 0.9 * min(primal, dual)
        self.floor = min(self.floor, self._first_floor * self.eps / self.first_eps)
        self._measure()

    def relist(self, empty: EmptyCells, keep: NDArray[np.bool_], distance: Floats) -> None:
        """Switch to `empty`: the cells to `keep`, then new ones with `|z|` equal to `distance`."""
        n = len(keep)
        s = np.maximum(distance, self.eps / self.nu[:n].mean())
        self._list(empty)
        self.nu = np.concatenate([self.nu[:n][keep], self.eps / s, self.nu[n:]])
        self.s = np.concatenate([self.s[:n][keep], s, self.s[n:]])
        self._measure()

    def _list(self, empty: EmptyCells) -> None:
        self.empty, self.effects, self.cost = empty, empty.effects, empty.cost
        if self.n_slacks:
            slacks = np.arange(self.slacks.start, self.slacks.stop)
            own = selection(slacks, np.ones(len(slacks)), self.slacks.stop)
            self.effects = stack_rows([empty.effects, own], self.slacks.stop)
            self.cost = np.concatenate([empty.cost, np.zeros(len(slacks))])

    def _begin_slacks(self) -> None:
        given = self._given
        mu = (self.margins(self.m)[: self.slacks.start] + self.nu @ self.empty.effects)[
            : self._size
        ]
        self.slack_units = given.scales(mu, self.problem.slack)[given.bounded]
        t = np.maximum(np.abs(given.value(mu)[given.bounded]), 0.2 * self.slack_units)
        self.nu, self.s = np.concatenate([self.nu, t]), np.concatenate([self.s, self.eps / t])

    def _measure(self) -> None:
        given, slack = self._given, self.problem.slack
        self.observed_part = self.margins(self.m)
        self.mu = self.observed_part + self.of_empty(self.nu)
        self.mass = float((self.cost * self.nu).sum())
        self.gap = float((self.nu * self.s).sum())
        self.r_s = self.cost + right_times(self.effects, self.w) - self.s
        self.logged = given.log_arguments(self.mu)
        self.r_omega, self.r_psi = self.kappa / self.logged - self.omega, self.psi
        if given.smooth:
            lam = self.lam[given.log_rows.stop : len(given)]
            self.r_psi = lam @ given.smooth.jacobian(self.mu[: self._size]) - self.psi
        if len(self.logged):
            self._isolate_tiny_cells()

        self.h = self.residuals(self.mu)
        self.scales = np.full(len(self.h), self.mass + slack)
        self.scales[: len(self.constraints)] = self.constraints.scales(self.mu[: self._size], slack)
        self.violation = float(np.abs(self.h / self.scales).max())

        self.stationarity, _, rough = optimality(self.problem, self.m, self.z)
        self.rough_deviance = rough + 2 * self.mass
        for residual, mu in ((self.r_omega, self.logged), (self.r_psi, self.mu[: len(self.psi)])):
            if len(mu):
                off = np.abs(residual) * mu / (mu + slack)
                self.stationarity = max(self.stationarity, float(off.max()))

    def _isolate_tiny_cells(self) -> None:
        given, tiny = self._given, self.logged < _TINY * self.logged.max()
        if not (tiny & ~self._isolated).any():
            return
        self._isolated, cells = tiny, given.logged[tiny][np.argsort(self.logged[tiny])]
        if self._by_slack is None:
            self.constraints = replace(given, log=isolate(given.log, cells))
            return
        # The slacks go through the same row operations.
        bounded, span, width = given.bounded, given.log_rows, given.log.matrix.shape[1]
        by_slack = selection(bounded, -np.ones(len(bounded)), len(given)).T.tocsr()
        both = Rows(_side_by_side(given.log.matrix, by_slack[span]), given.log.value)
        both = isolate(both, cells)
        self.constraints = replace(given, log=Rows(both.matrix[:, :width], both.value))
        parts = [by_slack[: span.start], both.matrix[:, width:], by_slack[span.stop :]]
        self._by_slack = stack_rows(parts, len(bounded))


def _side_by_side(left: Sparse, right: Sparse) -> Sparse:
    return sparse.csr_array(sparse.hstack([left, right], format="csr"))


def optimality(problem: MarginalProblem, m: Floats, z: Floats) -> tuple[float, float, float]:
    """Return the worst error in `m z = n` on observed cells, its gap, and a rough deviance."""
    parts = cellwise.each(cellwise.optimality, (problem.cells.counts, m, z), 1e-3 * problem.unit)
    worst, gap, rough = zip(*parts)
    return max(worst), sum(gap), sum(rough)


def fall(x: Floats, dx: Floats) -> float:
    """Return the greatest of `-dx / x`, or a tiny positive number if no entry falls."""
    return -float((dx / x).min(initial=-1e-300))
