"""The solution of a marginal model for records with missing answers."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError, TooLargeError, listing
from ..factors.distribution import StoredTable
from ..inference.covariance import covariance_of
from ..inference.linearisation import Linearisation
from ..inference.observed import observed_information
from ..inference.rao_scott import Span
from ..inference.sparseness import Sparseness
from ..inference.survey import totals_of
from ..linalg import Sparse
from ..margins.cells import Cells, DenseCells, SparseCells, decode, sort_keys
from ..margins.stack import along_axes
from ..memory import require
from ..problems.incomplete import MissingProblem
from ..problems.marginal import MarginalProblem
from .blanks import BlanksSolution
from .incomplete import LikelihoodSolution

_VANISHING = 1e-6  # of one observation, or of the mean count

_DISTINCT = 0.2  # share of the records; past it, blanks are mostly explained away cell by cell


@dataclass(frozen=True, eq=False)
class MissingSolution(LikelihoodSolution, BlanksSolution):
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
            " show where. A fit with method='gee' estimates it under a working model"
        )

    @property
    def stacked(self) -> Floats:
        return self._mu * (self._mu > self._tiny)

    @cached_property
    def df(self) -> int:
        """The number of independent constraints that the patterns of answers can test."""
        marginal, rows = self.problem.marginal, np.union1d(self.rank.kept, self.active)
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
        """The rule for complete records. The deviance also needs blanks seldom to stand alone."""
        found, n = super().sparseness, self.table.total
        if (distinct := len(self.problem.records.counts)) > _DISTINCT * n:
            why = f"{distinct:,} different records among {n:,.10g}, some with blanks"
            return Sparseness(
                found.holds - {"deviance"}, why if "wald" in found.holds else found.why
            )
        return found if self._is_estimable else Sparseness.of(found.why, deviance=True)

    def inequality_covariance(self, other: MissingProblem) -> Floats:
        """Return the covariance here of another problem's inequalities, under its equalities."""
        marginal, mu = other.marginal, np.maximum(self._mu, self._tiny)
        rows = np.delete(np.arange(len(marginal.constraints)), marginal.constraints.bounded)
        at = replace(self._linearised(marginal, rows), holds_total=False)
        J = marginal.constraints.jacobian(mu)[marginal.constraints.bounded]
        if np.isnan(covariance := covariance_of(at, marginal.outer(marginal.stack), J)).any():
            raise ModelError("The records do not identify the inequalities; use method='gee'")
        return covariance

    @property
    def active(self) -> Ints:
        constraints = self.problem.marginal.constraints
        slack = constraints.value(self._mu) / constraints.scales(self._mu, self._tiny)
        return constraints.bounded[slack[constraints.bounded] < 1e-6]

    @cached_property
    def linearisation(self) -> Linearisation:
        return self._linearised(self.problem.marginal, np.union1d(self.rank.kept, self.active))

    def span(self) -> Span:
        """Return the constraints, on the margins of the working model."""
        problem, sample = self.estimated, self.sampled.sample
        assert sample is not None
        J = problem.constraints.jacobian(self._mu + self._tiny)[self.rank.kept]
        indicators = problem.working.indicators(problem.outer(problem.stack))
        return Span(totals_of(lambda which: indicators(sample.codes[which]), J.T), is_dual=True)

    def _linearised(self, marginal: MarginalProblem, rows: Ints) -> Linearisation:
        live, counts = np.flatnonzero(self.m > self._tiny), self.problem.records.counts
        cells = SparseCells(self.table.shape, decode(self.table.shape, live), self.m[live])
        return observed_information(marginal, rows, cells, self._membership[:, live], counts)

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
    def _mu(self) -> Floats:
        marginal = self.problem.marginal
        return self.fitted.stacked(marginal.outer(marginal.stack).margins)

    @property
    def _tiny(self) -> float:
        return _VANISHING * min(1.0, self.table.total / len(self.problem.records.counts))
