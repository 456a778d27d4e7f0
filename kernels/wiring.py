"""The parts of building a `circuit` that go row by row."""

import numpy as np

from .jit import Ints, kernel


@kernel
def distinct(columns: Ints) -> tuple[Ints, Ints]:
    """Number the distinct columns of a matrix by hashing. Return the numbers, and each's first."""
    n = columns.shape[1]
    hashes = np.zeros(n, np.uint64)
    for j in range(len(columns)):
        for i in range(n):
            mixed = (hashes[i] ^ np.uint64(columns[j, i])) * np.uint64(0x9E3779B97F4A7C15)
            hashes[i] = mixed ^ (mixed >> np.uint64(29))
    mask = (2 << int(np.log2(2 * n + 1))) - 1
    table = np.zeros(mask + 1, np.int32)  # one more than each number
    numbers, firsts, found = np.empty(n, np.int32), np.empty(n, np.int32), 0
    for i in range(n):
        place = np.int64(hashes[i] >> np.uint64(16)) & mask
        while table[place]:
            other = firsts[table[place] - 1]
            is_same = hashes[other] == hashes[i]
            for j in range(len(columns) if is_same else 0):
                is_same &= columns[j, i] == columns[j, other]
            if is_same:
                break
            place = (place + 1) & mask
        if not table[place]:
            table[place], firsts[found], found = found + 1, i, found + 1
        numbers[i] = table[place] - 1
    return numbers, firsts[:found]


@kernel
def fill_offsets(ways: Ints, strides: Ints, holds: Ints, out: Ints) -> None:
    """Write the offset of each input of each term, for one pattern of blanks after another.

    A column of `ways` has each variable's number of levels if it is blank, and otherwise one. A row
    of `strides` is for a factor. A row of `holds` lists the variables of an incoming message, last
    first, and is padded with -1.
    """
    n_variables, n_factors, at = len(ways), len(strides), 0
    n_inputs = n_factors + len(holds)
    steps = np.zeros((n_inputs, n_variables), np.int64)
    for pattern in range(ways.shape[1]):
        for k in range(n_inputs):
            step, out[at + k] = 1, 0
            for j in range(n_variables):
                if k < n_factors:
                    steps[k, j] = strides[k, j]
                elif holds[k - n_factors, j] >= 0:
                    steps[k, holds[k - n_factors, j]] = step
                    step *= ways[holds[k - n_factors, j], pattern]
        length = n_inputs
        for v in range(n_variables - 1, -1, -1):  # the block so far, again for each further level
            for i in range(at + length, at + length * ways[v, pattern]):
                out[i] = out[i - length] + steps[(i - at) % n_inputs, v]
            length *= ways[v, pattern]
        at += length
