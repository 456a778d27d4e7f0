"""The blocks of `M_a diag(m) M_b'` for many pairs of margins of a stored table.

Each block is the margin over a union. Taken in order, one union shares with the last the sums over
its first axes, so all the margins of a few variables cost a few dozen passes over the table.
"""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def set_unions(
    table: Floats, shape: Ints, unions: Ints, pairs: Ints, rows: Ints, columns: Ints, out: Floats
) -> None:
    """Set the blocks of `out` for some `pairs` of margins, sorted by their `unions`.

    A union is a set of bits, of which the highest is the first axis. `rows` and `columns` have a
    row for each margin: its stride along each axis, and then its start. No axis has length one.
    """
    n = len(shape)
    scratch = np.empty(len(table))  # each sum at least halves what is left
    # Before axis d is reached: where the partial sum lies (-1 for the table), and its size.
    starts, sizes = np.full(n + 1, -1), np.full(n + 1, len(table))
    rest = np.ones(n + 1, np.int64)
    for axis in range(n - 1, -1, -1):
        rest[axis] = rest[axis + 1] * shape[axis]
    at_row, at_column = np.empty(0, np.int64), np.empty(0, np.int64)
    for k in range(len(unions)):
        union, first = unions[k], 0
        while k and first < n and not (union ^ unions[k - 1]) >> (n - 1 - first) & 1:
            first += 1
        for axis in range(first, n):
            start, size, length = starts[axis], sizes[axis], shape[axis]
            if union >> (n - 1 - axis) & 1:
                starts[axis + 1], sizes[axis + 1] = start, size
                continue
            starts[axis + 1], sizes[axis + 1] = 0 if start < 0 else start + size, size // length
            source = table if start < 0 else scratch[start:]
            _sum_axis(
                source, size // rest[axis], length, rest[axis + 1], scratch[starts[axis + 1] :]
            )

        margin, size = table if starts[n] < 0 else scratch[starts[n] :], sizes[n]
        if size > len(at_row):
            at_row, at_column = np.empty(size, np.int64), np.empty(size, np.int64)
        row, column, filled = rows[pairs[k, 0]], columns[pairs[k, 1]], 1
        at_row[0], at_column[0] = row[n], column[n]
        for axis in range(n - 1, -1, -1):
            if union >> (n - 1 - axis) & 1:
                for level in range(1, shape[axis]):
                    for i in range(filled):
                        at_row[np.uint64(level * filled + i)] = at_row[i] + level * row[axis]
                        at_column[np.uint64(level * filled + i)] = (
                            at_column[i] + level * column[axis]
                        )
                filled *= shape[axis]
        for i in range(size):
            out[np.uint64(at_row[i]), np.uint64(at_column[i])] = margin[i]


@kernel
def _sum_axis(source: Floats, before: int, length: int, after: int, out: Floats) -> None:
    width = np.uint64(after)
    for i in range(before):
        to, at = np.uint64(i * after), np.uint64(i * length * after)
        for j in range(width):
            out[to + j] = source[at + j] + source[at + width + j]
        for level in range(2, length):
            at = np.uint64((i * length + level) * after)
            for j in range(width):
                out[to + j] += source[at + j]


@kernel
def add_listed(rows: Ints, columns: Ints, values: Floats, out: Floats) -> None:
    """Add each listed cell's value to `out`, at each of its `rows` and each of its `columns`."""
    for margin in range(rows.shape[1]):
        for cell in range(len(values)):
            row, value = out[rows[cell, margin]], values[cell]
            for other in range(columns.shape[1]):
                row[columns[cell, other]] += value
