"""Estimates from the first two moments of the margins: weighted least squares, and GEE.

Both solve `y - mu = V J' tau` with `h(mu) = 0`, Rudas and Bergsma's (29). Grizzle, Starmer and Koch
take `V`, `J` and `h` at the observed margins `y`, and so need no iteration. GEE takes them at `mu`,
with `V` that of a working table.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..errors import ModelError
from ..linalg import Sparse
from ..models.problem import Problem
from ..tables.factored import Factored
from ..tables.junction import JunctionTree, is_decomposable
from ..tables.operators import union_entries
from ..tables.stack import Axes, Stack, narrow
from .certificate import Certificate, Solved
from .control import Control
from .projection import Projection, wald
from .rank import Rank


@dataclass(frozen=True, eq=False)
class MomentSolution(Solved):
    mu: Floats  # where the derivatives are taken


class Working:
    """The table of greatest entropy with these margins, in which any two that meet are independent
    given what they share. If the margins form a cycle, all variables are independent in it."""

    def __init__(self, stack: Stack, mu: Floats) -> None:
        self._stack, self._is_tree = stack, is_decomposable(stack.margins)
        singles = [(axis,) for axis in range(len(stack.shape))]
        tree = JunctionTree.covering(stack.shape, stack.margins if self._is_tree else singles)
        homes = [next(m for m in stack.margins if set(c) <= set(m)) for c in tree.cliques]
        tables = [narrow(stack.part(mu, m), m, c).ravel() for m, c in zip(homes, tree.cliques)]
        self._table = Factored.from_cliques(tree, np.concatenate(tables))

    def cross(self, margins: Sequence[Axes]) -> Sparse:
        """These sorted margins, one after another, against the modelled ones."""
        stack = self._stack
        if self._is_tree:
            return sparse.vstack([self._table.cross(axes, stack) for axes in margins], format="csr")
        both = Stack(stack.shape, [*stack.margins, *margins])
        unions, rows, columns, sources = union_entries(both)
        entries = np.concatenate([self._table.margin(axes).ravel() for axes in unions.margins])
        V = sparse.csr_array((entries[sources], (rows, columns)), shape=(both.size, both.size))
        return V[np.concatenate([both.places(axes).ravel() for axes in margins])][:, : stack.size]


def solve(problem: Problem, control: Control) -> MomentSolution:
    if len(problem.constraints.bounded):
        raise ModelError(f"method={control.method!r} takes no inequalities; use method='auto'")
    kept = Rank(problem).kept
    if control.method == "gee":
        return _estimating_equations(problem, kept, control)
    if np.isnan(wald(problem, kept)[0]):
        raise ModelError(
            "Zeros in the data leave weighted least squares undefined; use maximum likelihood,"
            " with method='auto'"
        )
    certificate = Certificate(0.0, 0.0, None, None, True, False, control.tol)
    return MomentSolution("gsk", 0, certificate, None, problem.observed)


def _estimating_equations(problem: Problem, kept: "np.ndarray", control: Control) -> MomentSolution:
    """Fisher scoring, with steps cut short where they grow, or would empty a cell."""
    y, stack, constraints = problem.observed, problem.stack, problem.constraints.take(kept)
    uniform = np.repeat(problem.table.total / np.array(stack.sizes), stack.sizes)
    mu, length, change, violation = 0.99 * y + 0.01 * uniform, 1.0, np.inf, np.inf
    why = "it reached max_iter"
    while True:
        V = Working(stack, mu).cross(stack.margins)
        try:
            with np.errstate(all="ignore"):
                step = y - mu - V @ Projection(constraints, mu, mu == 0, V).pull(y - mu)
        except linalg.Breakdown:
            why = "its system could not be factorised"
            break
        every = problem.constraints
        violation = float(np.abs(every.value(mu) / every.scales(mu, problem.slack)).max())
        before, change = change, float((np.abs(step) / (mu + problem.slack)).max())
        if max(violation, change) <= control.tol or control.exhausted:
            break
        length = min(1.0, 1.2 * length) if change < before else max(length / 2, 0.05)
        mu = mu + min(length, 0.9 / max((-step / mu).max(), 0.9)) * step
        control.step_taken(lambda: np.nan, violation, change)
        if mu.min() < 1e-60 * problem.table.total:
            why = "the equations have no solution with positive margins"
            break
    failure = (
        f"{why} after {control.n_iter} iterations; the residual is {max(violation, change):.1e}"
    )
    certificate = Certificate(violation, change, None, None, True, False, control.tol)
    converged = max(violation, change) <= control.tol
    return MomentSolution("gee", control.n_iter, certificate, None if converged else failure, mu)
