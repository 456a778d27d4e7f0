"""A model lowered to constraints on stacked margins."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import limits
from ..errors import in_figures, listing
from ..factors.distribution import Distribution, StoredTable
from ..factors.junction import JunctionTree
from ..linalg import Matrix
from ..margins.cells import SparseCells
from ..margins.operators import Operator, operator
from ..margins.stack import Stack
from ..memory import require
from ..models.base import Block, Layout, Model, Term, by_stratum, expanded
from ..models.constraints import Constraints, Rows
from ..models.forms import SmoothFunction
from ..models.names import Names, margin_text
from ..tables.crosstab import Crosstab, cell_text
from .base import Problem, Sampling
from .matching import wider_levels

_BYTES_PER_MARGIN_CELL = 1500  # its rows, its share of the Newton system, and the iterates


@dataclass(frozen=True, eq=False)
class MarginalProblem(Problem):
    """Maximise `sum(n log m) - sum(m)` over the cells, subject to constraints on `mu = M m`.

    The first `n_fixed` constraints hold the sampling totals. Models speak of probabilities, so a
    Poisson fit has the observed total too.
    """

    layout: Layout
    blocks: list[tuple[Term, Block]]  # in the order of their rows
    constraints: Constraints
    n_fixed: int

    @property
    def stack(self) -> Stack:
        return self.layout.stack

    @cached_property
    def tree(self) -> JunctionTree:
        """A junction tree whose cliques hold the constrained margins."""
        return JunctionTree.covering(self.stack.shape, self.stack.margins)

    @cached_property
    def operator(self) -> Operator:
        return operator(self.cells, self.stack)

    @cached_property
    def observed(self) -> Floats:
        """The observed margins, stacked."""
        return self.operator.margins(self.cells.counts)

    @property
    def sample(self) -> Distribution:
        """The data, as far as their margins and the covariances of those are needed."""
        return StoredTable(self.cells)

    @property
    def n_effective(self) -> float:
        """The number of records that those covariances are estimated from."""
        return self.table.total

    def indicators(self, records: SparseCells, which: Ints) -> Matrix:
        """Return what some of the listed `records` each add to the stacked margins."""
        return self.stack.incidence(records.codes[which])

    @cached_property
    def sources(self) -> Ints:
        """The block that each constraint comes from, or -1 for a sampling total."""
        lengths = [self.n_fixed, *(len(block.rows) for _, block in self.blocks)]
        return np.repeat(np.arange(-1, len(self.blocks)), lengths)

    def name_of(self, row: int) -> str:
        """Return the name of the inequality in this row."""
        source = self.sources[row]
        return self.blocks[source][1].names[row - int(np.searchsorted(self.sources, source))]

    def equalities(self) -> "MarginalProblem":
        """Return the same problem without its inequalities."""
        if not any(term.is_inequality for term, _ in self.blocks):
            return self
        kept = np.setdiff1d(np.arange(len(self.constraints)), self.constraints.bounded)
        blocks = [(term, block) for term, block in self.blocks if not term.is_inequality]
        return replace(self, blocks=blocks, constraints=self.constraints.take(kept))

    def empty_strata(self, zero: NDArray[np.bool_]) -> Ints:
        """Return the margin cells of the strata, under any `given`, whose cells are all `zero`."""
        strata = [block.strata for _, block in self.blocks if block.strata is not None]
        cells = [places[zero[places].all(axis=1)].ravel() for places in strata]
        return np.unique(np.concatenate([np.empty(0, np.int64), *cells]))

    def vacuous_rows(self, empty: Ints) -> Ints:
        """Return the indices of the constraints within the strata that `empty_strata` found."""
        void = [np.zeros(self.n_fixed, bool)]
        for _, block in self.blocks:
            is_empty = [False] if block.strata is None else np.isin(block.strata[:, 0], empty)
            void.append(np.tile(is_empty, len(block.rows) // len(is_empty)))
        return np.flatnonzero(np.concatenate(void))

    def describe(self, rows: Ints) -> str:
        """Name the parts of the model that the constraints `rows` come from, for a message."""
        totals = f"the fixed totals of {listing(self.sampling.strata)}"
        fixed = totals if self.sampling.strata else "the probabilities adding up to one"
        parts = [f"'{self.blocks[i][0]}'" for i in np.unique(self.sources[rows]) if i >= 0]
        return listing([*parts, fixed] if (rows < self.n_fixed).any() else parts)

    def cell_text(self, stack: Stack, place: int) -> str:
        """Name, by its labels, the cell at `place` of a stack over this problem's axes."""
        return cell_text(
            {name: self.layout.levels[name] for name in self.layout.axis}, stack, place
        )


def lower_marginal(
    data: Crosstab, model: Model, sampling: Sampling, is_whole: bool = False
) -> MarginalProblem:
    """Lower a model to constraints. It `is_whole` if the data are complete and nothing joins it."""
    terms = expanded(model, data)
    terms = [terms[0].alone()] if is_whole and len(terms) == 1 else terms
    margins = [margin for term in terms for margin in term.margins()]
    margins += [sampling.strata] if sampling.strata else []
    axes = tuple(sorted({axis for margin in margins for axis in data.axes(margin)}))
    table = data.with_levels(wider_levels(data.levels, terms))

    names, shape = table.names, table.shape
    axis = {names[kept]: i for i, kept in enumerate(axes)}
    stack = Stack([shape[kept] for kept in axes], [map(axis.__getitem__, m) for m in margins])
    largest = stack.margins[stack.sizes.index(max(stack.sizes))]
    require(
        _BYTES_PER_MARGIN_CELL * stack.size,
        f"Constraining {in_figures(stack.size)} margin cells",
        f"the largest margin is {margin_text(tuple(names[axes[i]] for i in largest))}: use fewer"
        " variables in it, or merge levels",
    )
    limits.MARGIN_CELLS.check(stack.size, "The model")

    cells = table.cells.collapse(axes)
    known = cells if data.has_counts else None
    layout = Layout(table.levels, axis, stack, table.total, known, sampling.strata)
    blocks = sorted(((term, term.lower(layout)) for term in terms), key=lambda b: b[1].kind)
    fixed = _fixed_totals(table, layout, sampling.strata)
    constraints = _joined(fixed, blocks, layout)
    limits.CONSTRAINTS.check(len(constraints) - len(fixed), "The model")
    return MarginalProblem(
        data, table, model, sampling, axes, cells, layout, blocks, constraints, len(fixed)
    )


def _joined(fixed: Rows, blocks: list[tuple[Term, Block]], layout: Layout) -> Constraints:
    linear, log, smooth = [fixed], list[Rows](), []
    for _, block in blocks:
        if isinstance(block.rows, SmoothFunction):
            smooth.append(block.rows)
        else:
            (log if block.log else linear).append(block.rows)
    is_bounded = np.repeat(
        [term.is_inequality for term, _ in blocks], [len(block.rows) for _, block in blocks]
    )
    return Constraints(
        Rows.joined(linear, layout.stack.size),
        Rows.joined(log, layout.stack.size + len(layout.lumps)),
        layout.lumps,
        SmoothFunction.joined(smooth) if smooth else None,
        len(fixed) + np.flatnonzero(is_bounded),
    )


def _fixed_totals(table: Crosstab, layout: Layout, strata: Names) -> Rows:
    stack = layout.stack
    if strata:
        places, totals = by_stratum(layout.places(strata), strata), table.margin(*strata).ravel()
    else:
        smallest = stack.margins[stack.sizes.index(min(stack.sizes))]
        places, totals = stack.places(smallest).reshape(1, -1), np.array([table.total])
    ends = np.arange(len(places) + 1, dtype=np.int32) * places.shape[1]
    arrays = np.ones(places.size), places.ravel().astype(np.int32), ends
    return Rows(sparse.csr_array(arrays, shape=(len(places), stack.size)), totals)
