"""Newton's method on the dual, for linear equalities. Several times quicker, it is tried first.

Here `m = n / z` always, so the multipliers are all that is kept of the observed cells, and a step
takes one pass over them. Their part of `J V J'` is only a guide to the step: it is worked out again
when the margins stop moving as it says. The mass on empty cells follows the barrier, as in
`iterate`.
"""

import math
from contextlib import suppress

import numpy as np
from scipy import sparse

from sparsemarg_kernels import barrier, cellwise, products
from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...linalg import Matrix, left_times, right_times
from ...margins.operators import gram_is_dense, rescale
from ...memory import require
from ...models.constraints import Rows
from ...problems.empty import EmptyCells
from ...problems.marginal import MarginalProblem
from ..control import Control
from ..start import first_mass
from ..steps import backtrack, halvings
from .certify import (
    ROUNDING,
    OptimalityCheck,
    check_optimality,
    complementarity,
    gap_scale,
    violation_of_all,
)
from .conclude import FinalIterate
from .search import Search
from .system import PROXIMAL, probe

_MOST_STEPS = 40
# The error allowed in the predicted move of the margins, as a share of it. A sparse V costs more.
_STALE, _STALE_IF_SPARSE = 0.02, 0.1
_CHEAP = 300_000  # operations for V, below which it is always worked out again


def maximise(
    problem: MarginalProblem, rows: Rows, empty: EmptyCells, search: Search, control: Control
) -> FinalIterate | None:
    """Maximise under the linear equalities `rows`. Return `None` if another method should try."""
    dual = _Dual(problem, rows, empty, control.tol)
    with suppress(linalg.Breakdown), np.errstate(all="ignore"):  # a step may overflow
        for _ in range(_MOST_STEPS):
            if dual.is_close() or control.exhausted:
                verdict = dual.verdict(search)
                if control.exhausted or not verdict.failures:
                    return dual.ending(verdict, control.why_stopped)
            if not dual.step():
                break
            control.step_taken(dual.deviance, dual.violation, dual.stationarity)
    return None


class _Dual:
    """The dual iterate. `A` has the constraints, then the links; `B` each `nu`'s part in them."""

    def __init__(self, problem: MarginalProblem, rows: Rows, empty: EmptyCells, tol: float) -> None:
        self.problem, self.empty, self.tol, size = problem, empty, tol, problem.stack.size
        self.n = problem.cells.counts
        way_out = "leave variables out of the model, or merge levels"
        require(self.n.nbytes, f"Fitting {len(self.n):,} stored cells", way_out)
        self.m, self._room = self.n, np.empty_like(self.n)
        n_listed = problem.cells.n_observed + (0 if empty.tree else len(empty))
        self._dense = gram_is_dense(problem.stack, n_listed, empty.n_links)
        self._is_cheap = len(self.n) * len(problem.stack.margins) ** 2 < 2 * _CHEAP

        self._rows, self.A = rows.matrix, _with_links(rows.matrix, empty.n_links)
        self.b, self.B = np.append(rows.value, np.zeros(empty.n_links)), empty.effects @ self.A.T
        self.lam, self.s = np.zeros(len(self.b)), empty.cost
        self.nu = first_mass(problem) * problem.table.total / max(len(empty), 1) / self.s
        self.observed = np.append(problem.observed, np.zeros(empty.n_links))
        self._reached, self._rough = right_times(self.A, self.observed), 0.0
        arrays = self.A.indptr, self.A.indices, np.abs(self.A.data)
        self._scales = products.times(*arrays, self.observed + problem.slack)
        self._factoriser, self._size = linalg.Factoriser(), size
        self._K: Matrix = None
        self._measure()

    def is_close(self) -> bool:
        return self.violation < 4 * self.tol and self.stationarity < self.tol

    def step(self) -> bool:
        """Take a step by Mehrotra's rule. Return False if none keeps the fitted counts positive."""
        nu, s, total, solve = self.nu, self.s, self.problem.table.total, self._factorised()
        target = np.zeros(len(nu))
        if len(nu):
            _, dnu, ds, primal, dual, left = self._direction(solve, target)
            target += max(left**3 / self._gap**2, 0.002 * self.tol * self._scale) / len(nu)
            if min(primal, dual) > 0.1:
                target -= dnu * ds
        dlam, dnu, ds, primal, dual, _ = self._direction(solve, target)
        share = 1 - min(max(self._gap / total, self.violation, 1e-5), 0.01)
        primal, dual = min(share * primal, 1.0), min(share * dual, 1.0)

        before, most = self._reached, 1.3 * max(total, self._total())

        def attempt(length: float) -> tuple[Floats, bool]:
            self._evaluate(lam := self.lam + length * dlam)
            return lam, self._total() < most

        length, lam, accepted = backtrack(attempt, halvings(dual, 12))
        if not accepted:
            return False
        primal, dual = primal if length == dual else min(primal, length), length
        self.lam, self.nu, self.s = lam, nu + primal * dnu, s + dual * ds
        self._measure()
        if self.violation > self.tol and (self._is_cheap or self._misled(dual * dlam, before)):
            self._K = None
        return math.isfinite(self.stationarity)

    def deviance(self) -> float:
        return sum(cellwise.each(cellwise.deviance, (self.n, self.m))) + 2 * self._mass

    def verdict(self, search: Search) -> OptimalityCheck:
        """Check the optimality conditions afresh from the multipliers, over all cells."""
        problem, size, deviance = self.problem, self._size, self.deviance()
        w, of_empty = left_times(self.lam, self.A)[:size], left_times(self.nu, self.empty.effects)
        least, checked = search.least_value(w + ROUNDING * np.abs(w))
        idle, mu = complementarity(self._mass, w * of_empty[:size]), self.observed + of_empty
        links = np.abs(mu[size:]).max(initial=0.0) / (self._mass + problem.slack)
        violation = max(violation_of_all(problem, mu[:size], self.tol), links)
        stationarity = max(idle, self._worth) / gap_scale(problem, deviance)
        gap = idle + self._worth + max(-least, 0.0) * self._mass
        unpriced = 0.0 if self.lam.any() else self.violation
        return check_optimality(
            problem,
            deviance,
            violation,
            unpriced,
            stationarity,
            (least, checked),
            gap,
            True,
            self.tol,
        )

    def ending(self, verdict: OptimalityCheck, stopped: str) -> FinalIterate:
        problem, nu, effects = self.problem, self.nu, self.empty.effects
        falling, loose, m = nu < problem.unit * self.s, False, self.m
        why = stopped if verdict.failures else None
        if why:
            falling[:] = False
        elif len(nu) and not (problem.observed.all() and falling.all()):
            self._room = self._room if self._K is not None else np.empty_like(m)
            solve, weights = self._factorised(), nu / (self.s + PROXIMAL)
            if not problem.observed.all():
                falling = self._direction(solve, np.zeros(len(nu)))[1] < -0.2 * nu
            moved = weights * right_times(effects, probe(self._size, len(self.observed)))
            moved -= weights * right_times(self.B, solve(left_times(moved, self.B)))
            room = 1e5 * (self.observed + left_times(nu, effects) + problem.unit)
            gives_way = (np.abs(left_times(moved, effects)) > room)[: self._size]
            loose = bool(gives_way.any() and not falling.all())
        none = np.empty(0, np.int64)
        return FinalIterate(
            problem, m, self.observed, self.empty, nu, falling, none, loose, verdict, why
        )

    def _total(self) -> float:
        return float(self.observed[: self.problem.stack.sizes[0]].sum())

    def _evaluate(self, lam: Floats) -> None:
        w, self.m = left_times(lam, self._rows), self._room
        self.observed[: self._size], self._rough = rescale(self.problem.operator, w, self.n, self.m)
        self._reached = right_times(self.A, self.observed)

    def _measure(self) -> None:
        nu = self.nu
        self._h = self._reached + left_times(nu, self.B) - self.b
        self._mass, self._gap = float((self.empty.cost * nu).sum()), float((nu * self.s).sum())
        self._scale = gap_scale(self.problem, self._rough + 2 * self._mass)
        self.violation, self._worth = barrier.errors(
            self._h, self.lam, self._scales, self._mass, ROUNDING
        )
        self.stationarity = 4 * (self._gap + self._worth) / self._scale

    def _misled(self, dlam: Floats, before: Floats) -> bool:
        predicted, variances = -linalg.times(self._K, dlam), self._K.diagonal() + self.problem.unit
        off, moved = (
            (x * x / variances).sum() for x in (self._reached - before - predicted, predicted)
        )
        return bool(off > (_STALE if self._dense else _STALE_IF_SPARSE) ** 2 * moved)

    def _factorised(self) -> linalg.Solve:
        """Factorise the Newton system, and return its solver. `m` may be overwritten by `m / z`."""
        if self._K is None:
            weights = self.n
            if self.m is not self.n:
                cellwise.each(cellwise.squared_over, (self.n, self.m, weights := self._room))
            V, rows = self.problem.operator.gram(weights, self._dense), self._rows
            if self._dense:  # the links are rows with no entries
                ends = np.minimum(self.A.indptr, rows.nnz)
                self._K = products.congruence(ends, rows.indices, rows.data, V)
            else:
                self._K = sparse.csr_array(linalg.congruence(rows, V))
                self._K.resize((len(self.b), len(self.b)))
                self._whole = linalg.SparseSum(self._K, self.B)
        B, D = self.B, self.nu / (self.s + PROXIMAL)
        if self._dense:
            products.add_gram(B.indptr, B.indices, B.data, D, whole := self._K.copy())
            return self._factoriser.factorise(whole).solve
        return self._factoriser.factorise(self._whole(D)).solve

    def _direction(
        self, solve: linalg.Solve, target: Floats
    ) -> tuple[Floats, Floats, Floats, float, float, float]:
        """Return the step `dlam` towards `nu s = target`, then the results of `barrier.moves`."""
        given = self.B.indptr, self.B.indices, self.B.data, self.nu, self.s, target, PROXIMAL
        dlam = solve(barrier.right_side(*given, self._h))
        return dlam, *barrier.moves(*given, dlam)


def _with_links(rows: linalg.Sparse, n_links: int) -> linalg.Sparse:
    steps, (height, width) = np.arange(n_links, dtype=np.int32), rows.shape
    arrays = (
        np.append(rows.data, np.ones(n_links)),
        np.append(rows.indices, width + steps),
        np.append(rows.indptr, rows.nnz + 1 + steps),
    )
    return sparse.csr_array(arrays, shape=(height + n_links, width + n_links))
