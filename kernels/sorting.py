"""Sort the keys of cells.

A radix sort is several times quicker than NumPy's, wherever that has no vector instructions to use.
"""

import numpy as np

from .jit import Ints, kernel
from .threads import over_chunks

_LEAST = 4000  # keys; fewer are left to NumPy
_TOP = 8  # bits that deal the keys into buckets, each of which is then sorted in cache


def sorted_keys(keys: Ints, span: int, with_order: bool) -> tuple[Ints, Ints]:
    """Return the keys, all below `span`, sorted; and, if `with_order`, where each one was."""
    if len(keys) < _LEAST:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    shift = max((span - 1).bit_length() - _TOP, 0)
    out, order = np.empty_like(keys), np.empty(len(keys) * with_order, np.int64)
    ends = _deal(keys, shift, out, order)
    over_chunks(
        lambda start, stop: _sort_buckets(out, order, ends[start : stop + 1], shift),
        len(ends) - 1,
        cost=len(keys) // 16,
    )
    return out, order


@kernel
def _deal(keys: Ints, shift: int, out: Ints, order: Ints) -> Ints:
    ends = np.zeros((1 << _TOP) + 2, np.int64)
    for key in keys:
        ends[np.uint64((key >> shift) + 2)] += 1
    for bucket in range(2, len(ends)):
        ends[bucket] += ends[bucket - 1]
    for i in range(len(keys)):
        own = np.uint64((keys[i] >> shift) + 1)
        out[np.uint64(ends[own])] = keys[i]
        if len(order):
            order[np.uint64(ends[own])] = i
        ends[own] += 1
    return ends[:-1]


@kernel
def _sort_buckets(keys: Ints, order: Ints, ends: Ints, bits: int) -> None:
    """Radix sort each bucket from the highest digit down, finishing short runs by insertion."""
    longest = 0
    for bucket in range(len(ends) - 1):
        longest = max(longest, ends[bucket + 1] - ends[bucket])
    spare, spare_order = np.empty(longest, np.int64), np.empty(longest, np.int64)
    tally, runs = np.empty(2050, np.int64), np.empty((2048 * 16, 3), np.int64)
    for bucket in range(len(ends) - 1):
        runs[0, 0], runs[0, 1], runs[0, 2], waiting = ends[bucket], ends[bucket + 1], bits, 1
        while waiting:
            waiting -= 1
            first, last, left = runs[waiting, 0], runs[waiting, 1], runs[waiting, 2]
            if last - first > 24 and left > 0:
                width = 4
                while width < 11 and (2 << width) < last - first:
                    width += 1
                shift = max(left - width, 0)
                mask = (1 << (left - shift)) - 1
                for digit in range(mask + 3):
                    tally[digit] = 0
                for i in range(first, last):
                    spare[i - first] = keys[i]
                    tally[((keys[i] >> shift) & mask) + 2] += 1
                for i in range(first, last if len(order) else first):
                    spare_order[i - first] = order[i]
                for digit in range(2, mask + 3):
                    tally[digit] += tally[digit - 1]
                for i in range(last - first):
                    digit = ((spare[i] >> shift) & mask) + 1
                    keys[first + tally[digit]] = spare[i]
                    if len(order):
                        order[first + tally[digit]] = spare_order[i]
                    tally[digit] += 1
                for digit in range(mask + 1):
                    if shift > 0 and tally[digit + 1] - tally[digit] > 1:
                        runs[waiting, 0], runs[waiting, 2] = first + tally[digit], shift
                        runs[waiting, 1] = first + tally[digit + 1]
                        waiting += 1
            elif left > 0:
                for i in range(first + 1, last):
                    j = i
                    while j > first and keys[j - 1] > keys[j]:
                        keys[j - 1], keys[j] = keys[j], keys[j - 1]
                        if len(order):
                            order[j - 1], order[j] = order[j], order[j - 1]
                        j -= 1
