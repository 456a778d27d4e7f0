"""The fitted table: the observed cells rescaled, and the mass on the empty ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Sparse, selection
from ..models.problem import Problem
from ..solvers.solution import Solution
from ..tables import sampling
from ..tables.cells import Cells
from ..tables.factored import ratio
from ..tables.operators import cross, gram, union_entries
from ..tables.stack import Axes, Stack, arrange, narrow, project, widen
from .spread import Spread


class FittedTable:
    """By the axes of the whole table. Mass on empty cells is uniform over unmodelled variables."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, self._solution = problem, solution
        self.empty_mass = float((solution.empty.cost * solution.nu).sum())
        self._position = {axis: i for i, axis in enumerate(problem.axes)}

    @cached_property
    def cells(self) -> Cells:
        """The fitted counts of the observed cells."""
        problem, m = self.problem, self._solution.m
        if len(problem.axes) == len(problem.table.shape):
            return replace(problem.cells, counts=m)
        return problem.table._cells.rescale(problem.axes, ratio(m, problem.cells.counts))

    @cached_property
    def spread(self) -> Spread | None:
        solution = self._solution
        # Rounding can leave a trace of mass on some cliques and none on others.
        tree = solution.empty.tree
        somewhere = (
            np.add.reduceat(solution.nu, tree.stack.starts).all() if tree else self.empty_mass
        )
        return Spread(self.problem.stack, solution.empty, solution.nu) if somewhere else None

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered, stack = tuple(sorted(axes)), self.problem.stack
        inner, share = self._modelled_part(ordered)
        home = next((m for m in stack.margins if set(inner) <= set(m)), None)
        if home is not None and len(inner) == len(ordered):
            return arrange(narrow(stack.part(self._solution.mu, home), home, inner), axes)
        out = self.cells.margin(ordered)
        if self.spread is not None:
            modelled = [self.problem.axes[i] for i in inner]
            out += widen(self.spread.margin(inner) * share, modelled, ordered)
        return arrange(out, axes)

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        """The level numbers of `n` independent records."""
        table, records = self.problem.table, sampling.draw(self.cells, n, rng)
        if self.spread is not None:
            unseen = np.flatnonzero(rng.random(n) * table.total < self.empty_mass)
            others = sampling.uniform(table.shape, len(unseen), rng)
            others[:, self.problem.axes] = sampling.draw(self.spread.table, len(unseen), rng)
            records[unseen] = others
        return records

    def is_unique(self, axes: Sequence[int]) -> bool:
        """Whether this margin is the same however the mass on empty cells is spread."""
        inner, share = self._modelled_part(tuple(sorted(axes)))
        return self.spread is None or (share == 1 and self.spread.is_unique(inner))

    def cross(self, axes: Axes) -> Sparse:
        """`M_axes diag(m) M'`: the sorted margin `axes` against the modelled ones."""
        problem, shape = self.problem, self.problem.table.shape
        inner, share = self._modelled_part(axes)
        if len(inner) == len(axes):
            block = cross(replace(problem.cells, counts=self._solution.m), inner, problem.stack)
        else:
            margins = [[problem.axes[i] for i in margin] for margin in problem.stack.margins]
            block = cross(self.cells, axes, Stack(shape, margins))
        if self.spread is None:
            return block
        index = project(shape, axes, [problem.axes[i] for i in inner])
        inner_cross = self.spread.cross(inner)
        return (
            block + selection(index, np.full(len(index), share), inner_cross.shape[0]) @ inner_cross
        )

    def covariance(self) -> Sparse:
        """`V = M diag(m) M'`."""
        stack = self.problem.stack
        V = gram(replace(self.problem.cells, counts=self._solution.m), stack)
        if self.spread is None:
            return V
        return V + sparse.vstack([self.spread.cross(axes) for axes in stack.margins], format="csr")

    def gram(self, stack: Stack) -> Sparse:
        """The same for any margins, by the axes of the whole table."""
        if self.spread is None:
            return gram(self.cells, stack)
        unions, rows, columns, sources = union_entries(stack)
        entries = np.concatenate([self.margin(axes).ravel() for axes in unions.margins])[sources]
        return sparse.csr_array((entries, (rows, columns)), shape=(stack.size, stack.size))

    def is_positive(self) -> bool:
        """Whether every cell of the whole table is."""
        problem, table = self.problem, self.problem.table
        n_collapsed = prod(problem.cells.shape)
        if table._cells.n_observed < problem.cells.n_observed * (table.n_cells // n_collapsed):
            return False
        n_empty = n_collapsed - problem.cells.n_observed
        if not n_empty or self.spread is None or self._solution.vanishing.any():
            return not n_empty
        return self.spread.fills(n_empty)

    def _modelled_part(self, axes: Axes) -> tuple[Axes, float]:
        """Those of `axes` that are modelled, in the problem's numbering; and one cell's share of
        the others."""
        shape = self.problem.table.shape
        inner = tuple(self._position[axis] for axis in axes if axis in self._position)
        return inner, 1 / prod(shape[axis] for axis in axes if axis not in self._position)
