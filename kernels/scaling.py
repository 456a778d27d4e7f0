"""Proportional fitting over listed cells."""

import numpy as np

from .jit import Floats, Ints, kernel

_LANES = 4  # copies of a small margin's sums, so that an addition need not wait for the last


@kernel
def scale_to(
    places: Ints, spans: Ints, values: Floats, target: Floats, logs: Floats, rounds: int
) -> float:
    """Scale `values` to each margin in turn, adding the logarithms of the factors to `logs`.

    `places` has a row for each margin, and `spans` its start and stop in the stack. One margin's
    scaling is fused with the next one's sum. Returns the worst relative error that was met.
    """
    factors, widest = np.ones(len(target)), 0
    for margin in range(len(spans)):
        widest = max(widest, spans[margin, 1] - spans[margin, 0])
    lanes = _LANES if 4 * _LANES * widest <= len(values) else 1
    sums, whole = np.zeros((lanes, len(target))), len(values) // _LANES * _LANES * (lanes > 1)
    worst, last = 0.0, 0
    for turn in range(rounds * len(places)):
        margin = turn % len(places)
        before, now = places[last], places[margin]
        for first in range(np.uint64(whole // _LANES)):
            for lane in range(np.uint64(_LANES)):
                cell = np.uint64(_LANES) * first + lane
                values[cell] = value = values[cell] * factors[before[cell]]
                sums[lane, now[cell]] += value
        for cell in range(np.uint64(whole), np.uint64(len(values))):
            values[cell] = value = values[cell] * factors[before[cell]]
            sums[0, now[cell]] += value
        for place in range(spans[margin, 0], spans[margin, 1]):
            wanted, found, factors[place] = target[place], 0.0, 0.0
            for copy in range(lanes):
                found += sums[copy, place]
                sums[copy, place] = 0.0
            if wanted > 0:
                worst = max(worst, abs(found - wanted) / wanted)
                if found > 0:
                    factors[place] = wanted / found
                    logs[place] += np.log(wanted / found)
        last = margin
    for cell in range(len(values)):
        values[cell] *= factors[places[last, cell]]
    return worst


@kernel
def add_terms(places: Ints, rows: Ints, terms: Floats, values: Floats) -> None:
    """Add to `values` the `terms` at their places in these `rows` of `places`."""
    for row in rows:
        own = places[row]
        for cell in range(len(values)):
            values[cell] += terms[own[cell]]


@kernel
def multiply_by(places: Ints, factors: Floats, values: Floats) -> None:
    """Multiply `values` by the `factors` at their `places`."""
    for cell in range(len(values)):
        values[cell] *= factors[places[cell]]
