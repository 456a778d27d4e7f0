"""The pattern of a sparse symmetric matrix, and of its Cholesky factor."""

import numpy as np

from .jit import Ints, kernel


@kernel
def count(indptr: Ints, indices: Ints, enough: int) -> int:
    """Count the entries in the Cholesky factor of a symmetric pattern, stopping at `enough`.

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


@kernel
def diagonal_places(indptr: Ints, indices: Ints) -> Ints:
    """Return the position of each diagonal entry in `indices`, or -1 if it is not stored."""
    places = np.full(len(indptr) - 1, -1)
    for i in range(len(places)):
        for k in range(indptr[i], indptr[i + 1]):
            if indices[k] >= i:
                places[i] = k if indices[k] == i else -1
                break
    return places
