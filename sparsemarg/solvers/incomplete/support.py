"""Missing answers under linear constraints, on the few cells that have mass.

The likelihood `sum(n log A m)` is that of a mixture, so its maximum needs no more cells than there
are records and constraints. A primal-dual interior-point method runs on a working set of cells,
which every step prices against all the others. With multipliers `w` on the margins, a cell has
`z = M'w - A'(n / A m)`, and the maximum has `z >= 0` and `m z = 0`. Each inequality has a
slack, which counts as one more cell that no record is in.
"""

from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from ... import linalg
from ...margins.cells import decode
from ...memory import require
from ...problems.marginal import MarginalProblem
from ...problems.rank import Rank
from ...problems.records import Records
from ...solutions.certificate import Certificate, Convergence
from ..control import Control

_FEW_CELLS = 2000  # up to this, and with few records, `lifted` is quick and finds every maximum
_FEW_RECORDS = 300
_MOST_CONSTRAINTS = 2000
_MOST_STEPS = 200
_EM_STEPS = 60
_PROXIMAL = 1e-6  # curvature for cells that no record may be in, which have none of their own
_ENTERING = 200  # cells in a step, or a tenth of the working set


def serves(problem: MarginalProblem, records: Records) -> bool:
    """Return whether the constraints are linear, on a table that is not small."""
    constraints = problem.constraints
    is_small = prod(records.shape) <= _FEW_CELLS and len(records.counts) <= _FEW_RECORDS
    return constraints.is_linear and len(constraints) <= _MOST_CONSTRAINTS and not is_small


def solve(
    problem: MarginalProblem, records: Records, control: Control
) -> tuple[Floats, Convergence]:
    """Return the fitted count of every cell, and how the solver ended."""
    at = _Iterate(problem, records)
    with np.errstate(all="ignore"):
        while True:
            z = at.prices()
            certificate = at.certificate(z, control.tol)
            error = max(certificate.constraint_violation, certificate.stationarity, -at.least(z))
            if not error > control.tol or control.exhausted or control.n_iter >= _MOST_STEPS:
                break
            at.revise(z)
            try:
                at.step(z)
            except linalg.Breakdown:
                break
            control.step_taken(lambda: np.nan, certificate.constraint_violation, error)
    failure = (
        f"{control.why_stopped} after {control.n_iter} iterations; the residual is {error:.1e}"
    )
    m = np.zeros(len(z))
    m[at.cells] = at.m
    return m, control.ended("lagrangian", certificate, None if error <= control.tol else failure)


class _Iterate:
    """The mass `m` on the working `cells`, their dual slacks `s`, and the multipliers `lam`."""

    cells: Ints
    m: Floats
    _own: linalg.Sparse  # which of the working cells each record may be in
    _M: linalg.Sparse  # their margins

    def __init__(self, problem: MarginalProblem, records: Records) -> None:
        self._problem, self._n, self._total = problem, records.counts, problem.table.total
        self._A, self._stack = records.membership.tocsc(), problem.outer(problem.stack)
        needed = problem.constraints.take(Rank(problem).needed)
        self._rows, self._bounded = needed.linear, needed.bounded
        self._slacks, self._slack_duals = np.full((2, len(self._bounded)), [[problem.unit], [0.3]])
        self._strided = Strided(records.shape, self._stack.margins)
        self._use(*self._first_cells(records))
        self.s, self._lam = np.full(len(self.m), 0.3), np.zeros(len(self._rows))
        self._lam[: problem.n_fixed], self._outside = 1.0, 1.0

    def prices(self) -> Floats:
        """Return `z` for every cell of the table."""
        self._strided.broadcast(self._lam @ self._rows.matrix, z := np.empty(self._A.shape[1]), 0)
        return z - (self._n / (self._own @ self.m)) @ self._A

    def least(self, z: Floats) -> float:
        """Return the least `z` of any cell or slack."""
        return float(np.min(-self._lam[self._bounded], initial=z.min()))

    def certificate(self, z: Floats, tol: float) -> Certificate:
        constraints, mu = self._problem.constraints, self.m @ self._M
        errors = constraints.violations(mu) / constraints.scales(mu, self._problem.slack)
        idle, least = float(self.m @ np.abs(z[self.cells])), self.least(z)
        worth = float(np.abs(self._lam) @ np.abs(self._rows.matrix @ mu - self._rows.value))
        gap = 2 * (idle + worth + max(-least, 0.0) * self._total)
        stationarity = 100 * (idle + worth) / self._total
        return Certificate(float(np.abs(errors).max()), stationarity, least, gap, True, True, tol)

    def revise(self, z: Floats) -> None:
        """Take in the cells that would gain most, and let go of those that have all but emptied."""
        barrier, others = self.m @ self.s / len(self.m), z.copy()
        others[self.cells] = 0.0
        new = np.flatnonzero(others < 0)
        new = new[np.argsort(others[new])[: max(_ENTERING, len(self.m) // 10)]]
        self._outside = -float(others.min())
        is_kept = (z[self.cells] < 3 * self._outside) | (
            self.m > 0.01 * self._problem.unit * self.s
        )
        is_kept[self._largest_of_records()] = True
        entering = np.maximum(-z[new], np.sqrt(barrier / self._problem.unit))
        self.s = np.concatenate([self.s[is_kept], entering])
        cells = np.concatenate([self.cells[is_kept], new])
        self._use(cells, np.concatenate([self.m[is_kept], barrier / entering]))

    def step(self, z: Floats) -> None:
        """Take Mehrotra's step, with the barrier kept above what cells outside would still gain."""
        size, bounded = len(self.m), self._bounded
        m, s = np.append(self.m, self._slacks), np.append(self.s, self._slack_duals)
        C = (self._rows.matrix @ self._M.T).toarray()
        C = np.hstack([C, -np.eye(len(C))[:, bounded]])
        diagonal = s / m + _PROXIMAL / (m + self._problem.unit)
        of_cells = linalg.Factoriser().factorise(self._hessian(diagonal[:size])).solve

        def solve(b: Floats) -> Floats:
            return np.append(of_cells(b[:size]), b[size:] / diagonal[size:])

        across = np.array(list(map(solve, C)))
        K = linalg.product(C, across.T)
        bordered = linalg.LU(K + np.diag(1e-13 * K.diagonal() + 1e-14 * self._total))
        z = np.append(z[self.cells], -self._lam[bounded])
        h, barrier = C @ m - self._rows.value, m @ s / len(m)

        def direction(target: Floats) -> tuple[Floats, Floats, Floats, float, float]:
            free = solve(target / m - z)
            lam = bordered.solve(h + C @ free)
            dm = free - lam @ across
            ds = target / m - s - s * dm / m
            return dm, ds, lam, _reach(m, dm), _reach(s, ds)

        dm, ds, _, primal, dual = direction(np.zeros(len(m)))
        fall = ((m + primal * dm) @ (s + dual * ds) / len(m) / barrier) ** 3
        least = min(barrier, 0.01 * self._outside * min(self._outside, 1.0) * self._problem.unit)
        goal = max(barrier * max(fall, 0.01), least, 1e-16 * self._problem.unit)
        dm, ds, lam, primal, dual = direction(goal - primal * dual * dm * ds)
        primal = min(primal, _reach(0.8 * (self._own @ self.m), self._own @ dm[:size]))
        self.m, self._slacks = np.split(m + primal * dm, [size])
        self.s, self._slack_duals = np.split(s + dual * ds, [size])
        self._lam = self._lam + primal * lam

    def _hessian(self, diagonal: Floats) -> linalg.Matrix:
        scaled = sparse.diags_array(np.sqrt(self._n) / (self._own @ self.m)) @ self._own
        size, lengths = scaled.shape[1], np.diff(self._own.indptr).astype(np.float64)
        work = lengths @ lengths
        if work < 0.05 * size**2:
            return sparse.csr_array(scaled.T @ scaled + sparse.diags_array(diagonal))
        require(40 * size**2, f"The likelihood on {size:,} cells", "use method='gee'")
        # Records that may be in many cells are quicker as a dense matrix.
        is_long = lengths > size / 16
        short, long = scaled[~is_long], scaled[is_long].toarray()
        return (short.T @ short).toarray() + linalg.gram(long) + np.diag(diagonal)

    def _use(self, cells: Ints, m: Floats) -> None:
        self.cells, self.m, self._own = cells, m, self._A[:, cells].tocsr()
        self._M = self._stack.incidence(decode(self._stack.shape, cells))

    def _largest_of_records(self) -> Ints:
        """Return, for each record, the place of its heaviest cell in the working set."""
        own = self._own
        heaviest = np.maximum.reduceat(masses := self.m[own.indices], own.indptr[:-1])
        places = np.flatnonzero(masses == np.repeat(heaviest, np.diff(own.indptr)))
        return own.indices[places[np.searchsorted(places, own.indptr[:-1])]]

    def _first_cells(self, records: Records) -> tuple[Ints, Floats]:
        """Return the cells that EM leaves heavy, with some others so that the margins are free."""
        n, unit = self._n, self._problem.unit
        cells = np.flatnonzero(np.diff(self._A.indptr))
        A, m = self._A[:, cells], np.full(len(cells), self._total / len(cells))
        for step in range(_EM_STEPS):
            q = A @ m
            m *= (n / q) @ A
            if step % 4 == 3:  # a cell that has next to no share of any record is let go
                least = np.minimum(1e-5 * step, 0.5 / (A @ np.ones(len(m))))
                is_kept = m * ((1 / (least * (A @ m))) @ A) > 1
                cells, A, m = cells[is_kept], A[:, is_kept], m[is_kept]
        self._use(cells, m)
        is_kept = m > 0.1 * unit
        is_kept[self._largest_of_records()] = True
        spare = np.random.default_rng(0).integers(self._A.shape[1], size=3 * len(self._rows))
        spare = np.setdiff1d(spare, cells[is_kept])
        masses = np.concatenate([m[is_kept] + 0.1 * unit, np.full(len(spare), 0.1 * unit)])
        return np.concatenate([cells[is_kept], spare]), masses


def _reach(x: Floats, change: Floats) -> float:
    """Return the longest step, up to one, that leaves some of every positive `x`."""
    return 0.995 / max(float((-change / x).max()), 0.995)
