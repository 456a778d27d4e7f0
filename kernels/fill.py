"""The size of a sparse Cholesky factor, without making it."""

import numpy as np

from .jit import Ints, kernel


@kernel
def count(indptr: Ints, indices: Ints, enough: int) -> int:
    """Entries in the factor of a symmetric pattern. Counting stops once there are `enough`.

    A row of the factor is what its entries reach by climbing the elimination tree.
    """
    size = len(indptr) - 1
    parent, visited = np.full(size, -1), np.full(size, -1)
    entries = size
    for row in range(size):
        visited[row] = row
        for k in range(indptr[row], indptr[row + 1]):
            node = indices[k]
            while node < row and visited[node] != row:
                visited[node] = row
                entries += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if entries >= enough:
            break
    return entries
