"""Forward and backward steps, each of which takes the best edge that keeps the graph chordal.

A step changes the common neighbours only of pairs that meet its edge, so only those are scored
again (Petitjean and Webb, 2015). The others wait in a heap, and are checked when they come up.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...progress import out_of_time, report
from .chordal import ChordalGraph
from .scores import Edge, EdgeScores

Pair = tuple[int, int]

_WORTH = 1e-7  # the least gain that is not rounding
_BATCH = 1024  # pairs that are sifted by the same components
_MOST_ROUNDS = 20  # with blanks the gains are of different records, so steps could go in a circle


class Move(NamedTuple):
    """An edge that was added or removed, and the `gain` of having it."""

    is_added: bool
    edge: Edge
    gain: float


@dataclass(frozen=True)
class Rules:
    """The pairs that are `required` and `forbidden`, lower axis first; and the largest clique."""

    required: frozenset[Pair]
    forbidden: frozenset[Pair]
    max_clique: int


class Stepwise:
    """A search from the chordal graph with the edges `first`. `moves` records its steps."""

    def __init__(self, scores: EdgeScores, rules: Rules, first: Iterable[Pair]) -> None:
        self.scores, self.rules, self.moves = scores, rules, list[Move]()
        self.graph = ChordalGraph(len(scores.table.shape))
        for pair in first:
            self.graph.toggle(*pair)

    def both_ways(self) -> None:
        """Add, remove and exchange edges, until none of those betters the criterion."""
        for _ in range(_MOST_ROUNDS):
            self.forward()
            n_moves = len(self.moves)
            self.backward()
            self._exchange()
            if len(self.moves) == n_moves:
                break

    def forward(self, least: float = _WORTH) -> None:
        """Add the best edge, for as long as it gains more than `least`."""
        graph, heap = self.graph, list[tuple[float, bool, Edge]]()
        pairs = {(a, b) for near in graph.around for a in near for b in near if a < b}
        self._offer(heap, pairs, least)
        apart = self._between_components(least)
        waiting = next(apart, None)
        while (heap or waiting) and not out_of_time():
            if waiting and (not heap or waiting < heap[0]):
                (loss, is_exact, edge), waiting = waiting, next(apart, None)
            else:
                loss, is_exact, edge = heapq.heappop(heap)
            a, b, given = edge
            if graph.common(a, b) != given or not graph.may_add(a, b):
                continue
            if not is_exact:
                if (gain := self.scores.gain(edge)) > least:
                    heapq.heappush(heap, (-gain, True, edge))
                continue
            self._make(Move(True, edge, -loss))
            self._offer(heap, self._meeting(a, b), least)

    def backward(self) -> None:
        """Remove the worst edge, for as long as it costs more than it is worth."""
        graph, heap = self.graph, list[tuple[float, Edge]]()

        def offer(pairs: Iterable[Pair]) -> None:
            for edge, gain in self._removable(pairs):
                if gain < -_WORTH:
                    heapq.heappush(heap, (gain, edge))

        offer(graph.edges())
        while heap and not out_of_time():
            gain, (a, b, given) = heapq.heappop(heap)
            if graph.common(a, b) == given and graph.may_remove(a, b):
                self._make(Move(False, Edge(a, b, given), gain))
                offer(_ordered(end, v) for end in (a, b) for v in given)

    def saturate(self) -> None:
        """Add every edge that the rules allow, as the start of a backward search."""
        size = len(self.graph.around)
        if self.rules.forbidden or self.rules.max_clique < size:
            self.forward(least=-math.inf)
        else:
            for a, b in zip(*np.array(np.triu_indices(size, 1)).tolist()):
                if b not in self.graph.around[a]:
                    self.graph.toggle(a, b)
        self.moves.clear()

    def _exchange(self) -> None:
        """Remove each edge in turn, where a neighbouring edge then gains more than it did."""
        graph = self.graph
        for pair in list(graph.edges()):
            for edge, worth in [] if out_of_time() else self._removable([pair]):
                graph.toggle(*pair)
                others = self._addable(self._meeting(*pair) | self._across(edge))
                best = None
                for bound, other in sorted(zip(self.scores.bounds(others), others), reverse=True):
                    if bound <= (least := max(worth, best.gain if best else 0.0) + _WORTH):
                        break
                    is_legal = other != edge and graph.may_add(other.a, other.b)
                    if is_legal and (gain := self.scores.gain(other)) > least:
                        best = Move(True, other, gain)
                graph.toggle(*pair)
                if best:
                    self._make(Move(False, edge, worth))
                    self._make(best)

    def _across(self, edge: Edge) -> set[Pair]:
        """Return the pairs of one end of an edge with the other neighbours of its separator."""
        near = [self.graph.around[v] for v in edge.given]
        shared = set.intersection(*near) if near else set[int]()
        return {_ordered(end, v) for end in edge[:2] for v in shared if v != end}

    def _meeting(self, a: int, b: int) -> set[Pair]:
        """Return the pairs whose common neighbours depend on the edge `a - b`."""
        around = self.graph.around
        return {_ordered(u, v) for u, end in ((a, b), (b, a)) for v in around[end] if v != u}

    def _addable(self, pairs: Iterable[Pair]) -> list[Edge]:
        """Return the edges that the graph lacks and the rules allow, among some pairs."""
        graph, rules = self.graph, self.rules
        absent = (x for x in pairs if x[1] not in graph.around[x[0]] and x not in rules.forbidden)
        edges = (Edge(a, b, graph.common(a, b)) for a, b in absent)
        return [edge for edge in edges if len(edge.given) + 2 <= rules.max_clique]

    def _removable(self, pairs: Iterable[Pair]) -> list[tuple[Edge, float]]:
        """Return the edges that may go, among some pairs, each with the gain of having it."""
        free = (x for x in pairs if x not in self.rules.required and self.graph.may_remove(*x))
        edges = [Edge(a, b, self.graph.common(a, b)) for a, b in free]
        self.scores.deviances(edges)  # in one batch
        return [(edge, self.scores.gain(edge)) for edge in edges]

    def _offer(self, heap: list[tuple[float, bool, Edge]], pairs: set[Pair], least: float) -> None:
        edges, is_exact = self._addable(pairs), self.scores.table.survey is None
        for edge, bound in zip(edges, self.scores.bounds(edges)):
            if bound > least:
                heapq.heappush(heap, (-bound, is_exact, edge))

    def _between_components(self, least: float) -> Iterator[tuple[float, bool, Edge]]:
        """Yield the edges with no common neighbour, best first, that could join two components."""
        bounds, graph = self.scores.pair_bounds(), self.graph
        places = np.flatnonzero((bounds > least) & (self.rules.max_clique > 1))
        places = places[np.argsort(-bounds.ravel()[places], kind="stable")]
        for batch in np.split(places, np.arange(_BATCH, len(places), _BATCH)):
            (a, b), component = np.divmod(batch, len(bounds)), graph.components()
            is_apart = component[a] != component[b]
            for pair in zip(a[is_apart].tolist(), b[is_apart].tolist()):
                if pair not in self.rules.forbidden:
                    yield -float(bounds[pair]), self.scores.table.survey is None, Edge(*pair, ())

    def _make(self, move: Move) -> None:
        self.graph.toggle(*move.edge[:2])
        self.moves.append(move)
        report(lambda: f"step {len(self.moves):,} gains {abs(move.gain):,.1f}")


def _ordered(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)
