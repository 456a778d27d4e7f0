"""The facial set of one component: the cells that the extended MLE leaves positive.

First go the cells in zero margins. If the design then has the same rank on the observed cells as on
all that are left, that is the face (Fienberg and Rinaldo's Lemma 2.1). Otherwise `cone` finds it.

The table need not be listed for that. The fit factorises over a junction tree, so a cell is zero
just when one of its clique cells is. Clique cells are the cells of a larger design, with a further
column for each separator cell to hold the cliques together, and its zeros are the ones sought.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from ... import linalg
from ...errors import TooLargeError
from ...factors.factor import Factor
from ...factors.factored import JunctionTable
from ...margins.cells import Cells
from ...margins.operators import gram_is_dense, operator
from ...models.family import Family
from .cone import Cone, Mask

_MOST_DENSE_COLUMNS = 8000
_MOST_LISTED = 3 * 10**7  # entries of the larger design
_OUT_OF_REACH = "The facial set is out of reach, as it needs {}; use a smaller model"


@dataclass(frozen=True)
class Face:
    """A facial set. `masks` are factors that zero the likelihood zeros outside the zero margins."""

    masks: Sequence[Factor]
    dimension: int | None  # `None` if the face was out of reach


class FacialSet:
    def __init__(self, family: Family, cells: Cells) -> None:
        self._family, self._cells = family, cells
        self._M = operator(cells, family.stack)
        self.target = self._M.margins(cells.counts)
        self.zero_margins = self._zero_margins()
        self.dimension = family.dimension()

    def find(self, method: str = "newton") -> Face:
        try:
            if (rank := self._rank_if_settled()) is not None:
                return Face([], rank)
            alive = self._alive()
            zero, rank = self._cone(alive).zeros(method)
        except (TooLargeError, linalg.Breakdown):
            return Face([], None)
        alive[np.flatnonzero(alive)[zero]] = False
        tree, stack = self._guess.tree, self._family.stack
        if len(tree.cliques) > 1:
            links = tree.effects(stack, alive)[:, stack.size :]
            rank -= len(linalg.independent_rows(links.T @ links))
        masks = [Factor(axes, tree.stack.part(alive.astype(float), axes)) for axes in tree.cliques]
        return Face(masks if zero.any() else [], rank)

    def is_everything(self) -> bool:
        """Return whether the MLE exists, which is quicker than finding the facial set."""
        if self._guess.n_positive() < self._family.support().n_positive():
            return False
        return self._rank_if_settled() is not None or not self._cone(self._alive()).has_zeros()

    def _zero_margins(self) -> Mask:
        """Mark the zero margin cells, and the cells of any unobserved column that has one sign."""
        family, stack = self._family, self._family.stack
        zero_margins = np.zeros(stack.size, bool)
        for axes in family.generators:
            zero_margins[stack.places(axes)] = stack.part(self.target, axes) == 0
        for axes, matrix, _ in family.columns:
            places, size = stack.places(axes).ravel(), abs(matrix)
            one_sign = np.abs(matrix.sum(axis=0)) == size.sum(axis=0)
            zero_margins[places] |= size @ (one_sign & (size.T @ self.target[places] == 0)) > 0
        return zero_margins

    @cached_property
    def _guess(self) -> JunctionTable:
        return self._family.support(self.zero_margins)

    def _rank_if_settled(self) -> int | None:
        """Return the face's dimension if ranks show that all zeros are in `zero_margins`."""
        family, cells = self._family, self._cells
        if cells.n_observed == prod(family.shape):
            return self.dimension
        if family.is_hierarchical and self.dimension > _MOST_DENSE_COLUMNS:
            raise TooLargeError(_OUT_OF_REACH.format(f"the rank of {self.dimension:,} columns"))
        dense = gram_is_dense(family.stack, cells.n_observed)
        rank = family.rank(self._M.gram((cells.counts > 0).astype(np.float64), dense))
        if rank == self.dimension or self._guess.n_positive() == cells.n_observed:
            return rank
        if self._is_listable():
            return None
        return rank if family.rank(self._guess.gram(family.stack)) == rank else None

    def _is_listable(self) -> bool:
        tree, cliques = self._guess.tree, self._guess.cliques
        entries = 2 + len(self._family.stack.margins) / len(cliques)
        return (
            tree.stack.size <= _MOST_LISTED
            and tree.separator_cells <= _MOST_DENSE_COLUMNS
            and entries * sum(table.n_observed for _, table in cliques) <= _MOST_LISTED
        )

    def _alive(self) -> Mask:
        """Mark the clique cells that stay positive once the `zero_margins` are zero."""
        if not self._is_listable():
            raise TooLargeError(_OUT_OF_REACH.format("too many cells to be listed"))
        cliques = self._guess.cliques
        return np.concatenate([t.margin(range(len(axes))).ravel() > 0 for axes, t in cliques])

    def _cone(self, alive: Mask) -> Cone:
        tree, stack = self._guess.tree, self._family.stack
        rows = tree.effects(stack, alive)
        Z = sparse.block_diag([self._family.Z, sparse.eye_array(rows.shape[1] - stack.size)])
        observed = operator(self._cells, tree.stack).margins(self._cells.counts)[alive] > 0
        return Cone(rows, sparse.csr_array(Z), observed)
