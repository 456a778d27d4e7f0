"""The Gram matrix of a design's differences along the last axis of some listed cells."""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def differences(codes: Ints, last: int, starts: Ints, strides: Ints, gram: Floats) -> Ints:
    """Add to the lower triangle of `gram` the square of each difference between two neighbours.

    Neighbours are successive rows of `codes`, in C order, that agree before the axis `last`. The
    columns are effects with that axis, in baseline coding: each has a start, and a stride for each
    axis, which is zero unless it has the axis. Returns the rows that are first among neighbours.
    """
    firsts, n_firsts = np.empty(len(codes), np.int64), 0
    columns, signs = np.empty(2 * len(starts), np.uint64), np.empty(2 * len(starts))
    for row in range(len(codes)):
        is_first = row == 0
        for axis in range(last * (row > 0)):
            is_first |= codes[row, axis] != codes[row - 1, axis]
        if is_first:
            firsts[n_firsts] = row
            n_firsts += 1
            continue
        count, lower, upper = 0, np.int64(codes[row - 1, last]), np.int64(codes[row, last])
        for effect in range(len(starts)):
            column, is_baseline = starts[effect], False
            for axis in range(last):
                level = np.int64(codes[row, axis])
                is_baseline |= (level == 0) & (strides[effect, axis] > 0)
                column += (level - 1) * strides[effect, axis]
            if not is_baseline:
                if lower:
                    columns[count], signs[count] = column + lower - 1, -1.0
                    count += 1
                columns[count], signs[count] = column + upper - 1, 1.0
                count += 1
        for i in range(count):
            for j in range(i + 1):
                gram[columns[i], columns[j]] += signs[i] * signs[j]
    return firsts[:n_firsts]
