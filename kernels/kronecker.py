"""One factor of a Kronecker product, applied to many tables that run along the last axis."""

import numpy as np

from .jit import Floats, kernel


@kernel
def along_axis(matrices: Floats, x: Floats) -> Floats:
    """Multiply the second axis of `x` by each table's own matrix. Entries of zero cost nothing."""
    before, size, after, n = x.shape
    out = np.zeros((before, len(matrices), after, n))
    is_used = np.abs(matrices).sum(axis=2) != 0
    for a in range(before):
        for b in range(after):
            for i in range(len(matrices)):
                row = out[a, i, b]
                for j in range(size):
                    if is_used[i, j]:
                        weights, column = matrices[i, j], x[a, j, b]
                        for k in range(n):
                            row[k] += weights[k] * column[k]
    return out
