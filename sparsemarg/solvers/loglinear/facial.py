"""The facial set of one component: the cells that the extended MLE leaves positive.

First go the cells in zero margins. If the design then has the same rank on the observed cells as on
all that are left, that is the face (Fienberg and Rinaldo's Lemma 2.1). Otherwise `cone` finds it.

The table need not be listed for that. The fit factorises over a junction tree, so a cell is zero
just when one of its clique cells is. Clique cells are the cells of a larger design, with a further
column for each separator cell to hold the cliques together, and its zeros are the ones sought.
Where the table is one large clique, the cells outside the zero margins are listed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...errors import TooLargeError
from ...factors.factor import Factor
from ...factors.factored import JunctionTable
from ...factors.representations import SupportRepresentation, is_one_large_clique
from ...factors.support import support_of
from ...linalg import Sparse
from ...margins.cells import Cells, SparseCells, positions
from ...margins.operators import gram_is_dense, operator
from ...margins.stack import Stack
from ...models.family import Family
from .cone import Cone, Mask
from .elimination import shows_full_rank

_MOST_DENSE_COLUMNS = 8000
_FEW_COLUMNS = 300  # whose rank is quickest found at once
_MOST_LISTED = 3 * 10**7  # entries of the larger design, or cells of one large clique
_THIN = 8  # a list is quicker than a table with this many times its cells
_QUICK_GRAM = 10**9  # cells times the square of the number of margins
_OUT_OF_REACH = "The facial set is out of reach, as it needs {}; use a smaller model"


@dataclass(frozen=True)
class Face:
    """A facial set. Its `support` lists it, or else `masks` zero what the zero margins do not."""

    masks: Sequence[Factor]
    dimension: int | None  # `None` if the face was out of reach
    support: SparseCells | None = None  # with the base as its counts


class _ListedRows:
    """The matrix `M'` on many listed cells, whose rows are formed only when asked for."""

    def __init__(self, stack: Stack, cells: SparseCells) -> None:
        self._stack, self._codes = stack, cells.codes
        self._representation = SupportRepresentation(stack, cells)

    def __getitem__(self, cells: Ints) -> Sparse:
        return self._stack.incidence(self._codes[cells])

    def __matmul__(self, vector: Floats) -> Floats:
        return self._representation.broadcast(vector)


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
                return Face([], rank, self._thin_support if rank < self.dimension else None)
            if self._is_one_clique:
                return self._among_listed(method)
            alive = self._alive()
            zero, rank = self._cone(alive).zeros(method)
        except (TooLargeError, linalg.Breakdown):
            return Face([], None, self._thin_support)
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
        if self._rank_if_settled() is not None:
            return True
        if self._is_one_clique:
            return self._among_listed("newton").dimension == self.dimension
        return not self._cone(self._alive()).zeros()[0].any()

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
        is_plain = family.is_hierarchical and not family.has_structural_zeros
        may_be_full = is_plain and self.dimension > _FEW_COLUMNS and not self.zero_margins.any()
        if may_be_full and shows_full_rank(family, cells):
            return self.dimension
        if family.is_hierarchical and self.dimension > _MOST_DENSE_COLUMNS:
            raise TooLargeError(_OUT_OF_REACH.format(f"the rank of {self.dimension:,} columns"))
        dense = gram_is_dense(family.stack, cells.n_observed)
        rank = family.rank(self._M.gram((cells.counts > 0).astype(np.float64), dense))
        if rank == self.dimension:
            return rank
        if (thin := self._thin_support) is not None:
            return rank if thin.n_observed == cells.n_observed else None
        if self._guess.n_positive() == cells.n_observed:
            return rank
        if not self._is_one_clique and self._is_listable():
            return None
        return rank if family.rank(self._guess.gram(family.stack)) == rank else None

    @cached_property
    def _is_one_clique(self) -> bool:
        return is_one_large_clique(self._family.stack, self._family.base)

    @cached_property
    def _thin_support(self) -> SparseCells | None:
        """The cells outside the zero margins, if they are a small part of one large clique."""
        with suppress(TooLargeError):
            if self._is_one_clique:
                return self._support(min(prod(self._family.shape) // _THIN, _MOST_LISTED))
        return None

    def _support(self, most: int) -> SparseCells | None:
        stack, allowed = self._family.stack, ~self.zero_margins
        masks = [Factor(axes, stack.part(allowed, axes)) for axes in stack.margins]  # type: ignore[arg-type]
        return support_of(stack.shape, [*masks, *self._family.base], most)

    def _among_listed(self, method: str) -> Face:
        """Return the face of one large clique, from a list of the cells outside zero margins."""
        stack, thin = self._family.stack, self._thin_support
        if (cells := thin or self._support(_MOST_LISTED)) is None:
            raise TooLargeError(_OUT_OF_REACH.format("too many cells to be listed"))
        size, gram = cells.n_observed, None
        observed = np.zeros(size, bool)
        observed[positions(stack.shape, cells.codes, self._cells.listed().codes)] = True
        if size * len(stack.margins) ** 2 <= _QUICK_GRAM:
            gram = operator(cells, stack).gram(np.ones(size), gram_is_dense(stack, size))
        zero, rank = Cone(_ListedRows(stack, cells), self._family.Z, observed, gram).zeros(method)
        if not zero.any():
            return Face([], rank, thin)
        return Face([], rank, SparseCells(stack.shape, cells.codes[~zero], cells.counts[~zero]))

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
