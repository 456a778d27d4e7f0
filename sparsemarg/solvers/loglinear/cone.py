"""The likelihood zeros of a listed design (Fienberg and Rinaldo, section 2).

They are the empty cells on which some `A c` is positive, while it is zero on the observed cells and
nowhere negative. With the columns of `N` spanning the null space of `A` on the observed cells, that
is the largest support of `B x >= 0`, for `B = A_0 N`.
"""

import numpy as np
from numpy.typing import NDArray

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...errors import TooLargeError
from ...linalg import Sparse
from ...linalg.programs import unsolved
from ...memory import require
from ..steps import backtrack, halvings

Mask = NDArray[np.bool_]

_MOST_ENTRIES = 5 * 10**7  # of B
_ZERO = 1e-8  # in B, whose rows have length one


class Cone:
    """The cone `B x >= 0` of the design `rows @ Z`. Raises `TooLargeError` if B is out of reach."""

    def __init__(self, rows: Sparse, Z: Sparse, observed: Mask) -> None:
        columns, seen = Z.T.tocsr(), rows[np.flatnonzero(observed)]
        empty = np.flatnonzero(~observed)
        unseen = rows[empty]
        on_seen = linalg.congruence(columns, seen.T @ seen)
        free = linalg.independent_rows(on_seen + linalg.congruence(columns, unseen.T @ unseen))
        null = linalg.null_space(on_seen[free][:, free])
        self._n_cells, self._observed_rank = len(observed), len(free) - null.shape[1]

        # Most rows of B may be zero, and one random combination of its columns finds the others.
        directions = columns[free].T @ null
        probe = directions @ np.random.default_rng(0).standard_normal(null.shape[1])
        self._cells = empty[np.abs(unseen @ probe) > 1e-9 * np.abs(probe).max(initial=0.0)]
        if (entries := len(self._cells) * null.shape[1]) > _MOST_ENTRIES:
            raise TooLargeError(f"The facial set needs a matrix of {entries:,} entries")
        require(40 * entries, "The facial set", "merge levels")
        B = rows[self._cells] @ directions
        self._B = B / np.linalg.norm(B, axis=1, keepdims=True)

    def zeros(self, method: str = "newton") -> tuple[Mask, int]:
        """Return the likelihood zeros, and the rank of the design on the other cells."""
        B, zero = self._B, np.zeros(self._n_cells, bool)
        left = np.arange(len(B))
        while len(left):
            found = _by_newton(B[left]) if method == "newton" else None
            if not (found := _by_lp(B[left]) if found is None else found).any():
                break
            zero[self._cells[left[found]]] = True
            left = left[~found]
        return zero, self._observed_rank + linalg.row_space(B[left]).shape[1]

    def has_zeros(self) -> bool:
        """Return whether there is any likelihood zero, by one linear program (Lemma 2.5)."""
        return bool(len(self._B) and _by_lp(self._B).any())


def _by_lp(B: Floats) -> Mask:
    """Find some zeros by one round of section 2.1: maximise `sum(B x)` with `0 <= B x <= 1`."""
    from scipy.optimize import LinearConstraint, milp

    B = np.where(np.abs(B) > 1e-12, B, 0.0)
    costs, rows = -B.sum(axis=0), LinearConstraint(B, 0, 1)  # `linprog` has no two-sided rows
    for presolve in (True, False):
        result = milp(
            costs, constraints=rows, bounds=(-np.inf, np.inf), options={"presolve": presolve}
        )
        if result.success:
            return B @ result.x > 1e-5
    raise unsolved(result.message)


def _by_newton(B: Floats) -> Mask | None:
    """Find zeros by Newton's method on `sum(exp(-B x))`, whose terms vanish on them (section 2.2).

    Some zeros, or that there are none, are returned only with a proof; otherwise `None` is.
    """
    B = linalg.product(B, linalg.row_space(B))
    x, logs = np.zeros(B.shape[1]), np.zeros(len(B))  # the latter of the terms
    for iteration in range(1, 61):
        y = np.exp(logs)
        root = np.sqrt(y)
        dx = linalg.least_squares(B * root[:, None], root)
        step = np.einsum("ij,j", B, dx)
        # `y (1 - step)` is orthogonal to B. If it is positive, no `B x` can be (Stiemke's theorem).
        if step.max() < 0.5 and logs.min() > -14:
            return np.zeros(len(B), bool)
        if iteration % 4 == 0 and (found := _receding(B, x, (step > 0.3) | (logs < -14))).any():
            return found
        most = y.sum() * (1 + 1e-12)
        length = backtrack(lambda t: (None, np.exp(logs - t * step).sum() <= most), halvings(1.0))[
            0
        ]
        x, logs = x + length * dx, logs - length * step
    return None


def _receding(B: Floats, x: Floats, suspected: Mask) -> Mask:
    """Return the support of a `B x >= 0` near this `x` that is zero off the `suspected` cells."""
    held = linalg.row_space(B[~suspected])
    direction = np.einsum("ij,j", B, x - held @ (held.T @ x))
    scale = max(np.abs(x).max(), 1.0)
    return (direction > 1e-4 * scale) & (direction.min() > -_ZERO * scale)
