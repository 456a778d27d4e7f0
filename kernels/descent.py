"""Local search for the cells at which a sum of margin terms is least."""

from collections.abc import Sequence
from math import prod

import numpy as np

from .jit import Floats, Ints, kernel
from .threads import over_chunks


def descend(
    codes: Ints, places: Ints, shape: Sequence[int], margins: Sequence[Sequence[int]], terms: Floats
) -> None:
    """Move each cell, one variable at a time, until no move lowers its sum of `terms`.

    `codes` and `places` are as in `scatter`, and are both updated.
    """
    touching: list[list[tuple[int, int]]] = [[] for _ in shape]
    for i, margin in enumerate(margins):
        for position, axis in enumerate(margin):
            touching[axis].append((i, prod(shape[later] for later in margin[position + 1 :])))
    ends = np.cumsum([0, *map(len, touching)])
    links = np.array([link for links in touching for link in links], np.int64)
    levels = np.array(shape, np.int64)
    over_chunks(
        lambda start, stop: _descend(
            codes[start:stop], places[start:stop], levels, ends, links, terms
        ),
        len(codes),
        cost=4 * len(links) * max(shape),
    )


@kernel
def _descend(
    codes: Ints, places: Ints, shape: Ints, ends: Ints, links: Ints, terms: Floats
) -> None:
    for cell in range(len(codes)):
        for _ in range(100):  # a few sweeps suffice; the cap only stops rounding from cycling
            moved = False
            for axis in range(len(shape)):
                here = np.int64(codes[cell, axis])
                best, gain = 0, -1e-13
                for shift in range(-here, shape[axis] - here):
                    change = 0.0
                    for k in range(ends[axis], ends[axis + 1]):
                        place = np.int64(places[cell, links[k, 0]])
                        change += terms[place + shift * links[k, 1]] - terms[place]
                    if change < gain:
                        best, gain = shift, change
                if best:
                    moved = True
                    codes[cell, axis] = here + best
                    for k in range(ends[axis], ends[axis + 1]):
                        places[cell, links[k, 0]] += best * links[k, 1]
            if not moved:
                break
