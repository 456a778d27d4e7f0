"""The likelihood zeros of a listed design (Fienberg and Rinaldo, section 2).

They are the empty cells on which some `A c` is positive, while it is zero on the observed cells and
nowhere negative. With the columns of `N` spanning the null space of `A` on the observed cells, that
is the largest support of `B x >= 0`, for `B = A_0 N`.

A long B is never formed. A few of its rows define a larger cone, so a row that is zero on all of
that one is in the face, and shrinks the null space. Once some `x` is positive on the few, rows where
it is not positive join them, until there are none.
"""

from typing import Protocol, cast

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...errors import TooLargeError
from ...linalg import Sparse
from ...linalg.programs import unsolved
from ...memory import require
from ...progress import out_of_time, report, seconds_left
from ..steps import backtrack, halvings

Mask = NDArray[np.bool_]

_MOST_ENTRIES = 5 * 10**7  # of the rows of B that are formed
_FEW_ENTRIES = 20_000  # past this, the normal equations are worth their loss of digits
_STEPS = 100
_DEPENDENT = 1e-6  # distance of a row of B from the span of others
_ZERO = 1e-8  # in B, whose rows have length one
_LEAST_ROWS, _ROWS_EACH = 1000, 4  # that are taken at a time: in all, and for each column of B


class Rows(Protocol):
    """A matrix with a row for each cell, which need not be stored."""

    def __getitem__(self, cells: Ints) -> Sparse: ...

    def __matmul__(self, vector: Floats) -> Floats: ...


class Cone:
    """The cone `B x >= 0` of the design `rows @ Z`.

    `gram` is `rows' rows`, for rows that are not stored. It lets dependent columns go at the start.
    """

    def __init__(self, rows: Rows, Z: Sparse, observed: Mask, gram: linalg.Matrix = None) -> None:
        self._rows, self._observed, self._columns = rows, observed, Z.T.tocsr()
        if (gram := cast(Sparse, rows).T @ rows if sparse.issparse(rows) else gram) is not None:
            free = linalg.independent_rows(linalg.congruence(self._columns, gram))
            self._columns = self._columns[free]

    def zeros(self, method: str = "newton") -> tuple[Mask, int]:
        """Return the likelihood zeros, and the rank of the design on the other cells.

        Raises `TooLargeError` if they are out of reach.
        """
        rng = np.random.default_rng(0)
        seen = self._rows[np.flatnonzero(self._observed)]
        null = linalg.null_space(linalg.congruence(self._columns, seen.T @ seen))
        directions, x = self._columns.T @ linalg.orthonormal(null), np.zeros(null.shape[1])
        left = self._moved(directions, rng) & ~self._observed  # the cells that may be zeros
        wanting, working = np.flatnonzero(left), np.empty(0, np.int64)
        while left.any():
            report(lambda: f"finding the likelihood zeros, in {len(x):,} dimensions")
            batch = max(_LEAST_ROWS, _ROWS_EACH * len(x))
            if len(wanting) > 2 * batch:
                wanting = rng.choice(wanting, batch, replace=False)
            working = np.union1d(working, wanting)
            B, is_whole = self._formed(directions, working), len(working) == left.sum()
            found = _by_newton(B, x) if method == "newton" else None
            x, in_face = found or (x, ~_lifted(B))
            if in_face.any():
                null = linalg.Tangent(B[in_face], _DEPENDENT).null
                directions, x = linalg.product(directions, null), x @ null
                left[working[in_face]] = False
                left &= self._moved(directions, rng)
                working = working[left[working]]
            elif is_whole:
                break
            elif found is None:
                raise linalg.Breakdown
            change = directions @ x
            least = _ZERO * np.abs(change).max(initial=0.0)
            wanting = np.flatnonzero(left & (self._rows @ change <= least))
            wanting = wanting[~np.isin(wanting, working, kind="table")] if len(working) else wanting
            if not (len(wanting) or in_face.any()):
                break
            if out_of_time() and left.sum() > 2 * batch:
                raise TooLargeError("The facial set was not found within time_limit")
        return left, self._columns.shape[0] - len(x)

    def _moved(self, directions: Floats, rng: np.random.Generator) -> Mask:
        """Mark the cells whose rows of B are not zero, by one random combination of its columns."""
        probe = directions @ rng.standard_normal(directions.shape[1])
        return np.abs(self._rows @ probe) > 1e-9 * np.abs(probe).max(initial=0.0)

    def _formed(self, directions: Floats, cells: Ints) -> Floats:
        """Return the rows of B for these `cells`, scaled to length one."""
        if (entries := len(cells) * directions.shape[1]) > _MOST_ENTRIES:
            raise TooLargeError(f"The facial set needs a matrix of {entries:,} entries")
        require(40 * entries, "The facial set", "merge levels")
        B = self._rows[cells] @ directions
        return B / np.linalg.norm(B, axis=1, keepdims=True)


def _lifted(B: Floats) -> Mask:
    """Return the largest support of `B x >= 0`, by repeated linear programs."""
    support = np.zeros(len(B), bool)
    while len(left := np.flatnonzero(~support)) and (found := _by_lp(B[left])).any():
        support[left[found]] = True
    return support


def _by_lp(B: Floats) -> Mask:
    """Find some zeros by one round of section 2.1: maximise `sum(B x)` with `0 <= B x <= 1`."""
    from scipy.optimize import LinearConstraint, milp

    B = np.where(np.abs(B) > 1e-12, B, 0.0)
    costs, rows = -B.sum(axis=0), LinearConstraint(B, 0, 1)  # `linprog` has no two-sided rows
    options = {"time_limit": max(seconds_left(), 1.0)}
    for presolve in (True, False):
        result = milp(
            costs, constraints=rows, bounds=(-np.inf, np.inf), options=options | {"presolve": presolve}
        )
        if result.success:
            return B @ result.x > 1e-5
    raise unsolved(result.message)


def _by_newton(B: Floats, x: Floats) -> tuple[Floats, Mask] | None:
    """Run Newton's method from `x` on `sum(exp(-B x))`, whose terms vanish on zeros (section 2.2).

    Returns the last `x`, and rows that are proved to be in the face. If there are none, `B x > 1`.
    Returns `None` if it reaches neither.
    """
    basis = linalg.row_space(B)
    B, x = linalg.product(B, basis), x @ basis
    logs = -np.einsum("ij,j", B, x)  # of the terms
    shrink = 3 / max(logs.max(), 3.0)  # a new row may be far on the wrong side
    x, logs, before = shrink * x, shrink * logs, np.ones(len(B), bool)
    for _ in range(_STEPS):
        dx, step = _newton_step(B, logs)
        if (logs - step).max() < -1:
            return basis @ (x + dx), np.zeros(len(B), bool)
        steady = (step < 0.3) & (logs > -14)
        is_settled = steady.all() or np.array_equal(steady, before)
        if is_settled and steady.any() and _are_in_face(B[steady], logs[steady]):
            return basis @ x, steady
        length = _step_length(logs, step)
        x, logs, before = x + length * dx, logs - length * step, steady
    return None


def _are_in_face(B: Floats, logs: Floats) -> bool:
    """Return whether positive weights near `exp(logs)` make these rows add up to zero.

    Then no `B x >= 0` is positive on any of them (Stiemke's theorem). With Newton's step `B dx`,
    the weights are `exp(logs) (1 - B dx)`.
    """
    step = _newton_step(linalg.product(B, linalg.row_space(B)), logs, exact=True)[1]
    return bool(step.max() < 0.5)


def _newton_step(B: Floats, logs: Floats, exact: bool = False) -> tuple[Floats, Floats]:
    """Return Newton's step `dx` on `sum(exp(-B x))`, whose terms have these `logs`, and `B dx`.

    Unless it is to be `exact`, a large one comes from the normal equations, with a slight ridge.
    """
    root, dx = np.exp(logs / 2), None
    weighted = B * root[:, None]
    if not exact and B.size > _FEW_ENTRIES:
        normal = linalg.gram(weighted)
        np.fill_diagonal(normal, normal.diagonal() + 1e-13 * normal.diagonal().max())
        dx = linalg.definite_solve(normal, np.einsum("i,ij", root, weighted))
    dx = linalg.least_squares(weighted, root) if dx is None else dx
    return dx, np.einsum("ij,j", B, dx)


def _step_length(logs: Floats, step: Floats) -> float:
    most = np.exp(logs).sum() * (1 + 1e-12)
    with np.errstate(over="ignore"):
        return backtrack(lambda t: (None, np.exp(logs - t * step).sum() <= most), halvings(1.0))[0]


def _receding(B: Floats, x: Floats, suspected: Mask) -> Mask:
    """Return the support of a `B x >= 0` near this `x` that is zero off the `suspected` cells."""
    held = linalg.row_space(B[~suspected])
    direction = np.einsum("ij,j", B, x - held @ (held.T @ x))
    scale = max(np.abs(x).max(), 1.0)
    return (direction > 1e-4 * scale) & (direction.min() > -_ZERO * scale)
