"""A block of a mixed graph or of a type II chain graph, given its parents, as zero effects.

Each effect is defined in one margin: the block's parents, with the closure of the effect's own
nodes. Closed sets are closed under intersection, so in order of size these margins are a
hierarchical and complete parameterization, and zeros in it are a smooth model (Rudas and Bergsma,
Theorem 1).
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from .. import limits
from ..memory import require
from ..tables.crosstab import Crosstab
from ..tables.levels import Levels
from .association import Independent
from .base import Shorthand, Term
from .effects import Effects, Restricted
from .mll import MLLParameterization
from .names import Names, given_text, margin_text, subsets

Edges = tuple[Names, ...]


@dataclass(frozen=True)
class GraphBlock(Shorthand):
    """The model of `nodes` given `parents`, from the arrows and the lines that end in `nodes`."""

    nodes: Names
    parents: Names
    arrows: Edges
    lines: Edges

    @abstractmethod
    def closure(self, nodes: Names) -> Names:
        """Return the nodes of the margin in which the effects of `nodes` are defined."""

    @abstractmethod
    def tail(self, nodes: Names) -> set[str] | None:
        """Return the variables that `nodes` may interact with, or `None` if they have no effect."""

    def margins(self) -> Sequence[Names]:
        return [self.parents + self.nodes]

    def expanded(self, table: Crosstab) -> Sequence[Term]:
        table.axes(self.parents + self.nodes)
        held = self.effects(table.levels, free=False)
        return [Restricted(held, np.zeros(1), replace(held, all_but=True), str(self))]

    @property
    def is_saturated(self) -> bool:
        return next(self._listed(free=False), None) is None

    def effects(self, levels: dict[str, Levels], free: bool) -> Effects:
        """Return the effects that are `free`, or else those that are zero, each in its margin."""
        listed = list(self._listed(free))
        closed = sorted({self.closure(own) for own in {own for own, _ in listed}}, key=_by_size)
        mll = MLLParameterization.checked(levels, [self.parents + x for x in closed], "baseline")
        return Effects(mll, tuple(sorted((mll.axes(a + b) for a, b in listed), key=_by_size)))

    def parents_of(self, nodes: Iterable[str]) -> set[str]:
        inside = set(nodes)
        return {parent for parent, child in self.arrows if child in inside}

    def require_listable(self) -> None:
        what = f"The block of {self.nodes[0]}"
        limits.MARGINAL_BLOCK.check(len(self.nodes), what)
        require(400 * 2 ** len(self.parents + self.nodes), what, "give it fewer parents")

    def __str__(self) -> str:
        return f"the block {margin_text(self.nodes)}{given_text(self.parents)}"

    def _listed(self, free: bool) -> Iterator[tuple[Names, Names]]:
        """Yield the free effects, or the others, each as its nodes and its parents."""
        self.require_listable()
        for own in filter(None, subsets(self.nodes)):
            if (tail := self.tail(own)) is not None or not free:
                for more in subsets(self.parents):
                    if (tail is not None and tail.issuperset(more)) == free:
                        yield own, more


class MixedBlock(GraphBlock):
    """A block of an acyclic directed mixed graph (Evans and Richardson, 2013).

    An effect is defined in the margin of its ancestors, which is a product with a factor for each
    district and its parents. The effect is zero unless one factor holds it, that is, unless it is
    a head with a part of its tail.
    """

    def closure(self, nodes: Names) -> Names:
        found = reached(nodes, ((child, parent) for parent, child in self.arrows))
        return tuple(name for name in self.nodes if name in found)

    def tail(self, nodes: Names) -> set[str] | None:
        ancestral = set(self.closure(nodes))
        barren = min(ancestral - self.parents_of(ancestral))
        district = reached([barren], both_ways(e for e in self.lines if ancestral.issuperset(e)))
        factor = district | self.parents_of(district)
        return factor if factor.issuperset(nodes) else None


class AMPBlock(GraphBlock):
    """A block of a type II chain graph: properties P2a and P3b of Rudas and Bergsma, 9.1.

    An effect is defined in the margin of all the nodes that have no parents but its own. The zeros
    state the model only if there is no `obstacle`.
    """

    def closure(self, nodes: Names) -> Names:
        parents = self.parents_of(nodes)
        others = {child for parent, child in self.arrows if parent not in parents}
        return tuple(name for name in self.nodes if name not in others)

    def tail(self, nodes: Names) -> set[str] | None:
        is_complete = self._joined.issuperset(combinations(nodes, 2))
        return self.parents_of(nodes) if is_complete else None

    @cached_property
    def statements(self) -> tuple[Independent, ...]:
        """P3b: each closed set is independent of the block's other parents, given its own."""
        if all(self.closure((name,)) == self.nodes for name in self.nodes):
            return ()
        self.require_listable()
        closed = {self.closure(own) for own in subsets(self.nodes) if own} - {self.nodes}
        found = []
        for nodes in sorted(closed, key=_by_size):
            own = self.parents_of(nodes)
            others = tuple(name for name in self.parents if name not in own)
            found.append(Independent(nodes, others, tuple(x for x in self.parents if x in own)))
        return tuple(found)

    @cached_property
    def obstacle(self) -> tuple[str, str, Independent] | None:
        """Two nodes of a closed set that only lines outside it join, and that set's statement.

        Their effects with the other parents are then zero in two margins. Without such a pair the
        lines are collapsible onto every closed set, so a missing line may be stated in any of them.
        """
        for statement in self.statements:
            for a, b in combinations(statement.a, 2):
                steps = (e for e in self._joined if e[0] == a or e[0] not in statement.a)
                if (a, b) not in self._joined and b in reached([a], steps):
                    return a, b, statement
        return None

    @cached_property
    def _joined(self) -> set[Names]:
        return set(both_ways(self.lines))


def both_ways(lines: Iterable[Names]) -> Iterator[Names]:
    """Yield each line as a step in each direction."""
    return (step for line in lines for step in (line, line[::-1]))


def reached(start: Iterable[str], steps: Iterable[Names]) -> set[str]:
    """Return `start` and all that can be reached from it by `steps`, each a pair (from, to)."""
    onward: dict[str, list[str]] = {}
    for a, b in steps:
        onward.setdefault(a, []).append(b)
    waiting = list(found := set(start))
    while waiting:
        waiting += (new := set(onward.get(waiting.pop(), ())) - found)
        found |= new
    return found


def _by_size(items: tuple[object, ...]) -> tuple[int, tuple[object, ...]]:
    return len(items), items
