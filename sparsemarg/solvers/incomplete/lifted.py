"""Missing answers under a marginal model, as a problem that the Lagrangian solver already solves.

The likelihood is `sum(n log q)`, where a record's `q` is the sum of the cells that it may be in. So
the records take the place of the observed cells, every true cell is an empty one, and a linear
constraint ties each record to its sum. With linear constraints the problem stays convex.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...linalg import Sparse
from ...memory import in_figures, require
from ...models.base import Block, Layout, Model, Names, Term
from ...models.constraints import Rows
from ...models.problem import Problem, lower
from ...tables.cells import SparseCells, code_type, decode, sort_keys
from ...tables.completions import Completions
from ...tables.junction import JunctionTree
from ...tables.operators import Operator, ScatterOperator
from ...tables.records import Tabulated
from ...tables.stack import incidence
from ...tables.table import Table
from ..certificate import Solved
from ..control import Control
from ..lagrangian.empty import EmptyCells
from ..lagrangian.feasibility import require_feasible
from ..lagrangian.path import maximise
from ..rank import Rank

_RECORD, _SUM, _TOTAL = "\0record", "\0sum", "\0total"  # no variable has these names
_TOLL = 0.01  # the least cost of a cell


@dataclass(frozen=True, eq=False)
class LiftedSolution(Solved):
    m: Floats  # every cell, flat
    saturated: float | None = None  # the greatest `sum(n log q)`, with no model


@dataclass(frozen=True)
class _Tie(Term):
    def margins(self) -> Sequence[Names]:
        return [(_RECORD,), (_SUM,), (_TOTAL,)]

    def lower(self, layout: Layout) -> Block:
        records, sums = layout.places((_RECORD,)), layout.places((_SUM,))
        return Block(Rows.signed_sums([records], [sums], layout.stack.size))

    def __str__(self) -> str:
        return "the records"


class _Lifted(Problem):
    @cached_property
    def operator(self) -> Operator:
        """A record adds to its own place, and to no margin."""
        M = ScatterOperator(self.cells.listed().codes[:0], self.stack)
        M.places = self.layout.places((_RECORD,)).astype(np.uint32)[:, None]
        return M


@dataclass(frozen=True)
class _Listed:
    """The search for the least `z`, among cells that are all listed."""

    empty: EmptyCells

    def least_value(self, w: Floats) -> tuple[float, bool]:
        return float((self.empty.cost + self.empty.effects @ w).min()), True


def membership(records: Completions) -> Sparse:
    """A row for each record, with a one for each cell that it may be in."""
    size, ends = prod(records.shape), np.append(records.firsts, len(records.codes))
    require(
        size * (300 + 40 * len(records.shape)),
        f"Fitting missing answers on {in_figures(size)} cells",
        "leave out columns, or use a log-linear model",
    )
    arrays = np.ones(len(records.codes)), sort_keys(records.shape, records.codes), ends
    return sparse.csr_array(arrays, shape=(len(records.counts), size))


def margins_of_cells(problem: Problem) -> Sparse:
    """`M'`, over all the cells of the whole table."""
    shape = problem.table.shape
    codes = decode(shape, np.arange(prod(shape))).take(np.array(problem.axes), axis=1)
    return incidence(problem.stack.locate(codes), problem.stack.size)


def solve(plain: Problem, records: Completions, control: Control) -> LiftedSolution:
    A, rank, lifted = membership(records), Rank(plain), _lift(plain, records)
    layout, size = lifted.layout, lifted.stack.size
    # A record's count is measured against its pattern's share of the total, so that z is near one.
    pattern = records.patterns[1]
    share = np.bincount(pattern, records.counts)[pattern] / plain.table.total
    names = list(plain.layout.axis)
    places = [layout.places(tuple(names[a] for a in axes)).ravel() for axes in plain.stack.margins]
    onto = linalg.selection(np.concatenate(places), np.ones(plain.stack.size), size)
    effects = margins_of_cells(plain) @ onto
    effects += A.T @ linalg.selection(layout.places((_SUM,)), share, size)
    effects += linalg.selection(
        np.repeat(layout.places((_TOTAL,)), A.shape[1]), np.ones(A.shape[1]), size
    )
    # The records pay for their own mass. The total is fixed, so a constant keeps the cost positive.
    empty = EmptyCells(sparse.csr_array(effects), 0, _TOLL + 1 - share @ A)

    tie = next(i for i, (term, _) in enumerate(lifted.blocks) if isinstance(term, _Tie))
    is_tie = lifted.sources == tie
    rows = np.union1d(np.flatnonzero(is_tie), np.flatnonzero(~is_tie)[rank.needed])
    run = maximise(lifted, lifted.constraints.take(rows), empty, _Listed(empty), control)
    if run.failure is not None:
        tree = JunctionTree.covering(plain.stack.shape, plain.stack.margins)
        require_feasible(plain, tree, with_data=False)
    why = [f"{run.failure} after {control.n_iter} iterations"] if run.failure else []
    failure = "; ".join(why + run.verdict.failures) or None
    m = run.at.nu[: len(empty)]
    return LiftedSolution("lagrangian", control.n_iter, run.verdict.certificate, failure, m)


def _lift(plain: Problem, records: Completions) -> Problem:
    size, table = len(records.counts), plain.table
    levels = {_RECORD: tuple(range(size)), _SUM: tuple(range(size)), _TOTAL: (0,), **table.levels}
    shape, numbers = tuple(map(len, levels.values())), np.arange(size)
    codes = np.column_stack([numbers, numbers, 0 * numbers, records.records * ~records.unknown])
    cells = SparseCells(shape, codes.astype(code_type(shape)), records.counts)
    (skeleton := Table._of(Tabulated(levels, cells)))._has_counts = False
    wider = lower(skeleton, Model(*plain.model._terms, _Tie()), plain.sampling)
    return _Lifted(**{name: getattr(wider, name) for name in Problem.__dataclass_fields__})
