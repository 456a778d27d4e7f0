"""Relational models: `log pi = X theta`, with no constant unless `X` makes one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Ints

from .. import linalg
from ..arguments import checked_matrix
from ..errors import ModelError, in_figures
from ..linalg import Sparse
from ..margins.cells import decode
from ..memory import require
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels, numbers_in, plain, shown
from .base import Block, Layout, Model, Term
from .constraints import Rows
from .names import Margin, Names, as_given, margin_text


def relational(
    X: Any,
    *,
    margin: Margin | None = None,
    structural_zeros: Any = None,
    names: Sequence[str] | None = None,
) -> Model:
    """Return the model `log pi = X theta`; under Poisson sampling, `log m = X theta`.

    Args:
        X: A dense or sparse matrix, with a row for each cell in C order and a column for each
            subset. A table of one variable can hold any set of cells. A dataframe's rows are
            matched by label.
        margin: The margin whose cells those are. The default is the whole table.
        structural_zeros: A boolean array, true for cells that do not exist. `X` may lack their
            rows.
        names: The names of the subsets. The default is a dataframe's columns, or theta[0], ...

    Returns:
        A model for `fit`, which gives a `RelationalFit`.

    Raises:
        ModelError: If `X` has a negative entry or a row of zeros, or `names` does not match its
            columns.

    Examples:
        >>> table = sm.Table.from_array([30, 63, 63], ["infections"])
        >>> fit = sm.fit(table, sm.relational([[2, 0], [1, 1], [0, 1]]))
        >>> fit.has_overall_effect, fit.df, round(fit.deviance, 2)
        (False, 1, 17.74)

    References:
        Klimova, Rudas and Dobra (2012), Relational models for contingency tables.
    """
    matrix = checked_matrix(X, "X")
    matrix = matrix.T.tocsr() if np.ndim(X) == 1 else matrix
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (matrix.data < 0).any():
        raise ModelError("X says which subsets a cell is in, so it cannot be negative")
    given = getattr(X, "columns", None) if names is None else names
    labels = tuple(
        map(str, (f"theta[{j}]" for j in range(matrix.shape[1])) if given is None else given)
    )
    if not len(labels) == len(set(labels)) == matrix.shape[1]:
        raise ModelError(f"X has {matrix.shape[1]} columns, so it needs as many different names")
    zeros, rows = None, np.arange(matrix.shape[0])
    if structural_zeros is not None:
        if (zeros := np.array(structural_zeros).ravel()).dtype != bool:
            raise ModelError(
                "structural_zeros must be a boolean array, with an entry for each cell"
            )
        rows = rows[~zeros] if len(zeros) == len(rows) else rows
    if len(bare := rows[np.diff(matrix.indptr)[rows] == 0]):
        raise ModelError(
            f"Row {bare[0]} of X is all zeros, which would give that cell probability one; put it"
            " in a subset, or among the structural_zeros"
        )
    index = getattr(X, "index", None)
    is_labelled = (
        hasattr(X, "columns") and index is not None and type(index).__name__ != "RangeIndex"
    )
    cells = tuple(map(plain, index[rows])) if is_labelled else ()  # type: ignore[index]
    return Model(Relational(as_given(margin), matrix[rows], labels, zeros, cells))


def aitchison_silvey(*items: Margin) -> Model:
    """Return the model in which a basket's probability is a product of one number for each item.

    The product is over the items in the basket, and no basket is empty.

    Args:
        items: Variables with two levels, the first of which means absent. The default is all.

    Returns:
        A model for `fit`, which gives a `RelationalFit`.

    Examples:
        >>> table = sm.Table.from_array([[0, 30], [45, 25]], ["bread", "milk"])
        >>> fit = sm.fit(table, sm.aitchison_silvey())
        >>> round(fit.deviance, 2), fit.df
        (4.38, 1)

    References:
        Aitchison and Silvey (1960), Maximum-likelihood estimation procedures and associated tests
        of significance.
    """
    return Model(Relational(as_given(items[0] if len(items) == 1 else items)))


@dataclass(frozen=True, eq=False)
class Relational(Term):
    scope: Names  # empty for the whole table
    X: Sparse | None = None  # `None` for baskets
    labels: Names = ()
    zeros: "np.ndarray | None" = None
    cells: Levels = ()  # the labels of the rows of `X`, if it came with any

    def expanded(self, table: Crosstab) -> "Sequence[Relational]":
        scope = self.scope or table.names
        table.axes(scope)
        if not self.cells or self.X is None:
            return [replace(self, scope=scope)]
        wanted: Sequence[Any] = (
            list(product(*(table.levels[name] for name in scope)))
            if len(scope) > 1
            else table.levels[scope[0]]
        )
        if self.zeros is not None and len(self.zeros) == len(wanted):
            wanted = list(compress(wanted, ~self.zeros))
        order = numbers_in(self.cells, wanted)
        if len(wanted) != len(self.cells) or (order < 0).any():
            raise ModelError(
                f"The rows of X are labelled {shown(self.cells)}, and the cells are"
                f" {shown(wanted)};"
                " to match them by position, pass X.to_numpy()"
            )
        return [replace(self, scope=scope, X=self.X[order], cells=())]

    def margins(self) -> Sequence[Names]:
        return [self.scope] if self.scope else []

    def shown(self) -> Sequence[Names]:
        return [(name,) for name in self.scope] if self.X is None else self.margins()

    def lower(self, layout: Layout) -> Block:
        """Return the constraints that `log pi` lies in the column space of `X`."""
        places = layout.places(self.scope)
        if len((listed := self.listed(places.shape))[0]) < places.size:
            raise ModelError(
                f"'{self}' has cells that do not exist, so it must be fitted alone; or put the"
                " others in a table of one variable"
            )
        contrasts = linalg.left_null_space(listed[1])
        matrix = contrasts @ linalg.selection(
            places.ravel(), np.ones(places.size), layout.stack.size
        )
        rows = Rows(matrix, np.log(layout.total) * contrasts.sum(axis=1))
        return Block(rows, log=True, independent=True)

    def listed(self, shape: Sequence[int]) -> tuple[Ints, Sparse]:
        """Return the flat indices of the cells that exist, and their rows of `X`."""
        size = prod(shape)
        if self.X is None:
            require(30 * size * len(shape), f"Listing {in_figures(size)} baskets", "use 'auto'")
            return np.arange(1, size), sparse.csr_array(
                decode(shape, np.arange(1, size)), dtype=float
            )
        where = f"{margin_text(self.scope)} has {in_figures(size)} cells"
        if self.zeros is not None and len(self.zeros) != size:
            raise ModelError(f"structural_zeros has {len(self.zeros):,} entries, but {where}")
        if self.X.shape[0] != (exist := size if self.zeros is None else (~self.zeros).sum()):
            hint = "; it is cells by subsets, so transpose it" * bool(self.X.shape[1] == exist)
            where += f", of which {exist:,} exist" * (self.zeros is not None)
            raise ModelError(f"X has {self.X.shape[0]:,} rows, but {where}{hint}")
        return np.arange(size) if self.zeros is None else np.flatnonzero(~self.zeros), self.X

    def __str__(self) -> str:
        if self.X is None:
            return f"aitchison_silvey({margin_text(self.scope).strip('()')})"
        return f"relational({self.X.shape[1]:,} subsets of {self.X.shape[0]:,} cells)"
