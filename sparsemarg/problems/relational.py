"""A relational model, lowered to its matrix `X` on the cells that exist."""

from dataclasses import dataclass

import numpy as np

from sparsemarg_kernels.jit import Ints

from ..errors import ModelError
from ..linalg import Sparse
from ..margins.cells import decode, sort_keys
from ..margins.stack import Stack
from ..models.base import Model, terms_of
from ..models.names import Names
from ..models.relational import Relational
from ..tables.crosstab import Crosstab, cell_text
from ..tables.levels import shown
from .base import Problem, Sampling


@dataclass(frozen=True, eq=False)
class RelationalProblem(Problem):
    """A relational model's matrix `X`, on the cells whose indices are `flat`.

    Both follow the table's order of axes. Both are `None` for baskets, which need not be listed.
    """

    labels: Names
    flat: Ints | None
    X: Sparse | None


def lower_relational(data: Crosstab, model: Model, sampling: Sampling) -> RelationalProblem | None:
    """Return the relational problem, or `None` unless the model is relational and nothing else."""
    (first, *others) = terms_of(model)
    if others or sampling.strata or not isinstance(first, Relational):
        return None
    (term,) = first.expanded(data)
    order = data.axes(term.scope)
    axes = tuple(sorted(order))
    cells, levels = data.cells.collapse(axes).listed(), data.levels_of(axes)
    if term.X is None:
        for name, labels in levels.items():
            if len(labels) != 2:
                raise ModelError(
                    f"An item is absent or present, but {name} has the levels {shown(labels)};"
                    " recode it, or give both with levels="
                )
        if not cells.codes[0].any():
            raise ModelError(
                f"Under '{term}' no basket is empty, yet {cells.counts[0]:g} are; leave them out"
            )
        return RelationalProblem(
            data, data, model, sampling, axes, cells, tuple(levels), None, None
        )
    flat, X = term.listed(shape := [data.shape[axis] for axis in order])
    if list(axes) != order:
        flat = sort_keys(cells.shape, decode(shape, flat).take(np.argsort(order), axis=1))
        flat, X = np.sort(flat), X[np.argsort(flat)]
    if len(strays := np.setdiff1d(sort_keys(cells.shape, cells.codes), flat, assume_unique=True)):
        cell = cell_text(levels, Stack(cells.shape, [range(len(axes))]), int(strays[0]))
        raise ModelError(f"{cell} is a structural zero, yet it has a count")
    return RelationalProblem(data, data, model, sampling, axes, cells, term.labels, flat, X)
