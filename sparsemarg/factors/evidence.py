"""The E step of every parametric model: what incomplete records say, under a product of factors."""

import threading
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from sparsemarg_kernels import circuit as passes
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.lanes import NARROW, WIDE, Width
from sparsemarg_kernels.threads import over_chunks

from ..memory import require
from .circuit import Circuit, Clique, Scope, elimination
from .factor import Factor

_SHARING = 1 << 15  # records in a circuit; more would share more, and leave the cache
_TERMS = 1 << 21  # in a circuit, as far as that can be foreseen
_MOST_SHARED = 256  # patterns of answers to a group of items

_scratch = threading.local()


class Evidence:
    """Records with unknowns, under a product of factors whose entries lie in one vector.

    In `records`, the code past a variable's last level is unknown. Factors that start at one place
    are tied. Every method takes the entries as `values`, of which none may exceed one.
    """

    def __init__(
        self,
        shape: Sequence[int],
        scopes: Sequence[Scope],
        records: Ints,
        counts: Floats | None = None,
    ) -> None:
        self.shape, self.scopes, self.records = tuple(shape), scopes, records
        self.counts = np.ones(len(records)) if counts is None else counts
        self.size = max(x.start + prod(shape[axis] for axis in x.variables) for x in scopes)
        self._unknown = set(np.flatnonzero(records.max(axis=0, initial=0) == shape).tolist())

    @classmethod
    def of_factors(
        cls, shape: Sequence[int], factors: Sequence[Factor], records: Ints
    ) -> tuple["Evidence", Floats]:
        """Return the evidence under a product of arrays, and their `values`."""
        starts = np.cumsum([0, *(factor.values.size for factor in factors)]).tolist()
        scopes = [Scope(factor.variables, start) for factor, start in zip(factors, starts)]
        values = np.concatenate([x.values.ravel() / x.values.max() for x in factors])
        return cls(shape, scopes, records), values

    def of(self, records: Ints) -> "Evidence":
        """Return the evidence of other records, under the same factors."""
        return Evidence(self.shape, self.scopes, records)

    @property
    def work(self) -> int:
        """The number of multiplications in one E step."""
        return sum(circuit.n_inputs for circuit in self._circuits)

    def expected(self, values: Floats, with_logs: bool = True) -> tuple[Floats, Floats]:
        """Return the expected number of uses of each entry, and the sum of the records' logarithms.

        `values` may have a column for each of several points, and the results then have too.
        """
        points = values.reshape(self.size, -1)
        width = NARROW if points.shape[1] < 3 else WIDE
        firsts = range(0, points.shape[1], len(width))
        tasks = [(circuit, first) for circuit in self._circuits for first in firsts]

        def run(circuit: Circuit, first: int) -> tuple[Floats, Floats]:
            block, logs = points[:, first : first + len(width)], np.zeros((1, len(width)))
            shares, scales = self._collect(circuit, block, width)
            if with_logs:
                passes.log_scales(scales, circuit.weights, circuit.owners, logs)
            flows = _distributed(circuit, shares, width).reshape(-1, len(width))
            return flows[: self.size, : block.shape[1]].copy(), logs[0, : block.shape[1]]

        counts, logs = np.zeros(points.shape), np.zeros(points.shape[1])
        for (_, first), found in zip(tasks, self._each(run, tasks)):
            counts[:, first : first + len(width)] += found[0]
            logs[first : first + len(width)] += found[1]
        return counts.reshape(values.shape), logs.reshape(values.shape[1:])

    def covariance_times(self, values: Floats, directions: Floats) -> Floats:
        """Multiply the covariance of the entries' uses, given the records, by some columns.

        That is the missing information, and the derivative of `expected` by the log entries.
        """
        width = NARROW if directions.shape[1] < 3 else WIDE
        firsts = np.arange(0, directions.shape[1], len(width))
        n_parts = 1 if len(self._circuits) > 1 else min(len(firsts), 4)

        def run(circuit: Circuit, part: Ints) -> Floats:
            shares = self._collect(circuit, values[:, None], NARROW)[0]
            flows, lanes = _distributed(circuit, shares, NARROW), len(width)
            changes, sums = (_room(name, len(flows) * lanes) for name in ("changes", "sums"))
            gaps, found = _room("gaps", len(shares) * lanes), []
            for first in part:
                block = directions[:, first : first + lanes]
                changes[: (self.size + 1) * lanes], sums[:] = 0.0, 0.0
                changes.reshape(-1, lanes)[: self.size, : block.shape[1]] = block
                passes.differentiate(circuit.wiring, shares, flows, changes, gaps, sums, width)
                found.append(sums.reshape(-1, lanes)[: self.size, : block.shape[1]].copy())
            return np.hstack(found)

        out = np.zeros(directions.shape)
        tasks = [(x, part) for x in self._circuits for part in np.array_split(firsts, n_parts or 1)]
        for first in range(0, len(tasks) * bool(len(firsts)), 4):  # few results are held at once
            some = tasks[first : first + 4]
            for (_, part), found in zip(some, self._each(run, some, len(firsts))):
                out[:, part[0] : part[0] + found.shape[1]] += found
        return out

    def by_record(self, values: Floats, entries: Ints | None = None) -> tuple[Floats, Floats]:
        """Return each record's expected uses of these entries, or of all; and its logarithm."""
        entries = np.arange(self.size) if entries is None else entries
        n, columns = len(self.records), np.full(self.size, -1)
        require(8 * n * len(entries), f"The posteriors of {n:,} records", "ask for fewer at once")
        columns[entries] = np.arange(len(entries))
        means, logs = np.zeros((n, len(entries))), np.zeros((n, 1))
        for rows, circuit in self._apart():
            shares, scales = self._collect(circuit, values[:, None], NARROW)
            passes.log_scales(scales, circuit.weights, circuit.owners, logs[rows])
            if len(entries):
                flows = _distributed(circuit, shares, NARROW)
                passes.by_record(
                    circuit.wiring, circuit.owners, shares, flows, columns, means[rows]
                )
        return means, logs[:, 0]

    def completed(self, values: Floats, rng: np.random.Generator | None = None) -> Ints:
        """Return the records with their unknowns drawn by `rng`, or else the most likely ones."""
        filled = self.records.copy()
        for rows, circuit in self._apart():
            shares = self._collect(circuit, values[:, None], NARROW, best=rng is None)[0]
            points = np.empty(0) if rng is None else rng.random(len(circuit.weights))
            chosen = passes.choose(circuit.wiring, shares, points, np.zeros(circuit.n_values, "u1"))
            for clique, levels in zip(self._cliques, chosen.reshape(len(self._cliques), -1)):
                for axis in clique.eliminated:
                    column = filled[rows, axis]
                    np.copyto(column, levels, "unsafe", column == self.shape[axis])
        return filled

    def posteriors(self, margins: Sequence[Sequence[int]], values: Floats) -> Floats:
        """Return each record's distribution over each of some margins, flat and side by side."""
        wider, values = self.beside(margins, values)
        return wider.by_record(values, np.arange(self.size, wider.size))[0]

    def beside(self, margins: Sequence[Sequence[int]], values: Floats) -> tuple["Evidence", Floats]:
        """Return the evidence and `values` with a further factor of ones over each margin.

        The uses of its entries are the posterior distribution of its variables.
        """
        sizes = [prod(self.shape[axis] for axis in axes) for axes in margins]
        more = map(Scope, map(tuple, margins), accumulate(sizes, initial=self.size))
        wider = Evidence(self.shape, [*self.scopes, *more], self.records, self.counts)
        return wider, np.concatenate([values, np.ones(sum(sizes))])

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("_circuits", "_cliques")}

    @cached_property
    def _cliques(self) -> list[Clique]:
        most = min(len(self.records) // 8, _MOST_SHARED)
        return elimination(self.shape, self.scopes, self._unknown, most)

    @cached_property
    def _circuits(self) -> list[Circuit]:
        n = len(self.records)
        cuts = np.linspace(0, n, -(-n // _SHARING) + 1).astype(int).tolist()

        def wire(start: int, stop: int) -> Circuit:
            records, counts = self.records[start:stop], self.counts[start:stop]
            return Circuit(self.shape, self._cliques, self.size, records, counts)

        first = wire(*cuts[:2])
        held = sum(x.nbytes for x in (*first.wiring, first.weights, first.owners)) * len(cuts)
        require(held, f"The E step of {n:,} different records", "use a sample, or fewer variables")
        others = list(pairwise(cuts[1:]))
        parts = over_chunks(lambda a, b: [wire(*x) for x in others[a:b]], len(others), 10**6)
        return [first, *(circuit for part in parts for circuit in part)]

    def _apart(self) -> Iterator[tuple[slice, Circuit]]:
        """Yield batches of the records, each with a circuit in which they share nothing."""
        start, step = 0, max(min(_TERMS // (8 * self.size), 256), 1)
        while start < len(self.records):
            records = self.records[(rows := slice(start, start + step))]
            yield rows, (circuit := Circuit(self.shape, self._cliques, self.size, records, None))
            start, step = start + step, min(_TERMS * len(records) // circuit.n_terms + 1, 16 * step)

    def _collect(
        self, circuit: Circuit, points: Floats, width: Width, best: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the shares and scales of a circuit. They last until this thread's next call."""
        lanes = len(width)
        values = _room("values", circuit.n_values * lanes)
        values[: (self.size + 1) * lanes] = 1.0
        values.reshape(-1, lanes)[: self.size, : points.shape[1]] = points
        shares = _room("shares", circuit.n_terms * lanes)
        scales = _room("scales", len(circuit.weights) * lanes)
        passes.collect(circuit.wiring, values, shares, scales, best, width)
        return shares, scales

    def _each(self, run: Any, tasks: Sequence[tuple[Circuit, Any]], passes: int = 1) -> list[Any]:
        cost = 4 * passes * tasks[0][0].n_inputs
        parts = over_chunks(lambda a, b: [run(*task) for task in tasks[a:b]], len(tasks), cost)
        return [found for part in parts for found in part]


def _distributed(circuit: Circuit, shares: Floats, width: Width) -> Floats:
    flows = _room("flows", circuit.n_values * len(width))
    flows[:] = 0.0
    passes.distribute(circuit.wiring, circuit.weights, shares, flows, width)
    return flows


def _room(name: str, size: int) -> Floats:
    """Return this thread's array of that name. A new one for each pass would double its time."""
    held = vars(_scratch).get(name)
    if held is None or len(held) < size + 8 or len(held) > max(64 * size, 1 << 22):
        held = vars(_scratch)[name] = np.empty(size + 8)
    start = -held.ctypes.data % 64 // 8  # lanes should not straddle two lines of the cache
    return held[start : start + size]
