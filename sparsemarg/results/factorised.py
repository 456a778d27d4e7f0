"""The fit of a graphical model, one conditional distribution at a time.

The factors' estimates are independent in large samples, so a variance is a sum over them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import collected, listing
from ..linalg import Sparse
from ..memory import require
from ..models.base import Model, Names
from ..models.factors import Factor, FactorisedProblem
from ..models.loglinear import Loglinear
from ..models.problem import Sampling
from ..solvers.certificate import Certificate, Solved
from ..solvers.control import Control
from ..tables.factored import ratio
from ..tables.network import Conditional, Network
from ..tables.stack import Axes, Stack, arrange, narrow, project, widen
from ..tables.table import Table
from .estimates import Estimates
from .fit import Fit, checked_errors
from .notes import on_likelihood_zeros
from .scoped import ScopedFit

Fitter = Callable[[Table, Model, Sampling, Control], Fit]
_CHEAP = 10**5  # cells, in summing out the graph


@dataclass(frozen=True, eq=False)
class FactorisedSolution(Solved):
    fitted: list[Floats]  # each factor's counts, with the observed margin of its parents
    n_constraints: int  # within the factors


def fit_apart(problem: FactorisedProblem, control: Control, fitter: Fitter) -> "FactorisedFit":
    fits, fitted = [], []
    for factor in problem.factors:
        counts = problem.table._cells.margin(_axes(problem, factor))
        if factor.model is not None:
            table = _table(problem, factor, counts)
            fits.append(fitter(table, factor.model, factor.sampling, control))
            counts = fits[-1]._exact_margin(range(counts.ndim))
        fitted.append(counts)
    worst = min(fits, key=lambda fit: (fit.converged, -fit.n_iter), default=None)
    control.history = worst._control.history if worst else []
    solution = FactorisedSolution(
        method=worst.method if worst else "closed-form",
        n_iter=worst.n_iter if worst else 0,
        certificate=_together([fit.certificate for fit in fits], control.tol),
        failure=worst and worst._failure and f"in '{worst.model}', {worst._failure}",  # type: ignore[arg-type]
        fitted=fitted,
        n_constraints=sum(fit.nominal_df for fit in fits),
    )
    return FactorisedFit(problem, solution, control, fitter)


class FactorisedFit(ScopedFit):
    def __init__(
        self,
        problem: FactorisedProblem,
        solution: FactorisedSolution,
        control: Control,
        fitter: Fitter,
    ) -> None:
        self._problem, self._solution, self._fitter = problem, solution, fitter
        conditionals, self._unseen, free = [], list[Names](), 1 - solution.n_constraints
        for factor, counts in zip(problem.factors, solution.fitted):
            axes = tuple(map(problem.axes.index, _axes(problem, factor)))
            parents = tuple(sorted(map(problem.axes.index, problem.table._axes(factor.parents))))
            totals = widen(narrow(counts, axes, parents), parents, axes)
            shares = np.where(totals > 0, ratio(counts, totals), totals.size / counts.size)
            conditionals.append(Conditional(axes, parents, shares))
            self._unseen += [] if totals.all() else [factor.nodes]
            free += counts.size - totals.size
        self._network = Network(problem.cells.shape, problem.table.total, conditionals)
        super().__init__(problem, solution, control, self._network)
        self.nominal_df = prod(problem.cells.shape) - free
        self.boundary = not all(counts.all() for counts in solution.fitted)

    @cached_property
    def df(self) -> int:
        """A DAG's has the cells that are not zero, less the conditionals that the data show."""
        is_lowered = self._df_allows_for_zeros and self.boundary
        if not is_lowered or (cells := self._network.n_positive(_CHEAP)) is None:
            return self.nominal_df
        for counts, one in zip(self._solution.fitted, self._network.conditionals):
            cells -= int(
                np.count_nonzero(counts) - np.count_nonzero(narrow(counts, one.axes, one.parents))
            )
        return min(cells - 1, self.nominal_df)

    @property
    def _df_allows_for_zeros(self) -> bool:
        return all(factor.model is None for factor in self._problem.factors)

    @property
    def mle_exists(self) -> bool:
        return not self.boundary

    def conditional(self, name: str) -> Floats:
        """The fitted distribution of a variable given its parents, whose axes come first in the
        order of the table. It is uniform where their levels were never seen together."""
        problem = self._problem
        (axis,) = self.table._axes([name])
        graph = problem.factors[0].graph
        parents = sorted(self.table._axes(a for a, b in graph.arrows if b == name))
        for factor, one in zip(problem.factors, self._network.conditionals):
            if factor.nodes == (name,):
                return arrange(one.table, [*parents, axis]).copy()
        joint = self._margin([*parents, axis])
        totals = joint.sum(axis=-1, keepdims=True)
        return np.where(totals > 0, ratio(joint, totals), 1 / joint.shape[-1])

    def parameters(self, errors: str = "expected") -> Estimates:
        """The log-linear parameters of each conditional distribution, coded against the first
        levels. As in a regression, their errors are for the observed counts of the parents."""
        parts, problem = [], self._problem
        checked_errors(errors)
        for factor, counts in zip(problem.factors, self._solution.fitted):
            fit = self._refit(factor, counts)
            others = [] if factor.model is None or factor.parents else fit._declared()
            wanted = {str(one): one for one in (*factor.parameters(self.table), *others)}
            parts.append(fit._estimate(list(wanted.values()), "expected"))
        size = sum(len(part.names) for part in parts)
        require(40 * size**2, f"The covariance of {size:,} parameters", "use conditional(name)")
        return Estimates(
            [name for part in parts for name in part.names],
            np.concatenate([part.estimates for part in parts]),
            block_diag(*(np.nan_to_num(part.covariance) for part in parts)),
        )

    def _refit(self, factor: Factor, counts: Floats) -> Fit:
        """Counts that already follow the factor's model, as a fit that has their variances."""
        model = factor.model or Model(Loglinear((factor.parents + factor.nodes,), None))
        with collected():
            table = _table(self._problem, factor, counts)
            return self._fitter(table, model, factor.sampling, replace(self._control, n_iter=0))

    def _covariance(self, stack: Stack, J: Sparse) -> Floats:
        network, margins = self._network, list(map(self._inner, stack.margins))
        require(24 * J.shape[0] ** 2, f"The covariance of {J.shape[0]:,} values", "ask for fewer")
        bearing = network.ancestors([axis for axes in margins for axis in axes])
        covariance = np.zeros((J.shape[0], J.shape[0]))
        for factor, one in zip(self._problem.factors, network.conditionals):
            if one not in bearing:
                continue
            # From the derivatives by the logarithms of its conditionals, those by its counts.
            by_logs = (
                J @ sparse.vstack([self._cross(axes, one.axes) for axes in margins])
            ).toarray()
            m = network.margin(one.axes)
            parent = project(network.shape, one.axes, one.parents)
            by_parent = linalg.selection(parent, np.ones(m.size), parent.max() + 1)
            rows = (
                ratio(by_logs, m.ravel())
                - ratio(by_logs @ by_parent, m.ravel() @ by_parent)[:, parent]
            )
            if factor.model is None:
                covariance += linalg.product(rows * m.ravel(), rows.T)
            else:
                whole = Stack(m.shape, [range(m.ndim)])
                covariance += self._refit(factor, m)._covariance(whole, sparse.csr_array(rows))
        if self.sampling == "poisson":
            total = J @ np.concatenate([network.margin(axes).ravel() for axes in margins])
            covariance += np.outer(total, total) / network.total
        return covariance

    def _variances_at(self, axes: Axes, cells: Ints | slice) -> tuple[Floats, Floats]:
        stack, m = Stack(self.table.shape, [axes]), self._margin(axes).ravel()[cells]
        of_fitted = self._covariance(
            stack, sparse.eye_array(stack.size, format="csr")[cells]
        ).diagonal()
        left = m - of_fitted
        if self.sampling != "poisson":
            strata = self._inner(tuple(sorted(self.table._axes(self._strata))))
            across = self._cross(self._inner(axes), strata)
            left -= across[cells].power(2) @ ratio(np.ones(1), across.sum(axis=0))
        return np.where(of_fitted > 1e-9 * m, of_fitted, 0.0), np.where(left > 1e-9 * m, left, 0.0)

    def _cross(self, axes: Axes, others: Axes) -> Sparse:
        shape, union = self._network.shape, sorted({*axes, *others})
        places = project(shape, union, axes), project(shape, union, others)
        return sparse.csr_array((self._network.margin(union).ravel(), places))

    def _shows(self, names: Names) -> bool:
        return self._network.cost(self._inner(tuple(self.table._axes(names)))) <= _CHEAP

    def _errors_are_cheap(self) -> bool:
        return (
            self.converged
            and len(self._problem.factors) <= 20
            and prod(self._network.shape) <= 10**9
        )

    def _notes(self) -> Iterator[str]:
        yield from on_likelihood_zeros(self, 0)
        if self._unseen:
            yield (
                f"Some levels of the parents of"
                f" {listing(n for nodes in self._unseen for n in nodes)}"
                " were never seen together. The data say nothing of the distribution there, and it"
                " is taken to be uniform."
            )
        yield from self._on_approximation()


def _axes(problem: FactorisedProblem, factor: Factor) -> list[int]:
    return sorted(problem.table._axes(factor.parents + factor.nodes))


def _table(problem: FactorisedProblem, factor: Factor, counts: Floats) -> Table:
    levels = problem.table._levels_of(_axes(problem, factor))
    return Table.from_array(counts, list(levels), levels)


def _together(certificates: Sequence[Certificate], tol: float) -> Certificate:
    every = [Certificate(0.0, 0.0, 1.0, 0.0, True, True, tol), *certificates]
    least, gaps = [c.least_z for c in every], [c.duality_gap for c in every]
    return Certificate(
        max(c.constraint_violation for c in every),
        max(c.stationarity for c in every),
        None if None in least else min(z for z in least if z is not None),
        None if None in gaps else sum(gap for gap in gaps if gap is not None),
        all(c.all_cells_checked for c in every),
        all(c.local_maximum for c in every),
        tol,
    )
