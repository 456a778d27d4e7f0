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
from .marginal import MarginalProblem
from .space import CONFLICT, MarginSpace


class Rank:
    """The independent constraints of a problem. Raises `ModelError` if the others conflict.

    `kept` numbers the independent equalities, and `needed` those and the inequalities.
    """

    def __init__(self, whole: MarginalProblem) -> None:
        self._whole, self._problem = whole, whole.equalities()
        self._along: Sparse | None = None
        self._kept: Ints = np.arange(len(self._problem.constraints))
        if not self._is_known():
            self._find()
        self.kept = self.needed = self._kept
        if len(bounded := whole.constraints.bounded):
            self.kept = np.delete(np.arange(len(whole.constraints)), bounded)[self._kept]
            self.needed = np.union1d(self.kept, bounded)

    @property
    def nominal_df(self) -> int:
        return len(self.kept) - self._problem.n_fixed

    def unmet(self) -> Ints:
        """Return the constraints that no positive margins were found to satisfy.

        That is a hint and no proof: the model may still hold on the boundary.
        """
        space, constraints = self._space, self._whole.constraints
        # What the uniform table satisfies is no contradiction, unless it fixes probabilities.
        at_centre, at_uniform = (
            space.meets(constraints, x) for x in (space.interior, space.uniform)
        )
        if constraints.is_linear or at_centre or (at_uniform and not constraints.log.value.any()):
            return self.kept[:0]
        errors = space.errors(constraints, space.general_point(constraints))
        return np.flatnonzero(np.abs(errors) > 1e3 * CONFLICT)

    def df_within(self, empty: Ints) -> int:
        """Return the rank of the constraints among tables whose margin cells `empty` are zero."""
        problem = self._problem
        rest = np.setdiff1d(
            np.arange(problem.n_fixed, len(problem.constraints)), problem.vacuous_rows(empty)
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

    def _is_known(self) -> bool:
        blocks, strata = self._problem.blocks, set(self._problem.sampling.strata)
        return len(blocks) < 2 and all(
            block.independent and strata <= set(term.given) for term, block in blocks
        )

    def _find(self) -> None:
        problem, space, constraints = self._problem, self._space, self._problem.constraints
        self._analyse(space.interior)
        redundant = len(self._kept) < len(constraints)
        off_model = not space.meets(constraints, space.interior)
        if redundant or (off_model and len(constraints.log)):
            _require_consistent(problem, space)
        if not constraints.is_linear and (off_model or redundant):
            point = space.general_point(constraints)
            if off_model or np.abs(space.errors(constraints, point)).max() <= 1e3 * CONFLICT:
                self._analyse(point)

    def _analyse(self, point: Floats) -> None:
        problem = self._problem
        self._along = self._space.along(problem.constraints.jacobian(point))
        # Keep linear rows rather than logarithms, and rows on large margins rather than on small:
        # the former tend to imply the latter everywhere, and not just near the point.
        keys = [(block.kind, -max(map(len, term.margins()))) for term, block in problem.blocks]
        priority = np.array([*map(sorted(keys).index, keys), 0])[problem.sources]
        chosen = linalg.independent_rows(self._along @ self._along.T, priority)
        self._kept = np.union1d(np.arange(problem.n_fixed), chosen)


def contradiction(
    problem: MarginalProblem, rows: Ints, why: str = "no table satisfies"
) -> ModelError:
    return ModelError(f"The constraints contradict each other: {why} {problem.describe(rows)}")


def _require_consistent(problem: MarginalProblem, space: MarginSpace) -> None:
    """Raise `ModelError` if the linear rows conflict, or the log rows do as equations in logs."""
    linear, log = problem.constraints.linear, problem.constraints.log
    at_centre = linear.matrix @ space.centre
    scales = problem.constraints.scales(space.interior, 0.0)[: len(linear)] + np.abs(linear.value)
    weights = _conflict(Rows(space.along(linear.matrix), linear.value - at_centre), scales)
    if weights.any():
        if (
            problem.sampling.strata
            or abs(weights @ at_centre) > CONFLICT * np.abs(weights) @ scales
        ):
            weights[0] = 1.0  # the totals are part of it
        raise contradiction(problem, np.flatnonzero(weights))
    if (weights := _conflict(log, 1.0 + np.abs(log.value))).any():
        raise contradiction(problem, len(linear) + np.flatnonzero(weights))


def _conflict(rows: Rows, scales: Floats) -> Floats:
    """Return weights under which the left sides cancel and the right do not, or else zeros."""
    weights = np.zeros(len(rows))
    if (np.abs(rows.value) <= 1e-3 * CONFLICT * scales).all():
        return weights
    gram = rows.matrix @ rows.matrix.T
    kept = linalg.independent_rows(gram)
    errors = np.abs(rows.value)
    if len(kept):
        across = gram[:, kept]
        solve = linalg.Factoriser().factorise(across[kept]).solve
        errors = np.abs(rows.value - across @ solve(rows.value[kept]))
    errors[kept] = 0.0
    if errors[worst := np.argmax(errors / scales)] > CONFLICT * scales[worst]:
        weights[worst] = 1.0
        if len(kept):
            weights[kept] = -solve(across[[worst]].toarray().ravel())
        weights[np.abs(weights) < 1e-8] = 0.0
    return weights
