"""Proportional fitting over listed cells, or over a whole table."""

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
        worst = max(worst, _set_factors(spans[margin], sums, target, factors, logs))
        last = margin
    for cell in range(len(values)):
        values[cell] *= factors[places[last, cell]]
    return worst


@kernel
def scale_rows_to(
    places: Ints, spans: Ints, rows: Floats, target: Floats, logs: Floats, rounds: int
) -> float:
    """Do as `scale_to` for a whole table, held as `rows` whose cells run over its last axes.

    Rows that meet a margin in the same places share a slot, so the passes are plain vector sums
    and products. A margin with none of the last axes is flat along a row, and needs no slots.
    """
    n_rows, length, n_margins = rows.shape[0], rows.shape[1], len(places)
    slots, firsts = np.empty((n_margins, n_rows), np.int64), np.empty((n_margins, n_rows), np.int64)
    n_slots, slot_at = np.zeros(n_margins, np.int64), np.full(len(target), -1)
    for margin in range(n_margins):
        is_flat = places[margin, 0] == places[margin, length - 1]
        for i in range(0 if is_flat else n_rows):
            place = places[margin, i * length]
            if slot_at[place] < 0:
                slot_at[place], firsts[margin, n_slots[margin]] = n_slots[margin], i * length
                n_slots[margin] += 1
            slots[margin, i] = slot_at[place]

    sums, factors = np.zeros(len(target)), np.ones(len(target))
    scales, totals = np.empty((n_rows, length)), np.empty((n_rows, length))
    worst, last, n_turns = 0.0, 0, rounds * n_margins
    for turn in range(n_turns + 1):
        margin = turn % n_margins
        for slot in range(n_slots[last]):
            own = places[last, firsts[last, slot] :]
            for j in range(length):
                scales[slot, j] = factors[own[j]]
        for slot in range(n_slots[margin]):
            for j in range(length):
                totals[slot, j] = 0.0
        for i in range(n_rows):
            if n_slots[last]:
                slot = slots[last, i]
                for j in range(length):
                    rows[i, j] *= scales[slot, j]
            else:
                factor = factors[places[last, i * length]]
                for j in range(length):
                    rows[i, j] *= factor
            if n_slots[margin]:
                slot = slots[margin, i]
                for j in range(length):
                    totals[slot, j] += rows[i, j]
            else:
                total = 0.0
                for j in range(length):
                    total += rows[i, j]
                sums[places[margin, i * length]] += total
        if turn < n_turns:
            for slot in range(n_slots[margin]):
                own = places[margin, firsts[margin, slot] :]
                for j in range(length):
                    sums[own[j]] += totals[slot, j]
            worst = max(worst, _set_factors(spans[margin], sums, target, factors, logs))
        last = margin
    return worst


@kernel
def _set_factors(span: Ints, sums: Floats, target: Floats, factors: Floats, logs: Floats) -> float:
    """Set the factors that take one margin's `sums` to `target`, and return the worst error."""
    worst = 0.0
    for place in range(span[0], span[1]):
        wanted, found = target[place], sums[place]
        factors[place], sums[place] = 0.0, 0.0
        if wanted > 0:
            worst = max(worst, abs(found - wanted) / wanted)
            if found > 0:
                factors[place] = wanted / found
                logs[place] += np.log(wanted / found)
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
