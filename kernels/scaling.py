"""Proportional fitting over listed cells."""

import numpy as np

from .jit import Floats, Ints, kernel


@kernel
def scale_to(
    places: Ints, spans: Ints, values: Floats, target: Floats, logs: Floats, rounds: int
) -> float:
    """Scale `values` to each margin in turn, adding the logarithms of the factors to `logs`.

    `places` has a row for each margin, and `spans` its start and stop in the stack. One margin's
    scaling is fused with the next one's sum. Returns the worst relative error that was met.
    """
    sums, factors = np.zeros(len(target)), np.ones(len(target))
    worst, last = 0.0, 0
    for turn in range(rounds * len(places)):
        margin = turn % len(places)
        for cell in range(len(values)):
            values[cell] *= factors[places[last, cell]]
            sums[places[margin, cell]] += values[cell]
        for place in range(spans[margin, 0], spans[margin, 1]):
            wanted, found = target[place], sums[place]
            factors[place], sums[place] = 0.0, 0.0
            if wanted > 0:
                worst = max(worst, abs(found - wanted) / wanted)
                if found > 0:
                    factors[place] = wanted / found
                    logs[place] += np.log(wanted / found)
        last = margin
    for cell in range(len(values)):
        values[cell] *= factors[places[last, cell]]
    return worst
