"""The fit of a marginal model to records with missing answers."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import TooLargeError, listing
from ..linalg import Sparse
from ..memory import require
from ..models.incomplete import IncompleteProblem
from ..solvers.control import Control
from ..solvers.incomplete.lifted import LiftedSolution, margins_of_cells, membership
from ..solvers.projection import NEXT_TO_NOTHING, binding
from ..solvers.rank import Rank
from ..tables import sampling
from ..tables.cells import DenseCells, decode
from ..tables.stack import Stack, along_axes, incidence
from .incomplete import IncompleteFit
from .margins import modelled_margins

_VANISHING = 1e-6  # of one observation, or of the mean count
_FLAT = 1e-8


class MissingFit(IncompleteFit):
    def __init__(
        self, problem: IncompleteProblem, solution: LiftedSolution, control: Control
    ) -> None:
        records, self._solution = problem.records, solution
        cells = membership(records).indices
        with np.errstate(all="ignore"):  # a fit that failed may have overflowed
            posterior = records.posterior(np.log(solution.m[cells] / solution.m.sum()))
        super().__init__(problem, solution, control, posterior, solution.saturated)
        self._fitted, self._rank = DenseCells(records.shape, solution.m), Rank(problem.marginal)
        self._tiny = _VANISHING * min(1.0, self.table.total / len(records.counts))
        self._mu = solution.m @ margins_of_cells(problem.marginal)
        self.nominal_df = self._rank.nominal_df
        self.boundary = bool((self._mu < 10 * self._tiny).any())

    @cached_property
    def df(self) -> int:
        """The constraints that bear on what some pattern of answers shows."""
        marginal, rows = self._problem.marginal, np.union1d(self._rank.kept, self._active_rows())
        margins = ([marginal.axes[i] for i in axes] for axes in marginal.stack.margins)
        if all(map(self._seen_together, margins)):
            return len(rows) - marginal.n_fixed
        shape = self.table.shape
        require(40 * len(rows) * len(self._solution.m), "Counting the df", "leave out columns")
        J = marginal.constraints.take(rows).jacobian(self._mu + self._tiny)
        by_cell = (margins_of_cells(marginal) @ J.T).toarray()
        by_cell /= np.abs(by_cell).max(axis=0)
        differences = [np.eye(c) - np.outer(np.arange(c) > 0, np.arange(c) == 0) for c in shape]
        unseen = along_axes(differences, by_cell.reshape(*shape, -1))[~self._shown_effects()]
        return len(rows) - marginal.n_fixed - linalg.row_space(unseen).shape[1]

    @property
    def mle_exists(self) -> bool:
        return bool(self._solution.m.min() > self._tiny)

    @property
    def active_constraints(self) -> list[str]:
        return [self._problem.marginal.name_of(row) for row in self._active_rows()]

    def _active_rows(self) -> Ints:
        constraints = self._problem.marginal.constraints
        slack = constraints.value(self._mu) / constraints.scales(self._mu, self._tiny)
        return constraints.bounded[slack[constraints.bounded] < 1e-6]

    def _margin(self, axes: Sequence[int]) -> Floats:
        return self._fitted.margin(axes)

    def _exact_margin(self, axes: Sequence[int]) -> Floats:
        return np.where((m := self._margin(axes)) < self._tiny, 0.0, m)

    def _draw(self, n: int, rng: np.random.Generator) -> Ints:
        return sampling.draw(self._fitted, n, rng)

    @cached_property
    def _variances(self) -> tuple[Ints, Sparse, Floats, Floats, Floats]:
        """The cells with mass; what the likelihood and the constraints see of them, in units of
        their standard deviations; an orthonormal basis of that; and in it, the directions along the
        model, scaled by their standard errors, and those that are flat."""
        problem, marginal = self._problem, self._problem.marginal
        live = np.flatnonzero(self._solution.m > self._tiny)
        root = sparse.diags_array(np.sqrt(self._solution.m[live]))
        A, M = (
            membership(problem.records)[:, live] @ root,
            margins_of_cells(marginal)[live].T @ root,
        )
        E = sparse.vstack([A, M], format="csr")
        require(60 * E.shape[0] ** 2, "The information of these records", "leave out columns")
        gram = (E @ E.T).toarray()
        kept = linalg.independent_rows(gram)
        T = linalg.whitener(gram[np.ix_(kept, kept)], 1e-15)
        of_records, of_margins = np.split(linalg.product(gram[:, kept], T.T), [A.shape[0]])

        q, mu, n = A @ root.diagonal(), M @ root.diagonal(), problem.records.counts
        rows = marginal.constraints.take(np.union1d(self._rank.kept, self._active_rows()))
        constraints = binding(rows.as_equalities(), mu, mu == 0)
        mu[mu == 0] = NEXT_TO_NOTHING
        tangent = linalg.Tangent(constraints.jacobian(mu) @ of_margins, 1e-8)
        lam, N = tangent.multipliers((n / q) @ of_records), tangent.null
        along = linalg.product(of_records, N)
        H = linalg.product(along.T * (n / q**2), along)
        values, vectors = linalg.spectrum(
            H + constraints.curvature(mu, lam).between(of_margins @ N)
        )
        directions, curved = linalg.product(N, vectors), values > _FLAT
        half = directions[:, curved] / np.sqrt(values[curved])
        return live, E[kept], T, half, directions[:, ~curved]

    def _spread(self, stack: Stack, J: Sparse) -> tuple[Floats, "np.ndarray"]:
        live, E, T, half, flat = self._variances
        require(40 * J.shape[0] * len(T), f"The variances of {J.shape[0]:,} cells", "ask for fewer")
        M, m = (
            incidence(stack.locate(decode(self.table.shape, live)), stack.size),
            self._solution.m[live],
        )
        G = J @ M.T @ sparse.diags_array(np.sqrt(m))
        seen, whole = linalg.product((G @ E.T).toarray(), T.T), G.power(2).sum(axis=1)
        unseen = whole - np.square(seen).sum(axis=1) + np.square(seen @ flat).sum(axis=1)
        L = linalg.product(seen, half)
        if self.sampling == "poisson":
            L = np.column_stack([L, G @ np.sqrt(m / self.table.total)])
        return L, unseen <= 1e-6 * whole

    def _is_unique(self, axes: Sequence[int]) -> bool:
        try:
            return bool(self._spread(*self._each_cell(axes, slice(None)))[1].all())
        except (TooLargeError, linalg.Breakdown):
            return False

    def _doubt_of(self, names: Sequence[str]) -> str:
        return (
            f"The data do not identify the margin of {listing(names)}: other fits as good share the"
            " partly answered records out differently. Its standard errors show where"
        )

    def _errors_are_cheap(self) -> bool:
        return self.converged and len(self._problem.records.counts) + len(self._mu) <= 3000

    def _notes(self) -> Iterator[str]:
        yield from super()._notes()
        if self.df < self.nominal_df:
            yield f"The data can test only {self.df:,} of the {self.nominal_df:,} constraints."
        if self._errors_are_cheap():
            margins = modelled_margins(self)[:12]
            loose = [names for names in margins if not self._is_unique(self.table._axes(names))]
            yield from (f"{self._doubt_of(names)}." for names in loose[:3])
