"""Sum-product over many records, as passes through an arithmetic circuit.

A *node* is one message of a junction tree, for all the records that have the same answers below
it. It has a *slot* for each cell of its unknown separator variables. A slot is a sum of *terms*,
one for each level that the eliminated variable may have. A term is a product of *inputs*: entries
of the model's factors, and slots of earlier nodes. A node with one slot is an input to none.

`values` has the factors' entries, a one, and then the slots. A row of `nodes` has the start of the
node's `offsets`, and its numbers of slots, terms in a slot, and inputs. An input is at its place in
`bases`, which depends on the node's answers, plus its offset, which depends only on its blanks.
Arrays of floats hold lanes, which `lanes` explains.
"""

import numpy as np

from .jit import Floats, Ints, kernel
from .lanes import Width, any_below, entry, larger, load, splat, store

Wiring = tuple[Ints, Ints, Ints]  # nodes, bases and offsets

_SMALL = 1e-200  # a message below this is worked out again in logarithms


@kernel
def collect(
    wiring: Wiring, values: Floats, shares: Floats, scales: Floats, best: bool, width: Width
) -> None:
    """Fill in the slots, scaled to a largest of one, and each term's share of its slot.

    No entry of a factor may exceed one. `scales` gets each node's divisor, or its logarithm if that
    is negative. With `best`, a slot is its largest term, which is max-product.
    """
    nodes, bases, offsets = wiring
    zero, one = splat(0.0, width), splat(1.0, width)
    tiny, small = splat(1e-300, width), splat(_SMALL, width)
    slot, term, base = len(values) // len(width) - _n_slots(nodes), 0, 0
    for node in range(len(nodes)):
        at, n_slots = entry(nodes, 4 * node), entry(nodes, 4 * node + 1)
        n_terms, n_inputs = entry(nodes, 4 * node + 2), entry(nodes, 4 * node + 3)
        top = zero
        for s in range(slot, slot + n_slots):
            total = zero
            for t in range(term, term + n_terms):
                value = one
                for k in range(n_inputs):
                    value = value * load(
                        values, (entry(bases, base + k) + entry(offsets, at + k)), width
                    )
                store(shares, t, value)
                total, at = larger(total, value) if best else total + value, at + n_inputs
            inverse = one / larger(total, tiny)
            for t in range(term, term + n_terms):
                store(shares, t, load(shares, t, width) * inverse)
            store(values, s, total)
            top, term = larger(top, total), term + n_terms
        store(scales, node, top)
        inverse = one / larger(top, tiny)
        for s in range(slot, slot + n_slots):
            store(values, s, load(values, s, width) * inverse)
        if any_below(top, small):
            for lane in range(len(width)):
                if scales[node * len(width) + lane] < _SMALL:
                    place = node, base, slot, term - n_slots * n_terms
                    found = _in_logs(wiring, place, values, shares, (lane, len(width)), best)
                    scales[node * len(width) + lane] = found
        slot, base = slot + n_slots, base + n_inputs


@kernel
def _n_slots(nodes: Ints) -> int:
    count = 0
    for node in range(len(nodes)):
        count += nodes[node, 1]
    return count


@kernel
def _in_logs(
    wiring: Wiring,
    place: tuple[int, int, int, int],
    values: Floats,
    shares: Floats,
    lane_of: tuple[int, int],
    best: bool,
) -> float:
    """Do the work of `collect` for one node and lane without underflow; return its log scale."""
    (nodes, bases, offsets), (node, base, slot, term), (lane, width) = wiring, place, lane_of
    at, n_slots = entry(nodes, 4 * node), entry(nodes, 4 * node + 1)
    n_terms, n_inputs = entry(nodes, 4 * node + 2), entry(nodes, 4 * node + 3)
    slots, scale = range(slot * width + lane, (slot + n_slots) * width, width), -np.inf
    for s in slots:
        terms, top, total = range(term * width + lane, (term + n_terms) * width, width), -1e300, 0.0
        for t in terms:
            log, part = 0.0, 1.0
            for k in range(n_inputs):
                factor = values[(entry(bases, base + k) + entry(offsets, at + k)) * width + lane]
                if part * factor < _SMALL:
                    log, part = log + np.log(part), 1.0
                part *= factor
            shares[t], at = log + np.log(part), at + n_inputs
            top = max(top, shares[t])
        for t in terms:
            shares[t] = np.exp(shares[t] - top)
            total = max(total, shares[t]) if best else total + shares[t]
        for t in terms:
            shares[t] /= max(total, 1.0)
        values[s], term = top + np.log(total), term + n_terms
        scale = max(scale, values[s])
    for s in slots:
        values[s] = np.exp(values[s] - max(scale, -1e300))
    return scale


@kernel
def log_scales(scales: Floats, weights: Floats, owners: Ints, out: Floats) -> None:
    """Add each node's weighted log scale to the row of `out` that owns it, a column a lane."""
    width = out.shape[1]
    for node in range(len(weights)):
        for lane in range(width):
            scale = scales[node * width + lane]
            out[owners[node], lane] += weights[node] * (scale if scale < 0 else np.log(scale))


@kernel
def distribute(
    wiring: Wiring, weights: Floats, shares: Floats, flows: Floats, width: Width
) -> None:
    """Add to `flows`, which is laid out like `values`, the expected number of uses of each."""
    nodes, bases, offsets = wiring
    slot, term, base = len(flows) // len(width), len(shares) // len(width), len(bases)
    for node in range(len(nodes) - 1, -1, -1):
        at, n_slots = entry(nodes, 4 * node), entry(nodes, 4 * node + 1)
        n_terms, n_inputs = entry(nodes, 4 * node + 2), entry(nodes, 4 * node + 3)
        slot, term, base = slot - n_slots, term - n_slots * n_terms, base - n_inputs
        if n_slots == 1:
            store(flows, slot, splat(weights[node], width))
        for s in range(n_slots):
            arriving = load(flows, slot + s, width)
            for t in range(term + s * n_terms, term + (s + 1) * n_terms):
                flow = arriving * load(shares, t, width)
                for k in range(n_inputs):
                    i = entry(bases, base + k) + entry(offsets, at + k)
                    store(flows, i, load(flows, i, width) + flow)
                at += n_inputs


@kernel
def differentiate(
    wiring: Wiring,
    shares: Floats,
    flows: Floats,
    changes: Floats,
    gaps: Floats,
    out: Floats,
    width: Width,
) -> None:
    """Add to `out` the derivatives of `flows` along `changes` in the factors' logarithms.

    `shares` and `flows` have one lane. `changes` is laid out like `values`, and its slots are
    filled in. `gaps` is room for a number for each term.
    """
    nodes, bases, offsets = wiring
    zero = splat(0.0, width)
    slot, term, base = len(flows) - _n_slots(nodes), 0, 0
    for node in range(len(nodes)):
        at, n_slots = entry(nodes, 4 * node), entry(nodes, 4 * node + 1)
        n_terms, n_inputs = entry(nodes, 4 * node + 2), entry(nodes, 4 * node + 3)
        for s in range(slot, slot + n_slots):
            mean = zero
            for t in range(term, term + n_terms):
                change = zero
                for k in range(n_inputs):
                    change = change + load(
                        changes, (entry(bases, base + k) + entry(offsets, at + k)), width
                    )
                store(gaps, t, change)
                mean, at = mean + splat(shares[t], width) * change, at + n_inputs
            store(changes, s, mean)
            term += n_terms
        slot, base = slot + n_slots, base + n_inputs
    for node in range(len(nodes) - 1, -1, -1):
        at, n_slots = entry(nodes, 4 * node), entry(nodes, 4 * node + 1)
        n_terms, n_inputs = entry(nodes, 4 * node + 2), entry(nodes, 4 * node + 3)
        slot, term, base = slot - n_slots, term - n_slots * n_terms, base - n_inputs
        for s in range(n_slots):
            flow, mean = splat(flows[slot + s], width), load(changes, slot + s, width)
            arriving = load(out, slot + s, width)
            for t in range(term + s * n_terms, term + (s + 1) * n_terms):
                change = splat(shares[t], width) * (arriving + flow * (load(gaps, t, width) - mean))
                for k in range(n_inputs):
                    i = entry(bases, base + k) + entry(offsets, at + k)
                    store(out, i, load(out, i, width) + change)
                at += n_inputs


@kernel
def by_record(
    wiring: Wiring, owners: Ints, shares: Floats, flows: Floats, columns: Ints, out: Floats
) -> None:
    """Add each factor entry's flow to `out[owner, columns[entry]]`, unless that column is -1.

    The circuit has one lane, and shares no node between records.
    """
    nodes, bases, offsets = wiring
    slot, term, base = len(flows) - _n_slots(nodes), 0, 0
    for node in range(len(nodes)):
        at, n_slots = entry(nodes, 4 * node), entry(nodes, 4 * node + 1)
        n_terms, n_inputs = entry(nodes, 4 * node + 2), entry(nodes, 4 * node + 3)
        for t in range(n_slots * n_terms):
            flow = flows[slot + t // n_terms] * shares[term + t]
            for k in range(n_inputs):
                i = entry(bases, base + k) + entry(offsets, at + t * n_inputs + k)
                if i < len(columns) and columns[i] >= 0:
                    out[owners[node], columns[i]] += flow
        slot, term, base = slot + n_slots, term + n_slots * n_terms, base + n_inputs


@kernel
def choose(wiring: Wiring, shares: Floats, points: Floats, is_reached: Ints) -> Ints:
    """Return a term for each node, going down from the root: the largest, or drawn by `points`.

    `points` is empty, or has a uniform number for each node. `is_reached` is zeros, laid out like
    `values`. The circuit has one lane, and shares no node between records.
    """
    nodes, bases, offsets = wiring
    chosen = np.zeros(len(nodes), np.int64)
    slot, term, base = len(is_reached), len(shares), len(bases)
    for node in range(len(nodes) - 1, -1, -1):
        at, n_slots = entry(nodes, 4 * node), entry(nodes, 4 * node + 1)
        n_terms, n_inputs = entry(nodes, 4 * node + 2), entry(nodes, 4 * node + 3)
        slot, term, base = slot - n_slots, term - n_slots * n_terms, base - n_inputs
        first, left = 0, points[node] if len(points) else np.inf
        for s in range(n_slots):
            first += s * n_terms * is_reached[slot + s]
        for t in range(n_terms):
            left -= shares[term + first + t]
            if left < 0 or shares[term + first + t] > shares[term + first + chosen[node]]:
                chosen[node] = t
            if left < 0:
                break
        for k in range(n_inputs):
            is_reached[
                (
                    entry(bases, base + k)
                    + entry(offsets, at + (first + chosen[node]) * n_inputs + k)
                )
            ] = 1
    return chosen
