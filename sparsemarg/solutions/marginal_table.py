"""The fitted table: the observed cells rescaled, and the mass on the empty ones."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..factors import sampling
from ..factors.distribution import Distribution, StoredTable
from ..factors.factor import ratio
from ..linalg import Matrix, Sparse, Unformed, selection
from ..margins.cells import Cells
from ..margins.operators import is_quicker_unformed
from ..margins.stack import Axes, Stack, arrange, narrow, project, widen
from ..problems.marginal import MarginalProblem
from .empty_mass import EmptyMass


class MarginalTable(Distribution):
    """The fitted counts of a marginal model, by the axes of the whole table.

    `m` has those of the problem's observed cells, `mu` its margins, and `empty` any mass on empty
    cells, which is uniform over the variables that the model does not mention.
    """

    def __init__(
        self, problem: MarginalProblem, m: Floats, mu: Floats, empty: EmptyMass | None
    ) -> None:
        self.shape, self.problem, self.empty = problem.table.shape, problem, empty
        self._observed, self._mu = StoredTable(replace(problem.cells, counts=m)), mu
        self._modelled = problem.outer(problem.stack)
        self._position = {axis: i for i, axis in enumerate(problem.axes)}

    @cached_property
    def cells(self) -> Cells:
        """The fitted counts of the observed cells."""
        problem, fitted = self.problem, self._observed.cells
        if len(problem.axes) == len(self.shape):
            return fitted
        return problem.table.cells.rescale(problem.axes, ratio(fitted.counts, problem.cells.counts))

    def margin(self, axes: Sequence[int]) -> Floats:
        ordered, stack = tuple(sorted(axes)), self.problem.stack
        inner, share = self._modelled_part(ordered)
        home = next((m for m in stack.margins if set(inner) <= set(m)), None)
        if home is not None and len(inner) == len(ordered):
            return arrange(narrow(stack.part(self._mu, home), home, inner), axes)
        out = self.cells.margin(ordered)
        if self.empty is not None:
            modelled = [self.problem.axes[i] for i in inner]
            out += widen(self.empty.margin(inner) * share, modelled, ordered)
        return arrange(out, axes)

    def draw(self, n: int, rng: np.random.Generator) -> Ints:
        """Return the level numbers of `n` independent records."""
        table, records = self.problem.table, StoredTable(self.cells).draw(n, rng)
        if self.empty is not None:
            unseen = np.flatnonzero(rng.random(n) * table.total < self.empty.margin(()))
            others = sampling.uniform(table.shape, len(unseen), rng)
            others[:, self.problem.axes] = self.empty.table.draw(len(unseen), rng)
            records[unseen] = others
        return records

    def is_unique(self, axes: Sequence[int]) -> bool:
        """Return whether the margin over `axes` is the same however the empty mass is spread."""
        inner, share = self._modelled_part(tuple(sorted(axes)))
        return self.empty is None or (share == 1 and self.empty.is_unique(inner))

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        is_whole = stack.margins == self._modelled.margins
        if not is_whole and (columns := self._places(stack.margins)) is None:
            return super().cross(axes, stack)
        rows = self._places([axes])
        block = self._against_modelled(axes) if rows is None else self._V[rows]
        return block if is_whole else block[:, columns]

    def gram(self, stack: Stack) -> Sparse:
        if stack.margins == self._modelled.margins:
            return self._V
        if (places := self._places(stack.margins)) is not None:
            return self._V[places][:, places]
        return StoredTable(self.cells).gram(stack) if self.empty is None else super().gram(stack)

    def gram_for(self, stack: Stack, n_products: int) -> Matrix:
        if stack.margins != self._modelled.margins or "_V" in vars(self):
            return self.gram(stack)
        own, parts = (
            self.problem.stack,
            [self._observed, *([self.empty.table] if self.empty else [])],
        )
        if not is_quicker_unformed(own, self.problem.cells.n_observed, n_products):
            return self._V
        grams = [part.gram_for(own, n_products) for part in parts]
        return Unformed(lambda w: np.sum([V @ w for V in grams], axis=0), lambda: self._mu)

    def is_positive(self) -> bool:
        """Return whether every cell of the whole table has a positive fitted count."""
        problem, table = self.problem, self.problem.table
        n_collapsed = prod(problem.cells.shape)
        if table.cells.n_observed < problem.cells.n_observed * (table.n_cells // n_collapsed):
            return False
        n_empty = n_collapsed - problem.cells.n_observed
        if not n_empty or self.empty is None:
            return not n_empty
        return self.empty.fills(n_empty)

    def _modelled_part(self, axes: Axes) -> tuple[Axes, float]:
        """Return the modelled `axes` as the problem numbers them, and one over the rest's cells."""
        shape = self.problem.table.shape
        inner = tuple(self._position[axis] for axis in axes if axis in self._position)
        return inner, 1 / prod(shape[axis] for axis in axes if axis not in self._position)

    @cached_property
    def _V(self) -> Sparse:
        V = self._observed.gram(self.problem.stack)
        return V if self.empty is None else V + self.empty.table.gram(self.problem.stack)

    def _places(self, margins: Sequence[Axes]) -> Ints | None:
        """Return where these margins stand among the modelled ones, or `None` if one does not."""
        if not set(margins) <= set(self._modelled.margins):
            return None
        return np.concatenate([self._modelled.places(axes).ravel() for axes in margins])

    def _against_modelled(self, axes: Axes) -> Sparse:
        problem, (inner, share) = self.problem, self._modelled_part(axes)
        if len(inner) == len(axes):
            block = self._observed.cross(inner, problem.stack)
        else:
            block = StoredTable(self.cells).cross(axes, self._modelled)
        if self.empty is None:
            return block
        index = project(self.shape, axes, [problem.axes[i] for i in inner])
        of_empty = self.empty.table.cross(inner, problem.stack)
        return block + selection(index, np.full(len(index), share), of_empty.shape[0]) @ of_empty
