"""The solution of a graphical model, one conditional distribution at a time.

The parts' estimates are independent in large samples, so a variance is a sum over them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..arguments import one_of
from ..errors import listing
from ..factors.distribution import StoredTable
from ..factors.factor import Factor
from ..factors.factored import Conditional, FactoredTable
from ..inference.covariance import covariance_of
from ..inference.delta import delta_method
from ..inference.design import DesignInformation
from ..inference.influence import influence_of, listed
from ..inference.linearisation import Information, Linearisation
from ..inference.parameters import ParameterVector
from ..inference.projection import NEXT_TO_NOTHING, binding, constrained
from ..inference.quadratic import Residuals
from ..inference.residuals import constraint_residuals, design_residuals, independence_residuals
from ..linalg import Sparse
from ..margins.cells import DenseCells, decode
from ..margins.stack import Axes, Stack
from ..memory import require
from ..models.base import Functional
from ..models.names import Names
from ..problems.bidirected import BidirectedProblem
from ..problems.graph import GraphPart, GraphProblem
from ..problems.loglinear import JointProblem, LoglinearProblem
from ..problems.lowering import lower
from ..problems.marginal import MarginalProblem
from ..problems.rank import Rank
from ..tables.crosstab import Crosstab
from .base import ERRORS
from .bidirected import linearised, residuals_of
from .notes import on_likelihood_zeros
from .parametric import ParametricSolution

_CHEAP = 10**5  # cells, in summing out the graph


@dataclass(frozen=True, eq=False)
class GraphSolution(ParametricSolution):
    problem: GraphProblem
    counts: list[Floats]  # each part's fitted counts, with the observed margin of its parents
    n_constraints: int  # within the parts

    @cached_property
    def density(self) -> FactoredTable:
        problem, conditionals = self.problem, list[Conditional]()
        for counts, totals in self._factors:
            shares = counts.divided_by(totals).values * (1 if conditionals else self.table.total)
            unseen = totals.broadcast_to(counts.variables) == 0
            shares = np.where(unseen, totals.values.size / shares.size, shares)
            cells = DenseCells(shares.shape, shares.ravel())
            conditionals.append(Conditional(counts.variables, totals.variables, cells))
        return FactoredTable(problem.cells.shape, conditionals)

    @property
    def nominal_df(self) -> int:
        free = sum(counts.values.size - totals.values.size for counts, totals in self._factors)
        return prod(self.problem.cells.shape) - 1 - free + self.n_constraints

    @cached_property
    def df(self) -> int:
        """The nominal df; for a DAG with zeros, positive cells less estimable parameters."""
        is_lowered = self.df_allows_for_zeros and self.boundary
        if not is_lowered or (cells := self.density.count_positive(_CHEAP)) is None:
            return self.nominal_df
        for counts, totals in self._factors:
            cells -= int(np.count_nonzero(counts.values) - np.count_nonzero(totals.values))
        return min(cells - 1, self.nominal_df)

    @property
    def df_allows_for_zeros(self) -> bool:
        return all(part.model is None for part in self.problem.parts)

    @property
    def boundary(self) -> bool:
        return not all(counts.all() for counts in self.counts)

    @cached_property
    def linearisation(self) -> Linearisation:
        """The fit in the logarithms of all its conditional probabilities, part after part."""
        joint = self.density
        families = Stack(joint.shape, [one.variables for one in joint.conditionals])

        def jacobian(axes: Axes) -> Sparse:
            inner = self.problem.inner(axes)
            bearing = Stack(joint.shape, [families.margins[i] for i in joint.ancestors(inner)])
            places = np.concatenate([families.places(x).ravel() for x in bearing.margins])
            widening = linalg.selection(places, np.ones(len(places)), families.size)
            return joint.cross(inner, bearing) @ widening

        information = _SeparateParts(self.problem, joint, families)
        at = Linearisation(self.fitted, jacobian, information, self.problem.strata)
        return replace(at, statistics=self.problem.outer(families).margins)

    def parameters(self, errors: str) -> ParameterVector:
        one_of("errors", errors, ERRORS)
        found, every = [], list[Functional]()
        for part, counts in zip(self.problem.parts, self.counts):
            table = part.table(self.table, counts)
            every += (wanted := part.parameters(table))
            if not self.survey:
                at = _linearised(part, table)
                found.append(delta_method(table, wanted, table.cells.margin, at))
        if self.survey:  # the parts' estimates are then correlated
            return self.estimate(every, errors)
        size = sum(len(one.names) for one in found)
        require(40 * size**2, f"The covariance of {size:,} parameters", "use conditional(name)")
        joined = ParameterVector.of(
            [name for one in found for name in one.names],
            np.concatenate([one.values for one in found]),
            block_diag(*(np.nan_to_num(one.covariance) for one in found)),
        )
        return replace(joined, rules=[rule for one in found for rule in one.rules])

    def residuals(self) -> Iterator[Residuals]:
        """Yield the residuals of the independences between the parts, and of each part's model."""
        families = [(one.variables, one.parents) for one in self.density.conditionals]
        yield from independence_residuals(self.problem, families)
        for part, counts in zip(self.problem.parts, self.counts):
            if part.model is None:
                continue
            fitted = part.table(self.table, counts)
            problem = _lowered(
                part, part.table(self.table, self.table.cells.margin(part.axes(self.table)))
            )
            inner = StoredTable(fitted.cells.collapse(problem.axes))
            if isinstance(problem, LoglinearProblem):
                yield from design_residuals(problem, _linearised(part, fitted), inner)
            elif isinstance(problem, BidirectedProblem):
                yield from residuals_of(problem)
            else:
                mu = inner.stacked(problem.stack.margins)
                yield constraint_residuals(problem, Rank(problem).kept, mu)

    def shows(self, names: Names) -> bool:
        return self.density.cost(self.problem.inner(self.table.axes(names))) <= _CHEAP

    @property
    def errors_are_cheap(self) -> bool:
        is_small = len(self.counts) <= 20 and prod(self.density.shape) <= 10**9
        return self.convergence.converged and is_small

    def notes(self) -> Iterator[str]:
        yield from on_likelihood_zeros(self, 0)
        parts = zip(self.problem.parts, self._factors)
        if unseen := [x for part, (_, n) in parts if not n.values.all() for x in part.nodes]:
            yield (
                f"Some levels of the parents of {listing(unseen)} were never seen together. The"
                " data say nothing of the distribution there, and it is taken to be uniform."
            )

    @cached_property
    def _factors(self) -> list[tuple[Factor, Factor]]:
        """Each part's fitted counts, and their margin over its parents."""
        problem, found = self.problem, []
        for part, counts in zip(problem.parts, self.counts):
            factor = Factor(problem.inner(part.axes(self.table)), counts)
            found.append((factor, factor.margin(problem.inner(self.table.axes(part.parents)))))
        return found


@dataclass(frozen=True, eq=False)
class _SeparateParts(Information):
    """The information of the parts' log conditional probabilities, which is block diagonal."""

    problem: GraphProblem
    joint: FactoredTable
    families: Stack

    def inverse_form(self, rows: Sparse) -> Floats:
        result = np.zeros((rows.shape[0],) * 2)
        for _, G, m, at in self._by_counts(rows):
            if at is None:
                result += linalg.product(G * m.ravel(), G.T)
            else:
                result += covariance_of(at, Stack(m.shape, [range(m.ndim)]), sparse.csr_array(G))
        return result

    def influence(self, rows: Sparse) -> Floats:
        """Return what a record in each cell of each family adds to the rows."""
        require(24 * rows.shape[0] * rows.shape[1], "These design-based errors", "ask for fewer")
        result = np.zeros(rows.shape)
        for span, G, m, at in self._by_counts(rows):
            if at is not None:
                stack, cells = Stack(m.shape, [range(m.ndim)]), decode(m.shape, np.arange(m.size))
                by_cell, along = sparse.csr_array(G), G @ at.jacobian_of(stack.margins)
                G = listed(influence_of(at, cells, stack, by_cell, along).fitted, m.size).T
            result[:, span] = G
        return result

    def directions(self) -> Floats:
        return self.influence(sparse.eye_array(self.families.size, format="csr")).T

    def _by_counts(
        self, rows: Sparse
    ) -> Iterator[tuple[slice, Floats, Floats, Linearisation | None]]:
        """Yield each part's span, the derivatives by its counts, those, and any model's fit."""
        for i, (part, one) in enumerate(zip(self.problem.parts, self.joint.conditionals)):
            if not (own := rows[:, (span := self.families.span(i))]).nnz:
                continue
            # From the derivatives by the logarithms of its conditionals, those by its counts.
            counts = Factor(one.variables, self.joint.margin(one.variables))
            by_logs = Factor(one.variables, own.toarray().reshape(-1, *counts.values.shape))
            of_parents = by_logs.margin(one.parents).divided_by(counts.margin(one.parents))
            G = by_logs.divided_by(counts).values - of_parents.broadcast_to(one.variables)
            m = counts.values
            at = (
                None if part.model is None else _linearised(part, part.table(self.problem.table, m))
            )
            yield span, G.reshape(len(G), -1), m, at


def _linearised(part: GraphPart, table: Crosstab) -> Linearisation:
    """Return the linearisation of a part's fit, at counts that already follow its model."""
    if part.model is None:
        return Linearisation.saturated(table.cells)
    problem = _lowered(part, table)
    estimate, held = StoredTable(table.cells), None
    if isinstance(problem, BidirectedProblem):
        return linearised(problem, problem.cells.margin(problem.axes), estimate)
    if isinstance(problem, MarginalProblem):
        mu = problem.observed
        return constrained(problem, estimate, Rank(problem).kept, mu, mu == 0)
    stack = problem.family.stack
    if isinstance(problem, JointProblem):
        stack, mu = problem.stack, problem.marginal.observed
        constraints = binding(problem.marginal.constraints, mu, mu == 0)
        held = constraints.jacobian(np.where(mu == 0, NEXT_TO_NOTHING, mu)) @ problem.select
    return DesignInformation(problem, StoredTable(problem.cells), stack, held).linearisation(
        estimate
    )


def _lowered(
    part: GraphPart, table: Crosstab
) -> LoglinearProblem | BidirectedProblem | MarginalProblem:
    assert part.model is not None
    kinds = LoglinearProblem, BidirectedProblem, MarginalProblem
    problem = lower(table, part.model, part.sampling, kinds)
    assert isinstance(problem, kinds)
    return problem
