"""Level numbers for a two-way array of small integers, all columns in one pass."""

import numpy as np

from .jit import Ints, kernel


@kernel
def mark_seen(records: Ints, least: int, seen: Ints) -> None:
    """Set `seen[column, value - least]` for every value that a column holds."""
    for row in range(len(records)):
        for column in range(records.shape[1]):
            value = np.uint64(records[row, column] - least)
            if not seen[column, value]:  # threads share `seen`, and a store would take it from them
                seen[column, value] = 1


@kernel
def recode(records: Ints, least: int, numbers: Ints, codes: Ints) -> None:
    """Set `codes` to the level number of each value, `numbers[column, value - least]`."""
    for row in range(len(records)):
        for column in range(records.shape[1]):
            codes[row, column] = numbers[column, np.uint64(records[row, column] - least)]
