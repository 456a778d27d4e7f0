"""The variables of the Lagrangian method, and how far they are from the optimality conditions.

With `mu = M m + P nu`, where `P nu` are the margins of the mass on empty cells, the conditions are

    h(mu) = 0            the constraints
    E nu = 0             the links between cliques
    w = J' lam           and a multiplier for each link
    m z = n              on observed cells, with z = 1 + M'w
    nu s = eps           with s = cost + (P, E)'w, and the barrier eps falling to zero.

Vectors over the margins, such as `mu` and `w`, carry the links behind them.

For log constraints `J' lam` is `kappa / mu` with `kappa = C' lam`. Their part of `w` is a variable
of its own, `omega`, tied by `mu omega = kappa`. Like `nu s = eps`, that product stays well behaved
when a margin cell tends to zero, and the quotient does not.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats, Ints

from ...linalg import Sparse, selection, stack_rows
from ...memory import require
from ...models.constraints import Constraints
from ...models.problem import Problem
from ..echelon import isolate
from .empty import EmptyCells
from .start import Start

_COUNT_FLOOR = 0.01  # of the mean count, at the start; it falls with the barrier
_TINY = 1e-7  # of the largest margin cell


@dataclass(frozen=True)
class Direction:
    """A step in each variable. Those of `m` and `z` follow from `dw`."""

    dlam: Floats
    dw: Floats
    domega: Floats
    dkappa: Floats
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
        problem: Problem,
        constraints: Constraints,
        empty: EmptyCells,
        mass: float,
        start: Start | None = None,
    ) -> None:
        self.problem, self.empty = problem, empty
        self.constraints = self._given = constraints
        self.logged = constraints.logged
        self._isolated = np.zeros(len(self.logged), bool)
        self._size = problem.stack.size
        self._rows: tuple[Sparse, Sparse] | None = None

        self.n = problem.cells.counts
        way_out = "leave variables out of the model, or merge levels"
        require(3 * self.n.nbytes, f"Fitting {len(self.n):,} stored cells", way_out)
        self.m, self.z, self.work = (np.empty_like(self.n) for _ in range(3))
        # A count near zero would act as a barrier that is already down, and block every step.
        self.floor = self._first_floor = (
            _COUNT_FLOOR * problem.table.total / problem.cells.n_observed
        )
        cellwise.each(cellwise.begin, (self.n, self.m, self.z), self.floor)

        self.eps = self.first_eps = mass / max(len(empty), 1)
        self.s = empty.cost.copy()
        self.nu = self.eps / self.s
        if start is not None:
            np.copyto(self.m, np.maximum(start.observed, self.floor), where=self.n > 0)
            self.nu += start.on(empty)
        self.w = np.zeros(self._size + empty.n_links)
        self.omega, self.kappa = np.zeros(len(self.logged)), np.zeros(len(self.logged))
        self.lam = np.zeros(len(constraints) + empty.n_links)
        self._measure()
        self.first_h = self.h

    def margins(self, values: Floats) -> Floats:
        """`M values`, with zeros for the links."""
        out = np.zeros(len(self.w))
        out[: self._size] = self.problem.operator.margins(values)
        return out

    def residuals(self, mu: Floats) -> Floats:
        """The constraints and then the links, at these margins."""
        return np.concatenate([self.constraints.value(mu[: self._size]), mu[self._size :]])

    def rows(self, cells: Ints, weights: Floats) -> tuple[Sparse, Sparse]:
        """The Jacobian of `residuals`, then a row of some weight for each of these margin cells;
        and the transpose of that."""
        if self._rows is None or len(self.logged):
            width = len(self.w)
            columns = np.concatenate([np.arange(self._size, width), cells])
            further = selection(
                columns, np.concatenate([np.ones(self.empty.n_links), weights]), width
            )
            rows = stack_rows([self.constraints.jacobian(self.mu[: self._size]), further], width)
            self._rows = rows, rows.T
        return self._rows

    def deviance(self) -> float:
        return sum(cellwise.each(cellwise.deviance, (self.n, self.m))) + 2 * self.mass

    def multipliers(self) -> Floats:
        """`J' lam` itself, which `w` tends to."""
        w = self.w.copy()
        w[self.logged] += self.r_omega
        return w

    def longest_steps(self, step: Direction, dnu: Floats) -> tuple[float, float]:
        """The primal and dual lengths that reach a bound. Leaves `dz` in `work` for `advance`."""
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
        self.lam = self.lam + dual * step.dlam  # read only for linear rows and links
        self.w = self.w + dual * step.dw
        self.omega = self.omega + dual * step.domega
        self.kappa = self.kappa + step.dkappa  # no step depends on it, so it takes the best value
        self.floor *= 1 - 0.9 * min(primal, dual)
        self.floor = min(self.floor, self._first_floor * self.eps / self.first_eps)
        self._measure()

    def relist(self, empty: EmptyCells, keep: NDArray[np.bool_], distance: Floats) -> None:
        """List the cells that we `keep`, and then new ones whose `z` is `distance` from zero."""
        s = np.maximum(distance, self.eps / self.nu.mean())
        self.empty = empty
        self.nu = np.concatenate([self.nu[keep], self.eps / s])
        self.s = np.concatenate([self.s[keep], s])
        self._measure()

    def _measure(self) -> None:
        empty, slack = self.empty, self.problem.slack
        self.observed_part = self.margins(self.m)
        self.mu = self.observed_part + empty.to_margins @ self.nu
        self.mass = float((empty.cost * self.nu).sum())
        self.gap = float((self.nu * self.s).sum())
        self.r_s = empty.cost + empty.effects @ self.w - self.s
        self.r_omega = self.kappa / self.mu[self.logged] - self.omega
        if len(self.logged):
            self._isolate_tiny_cells()

        self.h = self.residuals(self.mu)
        self.scales = np.full(len(self.h), self.mass + slack)
        self.scales[: len(self.constraints)] = self.constraints.scales(self.mu[: self._size], slack)
        self.violation = float(np.abs(self.h / self.scales).max())

        self.stationarity, _, rough = optimality(self.problem, self.m, self.z)
        self.rough_deviance = rough + 2 * self.mass
        if len(self.logged):
            mu = self.mu[self.logged]
            off = np.abs(self.r_omega) * mu / (mu + slack)
            self.stationarity = max(self.stationarity, float(off.max()))

    def _isolate_tiny_cells(self) -> None:
        mu = self.mu[self.logged]
        tiny = mu < _TINY * mu.max()
        if (tiny & ~self._isolated).any():
            self._isolated = tiny
            rows = isolate(self._given.log, self.logged[tiny][np.argsort(mu[tiny])])
            self.constraints = Constraints(self._given.linear, rows)


def optimality(problem: Problem, m: Floats, z: Floats) -> tuple[float, float, float]:
    """On observed cells: the worst error in `m z = n`, its duality gap, and a rough deviance."""
    parts = cellwise.each(cellwise.optimality, (problem.cells.counts, m, z), 1e-3 * problem.unit)
    worst, gap, rough = zip(*parts)
    return max(worst), sum(gap), sum(rough)


def fall(x: Floats, dx: Floats) -> float:
    """The greatest of `-dx / x`, or next to nothing where none falls."""
    return -float((dx / x).min(initial=-1e-300))
