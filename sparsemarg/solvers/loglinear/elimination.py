"""A quick proof that a hierarchical design has full rank on the observed cells.

Let a function in the design's span be zero on those cells. Two of them that differ only in the last
variable give an equation in the effects that have that variable. If these equations leave no such
effect, the function is one of the other variables, and is zero on the observed cells of their
margin. So the variables go one by one, each with a small system in place of one large one.
"""

from math import prod

import numpy as np

from sparsemarg_kernels.elimination import differences

from ... import linalg
from ...margins.cells import Cells
from ...models.family import Family

_MOST_COLUMNS = 4000  # of one variable's effects
_MOST_CELLS = 5 * 10**6  # observed ones, which are listed


def shows_full_rank(family: Family, cells: Cells) -> bool:
    """Return whether eliminating the variables proves full rank. `False` proves nothing."""
    if cells.n_observed > _MOST_CELLS:
        return False
    shape, codes = family.shape, cells.listed().codes
    for last in reversed(range(len(shape))):
        if len(codes) == prod(shape[: last + 1]):
            break
        effects = [effect for effect in family.effects if effect[-1:] == (last,)]
        starts = np.cumsum([0, *(prod(shape[axis] - 1 for axis in effect) for effect in effects)])
        if (size := starts[-1]) > min(_MOST_COLUMNS, len(codes)):
            return False
        strides = np.zeros((len(effects), len(shape)), np.int64)
        for row, effect in zip(strides, effects):
            for i, axis in enumerate(effect):
                row[axis] = max(prod(shape[other] - 1 for other in effect[i + 1 :]), 1)
        gram = np.zeros((size, size))
        codes = codes.take(differences(codes, last, starts[:-1], strides, gram), axis=0)
        if not gram.diagonal().all() or (size and len(linalg.independent_rows(gram)) < size):
            return False
    return True
