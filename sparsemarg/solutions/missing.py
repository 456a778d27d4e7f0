"""The solution of a marginal model for records with missing answers."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import TooLargeError, listing
from ..factors.distribution import StoredTable
from ..inference.linearisation import Linearisation
from ..inference.observed import observed_information
from ..inference.sparseness import Sparseness, constraint_sparseness
from ..linalg import Sparse
from ..margins.cells import Cells, DenseCells, SparseCells, decode, sort_keys
from ..margins.stack import along_axes
from ..memory import require
from ..problems.incomplete import MissingProblem
from ..problems.rank import Rank
from .incomplete import LikelihoodSolution

_VANISHING = 1e-6  # of one observation, or of the mean count

_DISTINCT = 0.3  # share of the records; past it, blanks are mostly explained away cell by cell


@dataclass(frozen=True, eq=False)
class MissingSolution(LikelihoodSolution):
    problem: MissingProblem
    m: Floats  # every cell, flat

    @cached_property
    def fitted(self) -> StoredTable:
        return StoredTable(DenseCells(self.problem.table.shape, self.m))

    @cached_property
    def record_logs(self) -> Floats:
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            return np.log(self._membership @ self.m / self.m.sum())

    def logs_at(self, codes: Ints) -> Floats:
        return np.log(self.m[sort_keys(self.table.shape, codes)])

    def completed(self, axes: Sequence[int]) -> Floats:
        return self._completed.margin(axes)

    def completed_cells(self) -> Cells:
        return self._completed.listed()

    def exact_margin(self, axes: Sequence[int]) -> Floats:
        return np.where((m := self.fitted.margin(axes)) < self._tiny, 0.0, m)

    def doubt_of_margin(self, axes: Sequence[int]) -> str | None:
        with suppress(TooLargeError, linalg.Breakdown):
            if not np.isnan(self.variances(tuple(sorted(axes)), slice(None))[0]).any():
                return None
        return (
            f"The data do not identify the margin of {listing(self.table.levels_of(axes))}: other"
            " fits as good share the partly answered records out differently. Its standard errors"
            " show where"
        )

    @property
    def nominal_df(self) -> int:
        return self._rank.nominal_df

    @cached_property
    def df(self) -> int:
        """The number of independent constraints that the patterns of answers can test."""
        marginal, rows = self.problem.marginal, np.union1d(self._rank.kept, self.active)
        if all(map(self.seen_together, marginal.outer(marginal.stack).margins)):
            return len(rows) - marginal.n_fixed
        shape = self.table.shape
        require(40 * len(rows) * len(self.m), "Counting the df", "leave out columns")
        J = marginal.constraints.take(rows).jacobian(self._mu + self._tiny)
        by_cell = (self.problem.margins_of_cells @ J.T).toarray()
        by_cell /= np.abs(by_cell).max(axis=0)
        differences = [np.eye(c) - np.outer(np.arange(c) > 0, np.arange(c) == 0) for c in shape]
        unseen = along_axes(differences, by_cell.reshape(*shape, -1))[~self.shown_effects()]
        return len(rows) - marginal.n_fixed - linalg.row_space(unseen).shape[1]

    @property
    def boundary(self) -> bool:
        return bool((self._mu < 10 * self._tiny).any())

    @property
    def mle_exists(self) -> bool:
        return bool(self.m.min() > self._tiny)

    @cached_property
    def sparseness(self) -> Sparseness:
        """The rule for complete records, if the partly answered ones seldom stand alone."""
        marginal, n = self.problem.marginal, self.table.total
        if (distinct := len(self.problem.records.counts)) > _DISTINCT * n:
            return Sparseness.of(
                f"{distinct:,} different records among {n:,.10g}, some with blanks"
            )
        rows = np.union1d(self._rank.kept, marginal.constraints.bounded)
        cells = self.table.cells.collapse(marginal.axes)
        return constraint_sparseness(marginal, cells, rows, self._mu * (self._mu > self._tiny))

    @property
    def active(self) -> Ints:
        constraints = self.problem.marginal.constraints
        slack = constraints.value(self._mu) / constraints.scales(self._mu, self._tiny)
        return constraints.bounded[slack[constraints.bounded] < 1e-6]

    @property
    def active_names(self) -> list[str]:
        return list(map(self.problem.marginal.name_of, self.active))

    @cached_property
    def linearisation(self) -> Linearisation:
        problem, live = self.problem, np.flatnonzero(self.m > self._tiny)
        cells = SparseCells(self.table.shape, decode(self.table.shape, live), self.m[live])
        rows, records = np.union1d(self._rank.kept, self.active), problem.records
        membership = self._membership[:, live]
        return observed_information(problem.marginal, rows, cells, membership, records.counts)

    @property
    def errors_are_cheap(self) -> bool:
        return (
            self.convergence.converged and len(self.problem.records.counts) + len(self._mu) <= 3000
        )

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.df < self.nominal_df:
            yield f"The data can test only {self.df:,} of the {self.nominal_df:,} constraints."
        if self.errors_are_cheap:
            doubts = map(self.doubt_of_margin, map(self.table.axes, self.modelled_margins()[:12]))
            yield from (f"{doubt}." for doubt in islice(filter(None, doubts), 3))

    @property
    def _membership(self) -> Sparse:
        return self.problem.records.membership

    @cached_property
    def _completed(self) -> DenseCells:
        A, n = self._membership, self.problem.records.counts
        m = np.maximum(np.nan_to_num(self.m), 1e-200)
        return DenseCells(self.table.shape, m * ((n / (A @ m)) @ A))

    @cached_property
    def _rank(self) -> Rank:
        return Rank(self.problem.marginal)

    @cached_property
    def _mu(self) -> Floats:
        return self.m @ self.problem.margins_of_cells

    @property
    def _tiny(self) -> float:
        return _VANISHING * min(1.0, self.table.total / len(self.problem.records.counts))
