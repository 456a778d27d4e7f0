"""Which constraints are independent, and whether the redundant ones agree with them.

A constraint may follow from the others because margins agree where they overlap, or only on the
model itself, as `A _||_ B` follows from `A _||_ (B,C)`. So the rank is that of the Jacobian along
the margins that tables can have, at a point of the model in general position. Neither depends on
the number of cells.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError
from ..linalg import Sparse
from ..models.constraints import Rows
from ..models.problem import Problem
from .space import MarginSpace

_CONFLICT = 1e-9  # a relative violation that rounding does not explain


class Rank:
    """The independent constraints of a problem. Raises `ModelError` if the others conflict.

    `kept` numbers them. `unmet` numbers any that no positive margins were found to satisfy, which
    is a hint and no proof: the model may still hold on the boundary.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._along: Sparse | None = None
        constraints = problem.constraints
        self.kept: Ints = np.arange(len(constraints))
        self.unmet: Ints = self.kept[:0]
        (term, block), *others = problem.blocks
        if block.independent and not others and set(problem.sampling.strata) <= set(term.given):
            return

        space = self._space
        self._analyse(space.interior)
        if len(self.kept) < len(constraints):
            _require_consistent(problem, space)
        off_model = np.abs(space.errors(constraints, space.interior)).max() > _CONFLICT
        if len(constraints.log) and (off_model or len(self.kept) < len(constraints)):
            if off_model:
                _require_consistent(problem, space)
            point = space.general_point(constraints)
            unmet = np.flatnonzero(np.abs(space.errors(constraints, point)) > 1e3 * _CONFLICT)
            # What the uniform table satisfies is no contradiction, unless it fixes probabilities.
            off_uniform = np.abs(space.errors(constraints, space.uniform)).max() > _CONFLICT
            if off_uniform or (off_model and constraints.log.value.any()):
                self.unmet = unmet
            if off_model or not len(unmet):
                self._analyse(point)

    @property
    def nominal_df(self) -> int:
        return len(self.kept) - self._problem.n_fixed

    def df_within(self, empty: Ints) -> int:
        """The rank among tables in which the strata of these margin cells are `empty`."""
        problem = self._problem
        rest = np.setdiff1d(
            np.arange(problem.n_fixed, len(problem.constraints)), problem.void_rows(empty)
        )
        if self._along is None:
            return len(rest)
        held = self._space.along(linalg.selection(empty, np.ones(len(empty)), problem.stack.size))
        rows = sparse.vstack([held, self._along[rest]], format="csr")
        return len(linalg.independent_rows(rows @ rows.T)) - len(
            linalg.independent_rows(held @ held.T)
        )

    @cached_property
    def _space(self) -> MarginSpace:
        return MarginSpace(self._problem)

    def _analyse(self, point: Floats) -> None:
        problem = self._problem
        self._along = self._space.along(problem.constraints.jacobian(point))
        # Keep linear rows rather than logarithms, and rows on large margins rather than on small:
        # the former tend to imply the latter everywhere, and not just near the point.
        keys = [(block.log, -max(map(len, term.margins()))) for term, block in problem.blocks]
        priority = np.array([*map(sorted(keys).index, keys), 0])[problem.sources]
        chosen = linalg.independent_rows(self._along @ self._along.T, priority)
        self.kept = np.union1d(np.arange(problem.n_fixed), chosen)


def contradiction(problem: Problem, rows: Ints, why: str = "no table satisfies") -> ModelError:
    return ModelError(f"The constraints contradict each other: {why} {problem.describe(rows)}")


def _require_consistent(problem: Problem, space: MarginSpace) -> None:
    """The linear rows are linear equations, and so are the others in the logarithms."""
    linear, log = problem.constraints.linear, problem.constraints.log
    at_centre = linear.matrix @ space.centre
    scales = problem.constraints.scales(space.interior, 0.0)[: len(linear)] + np.abs(linear.value)
    weights = _conflict(Rows(space.along(linear.matrix), linear.value - at_centre), scales)
    if weights.any():
        if (
            problem.sampling.strata
            or abs(weights @ at_centre) > _CONFLICT * np.abs(weights) @ scales
        ):
            weights[0] = 1.0  # the totals are part of it
        raise contradiction(problem, np.flatnonzero(weights))
    if (weights := _conflict(log, 1.0 + np.abs(log.value))).any():
        raise contradiction(problem, len(linear) + np.flatnonzero(weights))


def _conflict(rows: Rows, scales: Floats) -> Floats:
    """Weights under which the left sides cancel and the right sides do not; zeros if none."""
    weights = np.zeros(len(rows))
    if (np.abs(rows.value) <= 1e-3 * _CONFLICT * scales).all():
        return weights
    gram = rows.matrix @ rows.matrix.T
    kept = linalg.independent_rows(gram)
    errors = np.abs(rows.value)
    if len(kept):
        across = gram[:, kept]
        solve = linalg.Factoriser().factor(across[kept]).solve
        errors = np.abs(rows.value - across @ solve(rows.value[kept]))
    errors[kept] = 0.0
    if errors[worst := np.argmax(errors / scales)] > _CONFLICT * scales[worst]:
        weights[worst] = 1.0
        if len(kept):
            weights[kept] = -solve(across[[worst]].toarray().ravel())
        weights[np.abs(weights) < 1e-8] = 0.0
    return weights
