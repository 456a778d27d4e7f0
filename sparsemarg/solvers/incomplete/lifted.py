"""Missing answers under a marginal model, as a problem that the Lagrangian solver already solves.

The likelihood is `sum(n log q)`, where a record's `q` is the sum of the cells that it may be in. So
the records take the place of the observed cells, every true cell is an empty one, and a linear
constraint ties each record to its sum. With linear constraints the problem stays convex.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...margins.cells import SparseCells, code_type
from ...margins.operators import Operator, ScatterOperator
from ...models.base import Block, Layout, Model, Term, terms_of
from ...models.constraints import Rows
from ...models.names import Names
from ...problems.empty import EmptyCells
from ...problems.incomplete import margins_of_cells
from ...problems.marginal import MarginalProblem, lower_marginal
from ...problems.rank import Rank
from ...problems.records import Records
from ...solutions.certificate import Convergence
from ...tables.crosstab import Crosstab
from ..control import Control
from ..lagrangian.feasibility import require_feasible
from ..lagrangian.path import maximise

_RECORD, _SUM, _TOTAL = "\0record", "\0sum", "\0total"  # no variable has these names
_LEAST_COST = 0.01  # the least cost of a cell


@dataclass(frozen=True)
class _Tie(Term):
    def margins(self) -> Sequence[Names]:
        return [(_RECORD,), (_SUM,), (_TOTAL,)]

    def lower(self, layout: Layout) -> Block:
        records, sums = layout.places((_RECORD,)), layout.places((_SUM,))
        return Block(Rows.signed_sums([records], [sums], layout.stack.size))

    def __str__(self) -> str:
        return "the records"


class _Lifted(MarginalProblem):
    @cached_property
    def operator(self) -> Operator:
        """The margin operator, in which a record adds to its own place and to no true margin."""
        M = ScatterOperator(self.cells.listed().codes[:0], self.stack)
        M.places = self.layout.places((_RECORD,)).astype(np.uint32)[:, None]
        return M


@dataclass(frozen=True)
class _Listed:
    """The search for the least `z`, among cells that are all listed."""

    empty: EmptyCells

    def least_value(self, w: Floats) -> tuple[float, bool]:
        return float((self.empty.cost + self.empty.effects @ w).min()), True


def solve(plain: MarginalProblem, records: Records, control: Control) -> tuple[Floats, Convergence]:
    """Return the fitted count of every cell, and how the solver ended."""
    A, rank, lifted = records.membership, Rank(plain), _lift(plain, records)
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
    empty = EmptyCells(sparse.csr_array(effects), 0, _LEAST_COST + 1 - share @ A)

    tie = next(i for i, (term, _) in enumerate(lifted.blocks) if isinstance(term, _Tie))
    is_tie = lifted.sources == tie
    rows = np.union1d(np.flatnonzero(is_tie), np.flatnonzero(~is_tie)[rank.needed])
    run = maximise(lifted, lifted.constraints.take(rows), empty, _Listed(empty), control)
    if run.failure is not None:
        require_feasible(plain, with_data=False)
    why = [f"{run.failure} after {control.n_iter} iterations"] if run.failure else []
    failure = "; ".join(why + run.verdict.failures) or None
    return run.at.nu[: len(empty)], control.ended("lagrangian", run.verdict.certificate, failure)


def _lift(plain: MarginalProblem, records: Records) -> MarginalProblem:
    size, table = len(records.counts), plain.table
    levels = {_RECORD: tuple(range(size)), _SUM: tuple(range(size)), _TOTAL: (0,), **table.levels}
    shape, numbers = tuple(map(len, levels.values())), np.arange(size)
    codes = np.column_stack([numbers, numbers, 0 * numbers, records.codes * ~records.unknown])
    cells = SparseCells(shape, codes.astype(code_type(shape)), records.counts)
    template = Crosstab(levels, cells, has_counts=False)
    wider = lower_marginal(template, Model(*terms_of(plain.model), _Tie()), plain.sampling)
    return _Lifted(**{name: getattr(wider, name) for name in MarginalProblem.__dataclass_fields__})
