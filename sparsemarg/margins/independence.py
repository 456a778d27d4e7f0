"""`V = M diag(m) M'` in a table of independence, in closed form.

Each variable has an orthonormal basis of functions of its levels, the first being constant. Their
products are orthonormal over the cells, and a margin's cell is a sum of the products over its own
variables. So `V = N B B'`, where `B` has the coefficients, and no union of margins is needed.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import product

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..linalg import Matrix, Unformed, left_times, right_times
from ..memory import require
from .stack import Axes, Stack


def independence_gram(stack: Stack, counts: Sequence[Floats], is_formed: bool) -> Matrix:
    """Return V for the table of independence with these one-way margins, sparse or `Unformed`."""
    n_entries, total = sum(size**2 for size in stack.sizes), float(counts[0].sum())
    require(
        40 * (stack.size**2 if is_formed else n_entries),
        "The covariance of these margins",
        "use fewer",
    )
    bases = [_coefficients(np.maximum(own, 0.0) / total) for own in counts]
    blocks = (reduce(_kronecker, (bases[axis] for axis in axes)) for axes in stack.margins)
    indices, indptr = _pattern(stack.shape, tuple(stack.margins))
    B = sparse.csr_array((np.concatenate([x.ravel() for x in blocks]), indices.copy(), indptr))
    if is_formed:
        return total * (B @ B.T)
    return Unformed(
        lambda w: total * right_times(B, left_times(w, B)), lambda: total * B.power(2).sum(axis=1)
    )


def _coefficients(p: Floats) -> Floats:
    """Return each level's indicator in an orthonormal basis, by a Householder reflection."""
    roots = np.sqrt(p / p.sum())
    v = roots + np.eye(1, len(p))[0]
    return roots[:, None] * (np.outer(v, v / v[0]) - np.eye(len(p)))


def _kronecker(a: Floats, b: Floats) -> Floats:
    return (a[:, None, :, None] * b[None, :, None, :]).reshape(len(a) * len(b), -1)


@lru_cache(maxsize=2)
def _pattern(shape: Axes, margins: tuple[Axes, ...]) -> tuple[Ints, Ints]:
    """Return the CSR pattern of `B`. A product is named by its factors that are not constant."""
    numbers: dict[tuple[tuple[int, int], ...], int] = {}
    blocks = []
    for axes in margins:
        cells = product(*(range(shape[axis]) for axis in axes))
        names = (tuple((a, k) for a, k in zip(axes, cell) if k) for cell in cells)
        blocks.append(np.array([numbers.setdefault(x, len(numbers)) for x in names], np.int32))
    lengths = np.concatenate([np.full(len(x), len(x)) for x in blocks])
    indices = np.concatenate([np.tile(x, len(x)) for x in blocks])
    return indices, np.append(0, np.cumsum(lengths)).astype(np.int32)
