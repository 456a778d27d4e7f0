"""Row operations that isolate margin cells which are zero, or nearly so, in log constraints."""

from collections import defaultdict

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Ints

from ..models.constraints import Rows

_CANCELLED = 1e-9


def isolate(rows: Rows, cells: Ints) -> Rows:
    """Return equivalent rows that are in echelon form on `cells`.

    The logarithm of a tiny cell has a huge variance. Where such a cell is in several rows, it
    swamps the information in their differences; after Gaussian elimination, smallest cell first,
    those differences are rows of their own. If the cells are zero, only those rows still bind.
    """
    matrix, value = rows.matrix, rows.value.copy()
    is_listed = np.zeros(matrix.shape[1], bool)
    is_listed[cells] = True
    owner = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
    touched = np.zeros(len(rows), bool)
    touched[owner[is_listed[matrix.indices]]] = True

    entries: dict[int, dict[int, float]] = {}
    holders: defaultdict[int, set[int]] = defaultdict(set)  # among rows that are not yet pivots
    for i in np.flatnonzero(touched).tolist():
        span = slice(matrix.indptr[i], matrix.indptr[i + 1])
        entries[i] = dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist()))
        for cell in entries[i]:
            holders[cell].add(i)

    for cell in cells.tolist():
        if not holders[cell]:
            continue
        largest = max(abs(entries[i][cell]) for i in holders[cell])
        stable = [i for i in holders[cell] if abs(entries[i][cell]) >= 0.1 * largest]
        pivot = min(stable, key=lambda i: (len(entries[i]), i))
        for other in entries[pivot]:
            holders[other].discard(pivot)
        for i in list(holders[cell]):
            row, factor = entries[i], entries[i][cell] / entries[pivot][cell]
            value[i] -= factor * value[pivot]
            for other, entry in entries[pivot].items():
                row[other] = row.get(other, 0.0) - factor * entry
                holders[other].add(i)
                if abs(row[other]) <= _CANCELLED * abs(factor * entry):
                    del row[other]
                    holders[other].discard(i)

    kept = ~touched[owner]
    new = np.array([(i, j, x) for i, row in entries.items() for j, x in row.items()]).reshape(-1, 3)
    data = np.concatenate([matrix.data[kept], new[:, 2]])
    row_of = np.concatenate([owner[kept], new[:, 0]]).astype(np.int32)
    column_of = np.concatenate([matrix.indices[kept], new[:, 1]]).astype(np.int32)
    reduced = sparse.csr_array((data, (row_of, column_of)), shape=matrix.shape)
    return Rows(reduced, value)
