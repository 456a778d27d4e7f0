"""The likelihood zeros of a listed design (Fienberg and Rinaldo, section 2).

They are the empty cells on which some `A c` is positive, while it is zero on the observed cells and
nowhere negative. With the columns of `N` spanning the null space of `A` on the observed cells, that
is the largest support of `B x >= 0`, for `B = A_0 N`.

A long B is never formed. A few of its rows define a larger cone, so a row that is zero on all of
that one is in the face, and shrinks the null space. Once some `x` is positive on the few, rows
where it is not positive join them, until there are none.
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
_FAR = 1e6  # a slack whose inverse is too small a weight for a proof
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
        rng, known = np.random.default_rng(0), np.flatnonzero(self._observed)  # to be in the face
        null = self._null_space(known)
        directions, x = self._columns.T @ null, np.zeros(null.shape[1])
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
                before, known = null @ x, np.concatenate([known, working[in_face]])
                null = self._null_space(known)
                directions, x = self._columns.T @ null, before @ null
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

    def _null_space(self, cells: Ints) -> Floats:
        """Return an orthonormal basis for the null space of the design on these `cells`."""
        rows, columns = self._rows[cells], self._columns
        gram = linalg.congruence(columns, rows.T @ rows)
        return linalg.orthonormal(
            linalg.null_space(gram, lambda x: columns @ (rows.T @ (rows @ (columns.T @ x))))
        )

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
            costs,
            constraints=rows,
            bounds=(-np.inf, np.inf),
            options=options | {"presolve": presolve},
        )
        if result.success:
            return B @ result.x > 1e-5
    raise unsolved(result.message)


def _by_newton(B: Floats, x: Floats) -> tuple[Floats, Mask] | None:
    """Maximise `sum(log(1 + B x))` by Newton's method from `x`. Its terms grow on the zeros alone.

    Section 2.2 has exponentials instead, but rows whose terms have vanished there stall the steps.

    Returns the last `x`, and rows that are proved to be in the face. If there are none, `B x > 0`.
    Returns `None` if it reaches neither.
    """
    basis = linalg.row_space(B)
    B, x = linalg.product(B, basis), x @ basis
    x = x * 0.5 / max(-np.einsum("ij,j", B, x).min(), 0.5)  # a new row may be far on the wrong side
    slack, before = 1 + np.einsum("ij,j", B, x), np.ones(len(B), bool)
    for _ in range(_STEPS):
        dx, step = _newton_step(B, slack)
        if step.min() > 0.25 and (slack * (1 + step)).min() > 2:
            return basis @ (x + dx), np.zeros(len(B), bool)
        steady = (np.abs(step) < 0.3) & (slack < _FAR)
        is_settled = steady.all() or np.count_nonzero(steady != before) <= len(B) // 200
        if is_settled and steady.any() and _are_in_face(B[steady], slack[steady]):
            return basis @ x, steady
        length = _step_length(step)
        x, slack, before = x + length * dx, slack * (1 + length * step), steady
    return None


def _are_in_face(B: Floats, slack: Floats) -> bool:
    """Return whether positive weights near `1 / slack` make these rows add up to zero.

    Then no `B x >= 0` is positive on any of them (Stiemke's theorem). With Newton's relative step,
    the weights are `(1 - step) / slack`.
    """
    step = _newton_step(linalg.product(B, linalg.row_space(B)), slack, exact=True)[1]
    return bool(step.max() < 0.5)


def _newton_step(B: Floats, slack: Floats, exact: bool = False) -> tuple[Floats, Floats]:
    """Return Newton's step on `sum(log(slack + B dx))`, and the relative change in each term.

    Unless it is to be `exact`, a large one comes from the normal equations.
    """
    weighted, dx = B / slack[:, None], None
    if not exact and B.size > _FEW_ENTRIES:
        dx = linalg.definite_solve(linalg.gram(weighted), weighted.sum(axis=0))
    dx = linalg.least_squares(weighted, np.ones(len(B))) if dx is None else dx
    return dx, np.einsum("ij,j", weighted, dx)


def _step_length(step: Floats) -> float:
    """Return a length, up to 2, at which `sum(log(1 + length * step))` is still rising."""
    longest = 0.9 / max(-step.min(), 0.45)
    return backtrack(lambda t: (None, (step / (1 + t * step)).sum() >= 0), halvings(longest))[0]
