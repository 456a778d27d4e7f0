"""A marginal problem whose data are margins that a working model has estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..factors.distribution import Distribution
from ..linalg import Matrix, Sparse
from ..margins.cells import SparseCells, code_type
from ..margins.stack import Axes, Stack
from ..problems.incomplete import MissingProblem
from ..problems.marginal import MarginalProblem
from ..problems.records import Records
from ..tables.levels import Levels
from .working import WorkingTable


@dataclass(frozen=True, eq=False)
class EstimatedProblem(MarginalProblem):
    """The constraints of a marginal model, on the margins of `working`.

    `cells` has a row for each record, of which only the strata are read.
    """

    working: WorkingTable

    @classmethod
    def of(cls, problem: MissingProblem, records: Records | None = None) -> "EstimatedProblem":
        """Return the problem for its own records, or for others of the same variables."""
        marginal, records = problem.marginal, records or problem.records
        own = {field.name: getattr(marginal, field.name) for field in fields(MarginalProblem)}
        shape, codes = marginal.cells.shape, (records.codes * ~records.unknown)[:, marginal.axes]
        own["cells"] = SparseCells(shape, codes.astype(code_type(shape), "C"), records.counts)
        return cls(**own, working=WorkingTable(records, problem.table.names, marginal.axes))

    @cached_property
    def observed(self) -> Floats:
        return self.sample.stacked(self.stack.margins)

    @cached_property
    def sample(self) -> "_Sample":
        return _Sample(self)

    @cached_property
    def answering(self) -> Floats:
        """How many records have all the variables of each margin."""
        return np.array(list(map(self.working.n_answering, self.outer(self.stack).margins)))

    @property
    def n_effective(self) -> float:
        return float(self.answering.min())

    def labelled(
        self, codes: Ints, unknown: "np.ndarray | None" = None
    ) -> tuple[dict[str, Levels], Ints]:
        return self.table.levels, self.working.records.codes

    def indicators(self, records: SparseCells, which: Ints) -> Floats:
        return self.sample.rows[which]


class _Sample(Distribution):
    """A working table over the axes of a problem, which keeps the rows of its margins."""

    def __init__(self, problem: EstimatedProblem) -> None:
        self.shape, self._problem = problem.cells.shape, problem

    @cached_property
    def rows(self) -> Floats:
        return self._problem.working.rows(self._problem.outer(self._problem.stack))

    def margin(self, axes: Sequence[int]) -> Floats:
        return self._problem.working.margin([self._problem.axes[axis] for axis in axes])

    def gram(self, stack: Stack) -> Sparse:
        assert stack is self._problem.stack
        return self._gram

    def gram_for(self, stack: Stack, n_products: int) -> Matrix:
        if 20 * n_products > stack.size or "_gram" in vars(self):
            return self.gram(stack)
        rows, counts = self.rows, self._problem.cells.counts
        return linalg.Unformed(
            lambda w: np.einsum("i,ij", counts * np.einsum("ij,j", rows, w), rows),
            lambda: np.einsum("i,ij,ij->j", counts, rows, rows),
        )

    def cross(self, axes: Axes, stack: Stack) -> Sparse:
        outer = tuple(self._problem.axes[axis] for axis in axes)
        return self._problem.working.cross(outer, self._problem.outer(stack))

    def draw(self, n: int, rng: np.random.Generator) -> NoReturn:
        self._problem.working.draw(n, rng)

    @cached_property
    def _gram(self) -> Sparse:
        weighted = self.rows.T * self._problem.cells.counts
        return sparse.csr_array(linalg.product(weighted, self.rows))
