"""Graphical models (Rudas and Bergsma, 9.1 and 9.2), each a chain of blocks of variables.

A graph is given as a dict from a node to its parents or its neighbours, as a list of edges, or as
a networkx graph. An arrow in a list is `(parent, child)`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import Any

from .. import limits
from ..errors import ModelError
from ..tables.crosstab import Crosstab
from .association import Independent
from .base import Functional, Model, Shorthand, Term, Unrestricted
from .blocks import AMPBlock, Edges, GraphBlock, MixedBlock, both_ways, reached
from .effects import Effects
from .independences import Independences
from .loglinear import Loglinear
from .mll import MLLParameterization
from .names import Names, as_given, as_margin, name_text, subsets

_TYPES = {"1": "I", "2": "II", "4": "IV"}


def dag(parents: Any) -> Model:
    """Return the model of a directed acyclic graph.

    Each variable is independent of its other non-descendants, given its parents.

    Args:
        parents: A dict from a child to its parents, a list of `(parent, child)`, or a networkx
            graph.

    Returns:
        A model for `fit`, whose fit has each variable's `conditional` distribution.

    Raises:
        ModelError: If the arrows make a cycle.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.dag({"B": ["A"], "C": ["B"]}))
        >>> fit.df, fit.conditional("C").round(2).tolist()
        (2, [[0.66, 0.34], [0.32, 0.68]])

    References:
        Rudas and Bergsma, Marginal models: an overview, section 9.1.
    """
    return _graph("dag", parents, ())


def path_model(parents: Any) -> Model:
    """Return the model of a directed acyclic graph in which logits are additive in the parents.

    It is `dag` with no interactions among the parents of any child.

    Args:
        parents: A dict from a child to its parents, a list of `(parent, child)`, or a networkx
            graph.

    Returns:
        A model for `fit`.

    Raises:
        ModelError: If the arrows make a cycle.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.path_model({"B": ["A"], "C": ["A", "B"]}))
        >>> round(fit.deviance, 2), fit.df
        (0.01, 1)

    References:
        Rudas and Bergsma, Marginal models: an overview, section 9.2.
    """
    return _graph("path_model", parents, ())


def bidirected(edges: Any) -> Model:
    """Return the model in which sets of variables that no edge joins are marginally independent.

    Args:
        edges: A list of pairs, a dict from a node to its neighbours, or a networkx graph.

    Returns:
        A model for `fit`.

    Raises:
        ModelError: If `edges` is not a graph.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.bidirected([("A", "B"), ("B", "C")]))
        >>> round(fit.deviance, 2), fit.df
        (2.71, 1)

    References:
        Drton and Richardson (2008), Binary models for marginal independence.
    """
    return _graph("IV", (), edges)


def chain_graph(arrows: Any, lines: Any = None, *, type: str = "I") -> Model:
    """Return the model of a graph with arrows between blocks of variables and lines within them.

    Args:
        arrows: A dict from a child to its parents, a list of `(parent, child)`, or a networkx
            directed graph. If there are no `lines`, an arrow each way is a line.
        lines: A list of pairs, a dict from a node to its neighbours, or a networkx graph.
        type: "I", where a missing line is independence given the rest of the block and its parents,
            and so is a missing arrow. "IV", where both are independence given parents alone. Or
            "II", of Andersson, Madigan and Perlman, with the lines of "I" and the arrows of "IV".

    Returns:
        A model for `fit`, which warns if a graph of type II is not known to be smooth. The text
        form is `chain_graph(A -> B, B - C; type II)`.

    Raises:
        ModelError: If a cycle has an arrow in it, or the type is unknown.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> sm.fit(table, sm.chain_graph([("A", "B")], [("B", "C")], type="II")).df
        1

    References:
        Rudas and Bergsma, Marginal models: an overview, section 9.1.
    """
    if (kind := _TYPES.get(str(type), str(type).upper())) not in _TYPES.values():
        raise ModelError(f"type must be 'I', 'II' or 'IV', not {type!r}")
    if lines is None:
        nodes, listed = _read(arrows, directed=True)
        lines = [edge for edge in listed if edge[::-1] in listed]
        arrows = {b: [a for a, c in listed if c == b and (a, b) not in lines] for b in nodes}
    return _graph(kind, arrows, lines)


def admg(arrows: Any, edges: Any) -> Model:
    """Return the model of an acyclic directed mixed graph: its m-separations are independences.

    A bidirected edge stands for a hidden common cause. It may join any two variables, even a parent
    and its child. The model is always smooth. It has no constraints but independences, so it is not
    the nested Markov model.

    Args:
        arrows: A dict from a child to its parents, a list of `(parent, child)`, or a networkx
            directed graph.
        edges: The bidirected edges: a list of pairs, a dict from a node to its neighbours, or a
            networkx graph.

    Returns:
        A model for `fit`. The text form is `admg(A -> B -> C, B <-> D)`.

    Raises:
        ModelError: If the arrows make a cycle.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fit = sm.fit(table, sm.admg([("A", "B")], [("B", "C")]))
        >>> fit.df, fit.parameters().names
        (1, ['A', 'B', 'C', 'A:B', 'B:C', 'A:B:C'])

    References:
        Evans and Richardson (2013), Marginal log-linear parameters for graphical Markov models.
    """
    return _graph("admg", arrows, edges)


@dataclass(frozen=True)
class Component:
    """A chain component: variables that lines join, with all their parents.

    In a mixed graph, districts that have arrows to each other both ways are one component.
    """

    nodes: Names
    parents: Names

    @property
    def family(self) -> Names:
        return self.parents + self.nodes


@dataclass(frozen=True)
class Graph(Shorthand):
    kind: str  # "dag", "path_model", "I", "II", "IV" or "admg"
    nodes: Names
    arrows: Edges
    lines: Edges

    def margins(self) -> Sequence[Names]:
        return [component.family for component in self.components]

    def expanded(self, table: Crosstab) -> Sequence[Term]:
        table.axes(self.nodes)
        if generators := self._generators():
            return [Loglinear(generators, self.nodes, title=str(self))]
        statements, before = [], list[str]()
        for one in self.components:
            if others := tuple(name for name in before if name not in one.parents):
                statements.append(Independent(one.nodes, others, one.parents))
            before += one.nodes
        within = [term for one in self.components for term in self.conditional(one)]
        statements += [s for t in within if isinstance(t, Independences) for s in t.statements]
        others_within = [term for term in within if not isinstance(term, Independences)]
        designs = [part for term in others_within for part in term.expanded(table)]
        listed = Independences(tuple(statements)).expanded(table) if statements else []
        return [*listed, *designs] or [Unrestricted(self.nodes)]

    def parameters(self, table: Crosstab) -> Sequence[Functional]:
        return [self.effects(one, table) for one in self.components]

    @cached_property
    def components(self) -> list[Component]:
        """The chain components, parents before children."""
        import networkx as nx

        joined = nx.DiGraph(both_ways(self.lines))
        if self.kind == "admg":
            _require_acyclic(nx.DiGraph([((a,), (b,)) for a, b in self.arrows]))
            joined.add_edges_from(self.arrows)
        joined.add_nodes_from(self.nodes)
        rank = {name: i for i, name in enumerate(self.nodes)}
        blocks = [
            tuple(sorted(block, key=rank.__getitem__))
            for block in nx.strongly_connected_components(joined)
        ]
        block_of = {name: block for block in blocks for name in block}
        steps = [(block_of[a], block_of[b]) for a, b in self.arrows]
        order = nx.DiGraph([(a, b) for a, b in steps if a is not b or self.kind != "admg"])
        order.add_nodes_from(blocks)
        _require_acyclic(order)
        ordered = nx.lexicographical_topological_sort(order, key=lambda block: rank[block[0]])
        return [Component(block, self._parents(block)) for block in ordered]

    @property
    def is_bidirected_block(self) -> bool:
        """Whether the graph is bidirected and connected."""
        return self.kind in ("IV", "admg") and not self.arrows and len(self.components) == 1

    @property
    def doubt_of_smoothness(self) -> str | None:
        """A warning if the model is not known to be smooth, which only type II can fail to be."""
        for block in self._blocks.values():
            if isinstance(block, AMPBlock) and block.obstacle:
                a, b, statement = block.obstacle
                return (
                    f"This type II chain graph is not known to be smooth, so the p-value and the"
                    f" standard errors may not hold: it has {statement}, while {a} and {b} are"
                    f" joined only through variables with other parents. A line {a} - {b} would"
                    " remove this obstacle, and types I and IV are always smooth"
                )
        return None

    def conditional(self, one: Component) -> list[Term]:
        """Return the terms that hold of a component given its parents, on their joint margin."""
        if len(one.nodes) == 1 and (self.kind != "path_model" or len(one.parents) < 2):
            return []
        if block := self._blocks.get(one):
            if isinstance(block, AMPBlock) and block.obstacle:
                return [Loglinear(self._cliques(one), one.family), Independences(block.statements)]
            return [] if block.is_saturated else [block]
        if self.kind != "IV":
            return [Loglinear(self._cliques(one), one.family)]
        statements = []
        for nodes in self._connected(one):
            near, parents = self._with_neighbours(nodes), self._parents(nodes)
            if apart := tuple(name for name in one.nodes if name not in near):
                statements.append(Independent(nodes, apart, one.parents))
            if others := tuple(name for name in one.parents if name not in parents):
                statements.append(Independent(nodes, others, parents))
        return [Independences(tuple(statements))] if statements else []

    def effects(self, one: Component, table: Crosstab) -> Effects:
        """Return the parameters of a component's distribution given its parents."""
        levels = table.levels_of(sorted(table.axes(one.family)))
        block = self._blocks.get(one)
        if block and not (isinstance(block, AMPBlock) and block.obstacle):
            return block.effects(levels, free=True)
        sets = list(self._connected(one)) if self.kind == "IV" else []
        mll = MLLParameterization.checked(
            levels, [one.parents + nodes for nodes in sets], "baseline"
        )
        listed = [nodes + more for nodes in sets for more in subsets(self._parents(nodes))]
        if self.kind != "IV":
            within = (names for clique in self._cliques(one) for names in subsets(clique))
            listed = [names for names in within if not set(names) <= set(one.parents)]
        return Effects(mll, tuple(sorted(set(map(mll.axes, listed)), key=lambda e: (len(e), e))))

    def ancestral(self, names: Iterable[str]) -> "Graph":
        """Return the subgraph on the components of `names` and on all their ancestors."""
        kept = set(names)
        for one in reversed(self.components):
            if not kept.isdisjoint(one.nodes):
                kept.update(one.family)
        arrows, lines = (
            tuple(e for e in edges if e[1] in kept) for edges in (self.arrows, self.lines)
        )
        return replace(
            self, nodes=tuple(n for n in self.nodes if n in kept), arrows=arrows, lines=lines
        )

    def factors(self, names: Iterable[str]) -> list[Names]:
        """Return the cliques of the moral or augmented graph that separates sets within `names`.

        Two of those variables are independent given the rest of them, if the rest meet every path
        through these sets.
        """
        import networkx as nx

        if self.kind not in ("II", "IV", "admg"):
            return [x for one in self.ancestral(names).components for x in self._cliques(one)]
        ancestors = reached(names, (arrow[::-1] for arrow in self.arrows))
        kept = reached(ancestors, both_ways(self.lines)) if self.kind == "II" else ancestors
        joined = nx.Graph([line for line in self.lines if kept.issuperset(line)])
        joined.add_nodes_from(kept)
        groups = nx.find_cliques(joined) if self.kind == "II" else nx.connected_components(joined)
        return [(*group, *self._parents(tuple(ancestors.intersection(group)))) for group in groups]

    def __str__(self) -> str:
        line = " <-> " if self.kind in ("IV", "admg") else " - "
        edges = [
            *(" -> ".join(map(name_text, edge)) for edge in self.arrows),
            *(line.join(map(name_text, edge)) for edge in self.lines),
        ]
        linked = {name for edge in self.arrows + self.lines for name in edge}
        inner = ", ".join([*edges, *(name_text(name) for name in self.nodes if name not in linked)])
        if self.kind in ("dag", "path_model", "admg"):
            return f"{self.kind}({inner})"
        if self.kind == "IV" and not self.arrows:
            return f"bidirected({inner})"
        return f"chain_graph({inner}; type {self.kind})"

    def _parents(self, nodes: Names) -> Names:
        into = sorted(i for name in nodes for i in self._arrows_into.get(name, ()))
        parents = dict.fromkeys(self.arrows[i][0] for i in into)
        return tuple(name for name in parents if name not in nodes)

    @cached_property
    def _blocks(self) -> dict[Component, GraphBlock]:
        """The components of a mixed or type II graph that are not log-linear given the parents."""
        found: dict[Component, GraphBlock] = {}
        for one in self.components if self.kind in ("II", "admg") else ():
            if len(one.nodes) > 1:
                arrows, lines = (
                    tuple(e for e in edges if e[1] in one.nodes)
                    for edges in (self.arrows, self.lines)
                )
                make = AMPBlock if self.kind == "II" else MixedBlock
                block = make(one.nodes, one.parents, arrows, lines)
                if not isinstance(block, AMPBlock) or block.statements:
                    found[one] = block
        return found

    @cached_property
    def _arrows_into(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for i, (_, child) in enumerate(self.arrows):
            found.setdefault(child, []).append(i)
        return found

    def _with_neighbours(self, nodes: Iterable[str]) -> set[str]:
        inside = set(nodes)
        return inside.union(*(edge for edge in self.lines if not inside.isdisjoint(edge)))

    def _connected(self, one: Component) -> Iterator[Names]:
        """Yield the connected subsets of a component, smallest first."""
        limits.MARGINAL_BLOCK.check(len(one.nodes), f"The block of {one.nodes[0]}")
        sets = [{name} for name in one.nodes]
        while sets:
            yield from (listed := sorted({tuple(n for n in one.nodes if n in s) for s in sets}))
            sets = [{*s, new} for s in listed for new in self._with_neighbours(s) - set(s)]

    def _cliques(self, one: Component) -> tuple[Names, ...]:
        """Return the cliques of a component and its parents, with the parents joined."""
        import networkx as nx

        if self.kind == "path_model" and one.parents:
            return one.parents, *((parent, *one.nodes) for parent in one.parents)
        if self.kind == "admg":
            return (one.family,)
        moral = nx.Graph([edge for edge in self.arrows + self.lines if edge[1] in one.nodes])
        moral.add_nodes_from(one.family)
        moral.add_edges_from(combinations(one.parents, 2))
        if self.kind == "II":  # its missing arrows are independences in smaller margins
            moral.add_edges_from(product(one.parents, one.nodes))
        return tuple(sorted(tuple(sorted(c, key=one.family.index)) for c in nx.find_cliques(moral)))

    def _generators(self) -> tuple[Names, ...]:
        """Return the generators of an equivalent log-linear model, or `()` if none is found.

        Each component's parents must already be joined.
        """
        found: list[Names] = []
        for one in self.components:
            is_plain = self.kind in ("I", "II") and one not in self._blocks
            is_plain = is_plain or not self.conditional(one)
            if not is_plain or not any(set(one.parents) <= set(g) for g in [(), *found]):
                return ()
            found += self._cliques(one)
        return tuple(found)


def _require_acyclic(order: Any) -> None:
    """Refuse a networkx graph of blocks that has a cycle."""
    import networkx as nx

    if not nx.is_directed_acyclic_graph(order):
        cycle = [" - ".join(block) for block, _ in nx.find_cycle(order)]
        raise ModelError(
            f"The graph has a cycle, {' -> '.join([*cycle, cycle[0]])}; remove or turn an arrow"
        )


def _graph(kind: str, arrows: Any, lines: Any) -> Model:
    (first, directed), (second, undirected) = _read(arrows, True), _read(lines, False)
    if not (nodes := tuple(dict.fromkeys([*first, *second]))):
        raise ModelError("The graph has no nodes")
    once = {frozenset(edge): edge for edge in reversed(undirected)}
    graph = Graph(kind, nodes, directed, tuple(reversed(once.values())))
    graph.components  # noqa: B018 - a cycle is refused at once
    return Model(graph)


def _read(given: Any, directed: bool) -> tuple[Names, Edges]:
    """Return the nodes and the edges of a dict, a list of edges or a networkx graph."""
    nodes: list[Any] = []
    if hasattr(given, "is_directed"):
        if directed and not given.is_directed():
            raise ModelError("Arrows need a directed graph, such as a networkx DiGraph")
        nodes, given = list(given.nodes), list(given.edges())
    elif isinstance(given, Mapping):
        ordered = {
            k: sorted(v, key=str) if isinstance(v, set | frozenset) else v for k, v in given.items()
        }
        nodes = list(given)
        given = [(other, node) for node, others in ordered.items() for other in as_given(others)]
    if not isinstance(given, Iterable) or isinstance(given, str):
        raise ModelError(f"A graph is a dict, a list of edges or a networkx graph, not {given!r}")
    edges = []
    for edge in given:
        if isinstance(edge, str) or not isinstance(edge, Iterable) or len(ends := list(edge)) != 2:
            raise ModelError(f"An edge is a pair of names, such as ('A', 'B'), not {edge!r}")
        if str(ends[0]) == str(ends[1]):
            raise ModelError(f"The graph has a cycle, from {ends[0]} to itself")
        edges.append(as_margin(ends))
    named = [*as_given(nodes), *(name for edge in edges for name in edge)]
    return tuple(dict.fromkeys(named)), tuple(dict.fromkeys(edges))
