"""Any linear constraints on marginal probabilities, or on their logarithms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemarg_kernels.jit import Floats

from .. import limits
from ..arguments import checked_matrix, checked_value
from ..errors import ModelError, listing
from ..linalg import Sparse, selection
from .base import Block, Layout, Model, Term
from .constraints import Rows
from .names import Margin, Names, as_margin, margin_text


def constrain(
    A: Any, margins: str | Sequence[Margin], *, scale: str = "log", value: ArrayLike = 0
) -> Model:
    """Return the model `A log(M pi) = value`, or `A M pi = value` with `scale="probability"`.

    Args:
        A: A dense or sparse matrix with a row for each constraint. Its columns are the cells of the
            margins, one margin after another, each in C order. Rows may be redundant.
        margins: A list of margins: `["A", "B"]` is two one-way margins, and `[["A", "B"]]` is one
            two-way margin.
        scale: "log" or "probability".
        value: One number, or one for each row.

    Returns:
        A model for `fit`.

    Raises:
        ModelError: If the scale is unknown, there is no margin, or `value` does not match `A`.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> first_levels = [[1, 0, 0, -1, 0, 0]]  # P(A = 0) - P(B = 0)
        >>> fit = sm.fit(table, sm.constrain(first_levels, ["A", "B"], scale="probability"))
        >>> round(fit.deviance, 2), fit.df
        (3.31, 1)

    References:
        Lang and Agresti (1994), Simultaneously modeling joint and marginal distributions of
        multivariate categorical responses.
    """
    if scale not in ("log", "probability"):
        raise ModelError(f"scale must be 'log' or 'probability', not {scale!r}")
    several = isinstance(margins, Iterable) and not isinstance(margins, str)
    named = tuple(map(as_margin, margins if several else [margins]))
    if not named:
        raise ModelError("constrain needs at least one margin")
    limits.CONSTRAINTS.check(A.shape[0] if getattr(A, "ndim", 1) == 2 else 1, "The matrix A")
    matrix = checked_matrix(A, "A")
    return Model(General(matrix, named, scale == "log", checked_value(value, matrix.shape[0])))


@dataclass(frozen=True, eq=False)
class General(Term):
    matrix: Sparse
    named: tuple[Names, ...]
    log: bool
    value: Floats

    def margins(self) -> Sequence[Names]:
        return self.named

    def lower(self, layout: Layout) -> Block:
        """Return the constraints restated on counts, with `pi = m / N`."""
        places = [layout.places(margin) for margin in self.named]
        columns = np.concatenate([margin.ravel() for margin in places])
        if self.matrix.shape[1] != len(columns):
            sizes = listing(
                f"{margin_text(names)} has {' x '.join(map(str, margin.shape))}"
                for names, margin in zip(self.named, places)
            )
            raise ModelError(
                f"The matrix of {self} has {self.matrix.shape[1]} columns, but its margins have"
                f" {len(columns)} cells: {sizes}"
            )
        matrix = self.matrix @ selection(columns, np.ones(len(columns)), layout.stack.size)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        if self.log:
            rows = Rows(matrix, self.value + np.log(layout.total) * matrix.sum(axis=1))
        else:
            rows = Rows(matrix, self.value * layout.total).centred(layout.stack, layout.total)
        return Block(rows.normalised(), self.log)

    def __str__(self) -> str:
        rows, kind = self.matrix.shape[0], "log" if self.log else "probability"
        margins = ", ".join(map(margin_text, self.named))
        return f"constrain({rows} {kind} row{'s' * (rows != 1)} on {margins})"
