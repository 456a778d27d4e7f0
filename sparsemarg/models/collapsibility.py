"""One effect in a margin and in a larger table (Rudas and Bergsma, 4.4).

In their letters the effect is `E`, the margin `M` is `E` with `given`, and the larger table `N` is
`M` with `over`. The effect is collapsible if `lambda_E^M = lambda_E^N`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Ints

from .. import linalg
from ..linalg import Sparse
from .association import Independent
from .base import Functional, Layout, Lowered, Term
from .coefficients.base import of_logarithms
from .graphs import Graph
from .independences import Independences
from .latent import LocalIndependence
from .logits import Contrasts, interaction, logits_of
from .loglinear import Loglinear
from .markov import Markov
from .names import Names, margin_text


@dataclass(frozen=True)
class Collapse:
    """The question whether `effect`, given `given`, is the same with `over` as without."""

    effect: Names
    over: Names
    given: Names

    @property
    def margin(self) -> Names:
        return self.effect + self.given

    @property
    def larger(self) -> Names:
        return self.margin + self.over

    def follows_from(self, terms: Sequence[Term], strata: Names = ()) -> bool:
        """Return whether the terms' independences make the effect collapsible in every table.

        Summing out a connected set of variables changes only the effects among its neighbours. An
        effect is also collapsible if it is zero in both tables.
        """
        import networkx as nx

        margin, larger = (_interactions(terms, x, strata) for x in (self.margin, self.larger))
        pairs = list(combinations(self.effect, 2))
        if not any(all(graph.has_edge(*pair) for pair in pairs) for graph in (margin, larger)):
            return True
        groups = nx.connected_components(larger.subgraph(self.over))
        return not any(nx.node_boundary(larger, group) >= set(self.effect) for group in groups)


def _interactions(terms: Sequence[Term], names: Names, strata: Names) -> Any:
    """Return the networkx graph of the pairs that may interact in the margin of `names`.

    In a positive table, two variables do not interact if any one term says so.
    """
    import networkx as nx

    joined = nx.complete_graph(names)
    for factors in (x for term in terms for x in _factorisations(term, names, strata)):
        whole = nx.Graph(pair for factor in factors for pair in combinations(factor, 2))
        for group in list(nx.connected_components(whole.subgraph(set(whole) - set(names)))):
            whole.add_edges_from(combinations(nx.node_boundary(whole, group), 2))
        joined.remove_edges_from([edge for edge in joined.edges if not whole.has_edge(*edge)])
    return joined


def _factorisations(term: Term, names: Names, strata: Names) -> Iterator[Sequence[Names]]:
    """Yield the factors of each product that a term states for a margin that holds `names`."""
    if isinstance(term, Independences):
        for statement in term.statements:
            yield from _factorisations(statement, names, strata)
    elif isinstance(term, Independent) and set(names) <= set(term.margins()[0]):
        yield [term.a + term.given, term.b + term.given]
    elif isinstance(term, Graph) and set(names) <= set(term.nodes):
        yield term.factors(names)
    elif isinstance(term, Loglinear) and set(names) <= set(term.scope or names):
        if all(piece.names for piece in term.pieces):
            yield [*term.generators, *(piece.names or () for piece in term.pieces), strata]
    elif isinstance(term, Markov) and set(names) <= set(sum(term.waves, ())):
        yield [sum(term.waves[t : t + term.order + 1], ()) for t in range(len(term.waves))]
    elif isinstance(term, LocalIndependence) and set(names) <= {term.cause, *(term.items or names)}:
        yield [*((term.cause, item) for item in term.items or names), strata]


@dataclass(frozen=True)
class CollapsedEffect(Functional):
    """An effect's contrasts against its first levels, averaged over the other variables' levels.

    `kind` is "marginal" for the margin, "conditional" for the larger table, or "difference" for the
    first less the second. Or it is "variation": the effect at each level of `over` less that at the
    first, for each level of `given`.
    """

    collapse: Collapse
    kind: str
    is_log_linear = True

    def margins(self) -> Sequence[Names]:
        margin, larger = self.collapse.margin, self.collapse.larger
        return {"marginal": [margin], "difference": [margin, larger]}.get(self.kind, [larger])

    def lower(self, layout: Layout) -> Lowered:
        effect = self.collapse.effect
        logits = [logits_of(name, layout.levels[name], "baseline") for name in effect]
        inside = [one.inside for one in logits]
        tagged = ([name + tag for tag in one.tags] for name, one in zip(effect, logits))
        names = [":".join(parts) for parts in product(*tagged)]

        def rows_in(places: Ints, *others: Contrasts) -> Sparse:
            rows = interaction(places, [*inside, *others], layout.lumps)
            return linalg.Triplets.stacked([rows], layout.stack.size + len(layout.lumps))

        first, *rest = (layout.places(margin) for margin in self.margins())
        shape = first.shape[: len(effect)]
        if self.kind == "variation":
            n_strata = prod(first.shape[len(effect) : len(self.collapse.margin)])
            first = first.reshape(*shape, n_strata, -1)
            steps = logits_of("", tuple(range(first.shape[-1])), "baseline").inside
            rows = rows_in(first, _of_levels(sparse.eye_array(n_strata, format="csr")), steps)
            names = [f"contrast {i}" for i in range(rows.shape[0])]
        else:
            averages = []
            for places in (x.reshape(*shape, -1) for x in (first, *rest)):
                mean = sparse.csr_array(np.full((1, places.shape[-1]), 1 / places.shape[-1]))
                averages.append(rows_in(places, _of_levels(mean)))
            rows = averages[0] - averages[1] if rest else averages[0]
        return Lowered(names, of_logarithms(rows, layout))

    def __str__(self) -> str:
        margins = " less ".join(map(margin_text, self.margins()))
        return f"{':'.join(self.collapse.effect)} in {margins}"


def _of_levels(matrix: Sparse) -> Contrasts:
    return Contrasts([[level] for level in range(matrix.shape[1])], matrix)
