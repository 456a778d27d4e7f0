"""Split a graphical model into conditional distributions, whose likelihoods are separate."""

from dataclasses import dataclass

from sparsemarg_kernels.jit import Floats

from ..errors import in_figures
from ..margins.cells import DenseCells
from ..margins.stack import Axes
from ..memory import require
from ..models.base import Functional, Model, Term, expanded, terms_of
from ..models.graphs import Graph
from ..models.names import Names, margin_text
from ..tables.crosstab import Crosstab
from .base import Problem, Sampling
from .matching import wider_levels


@dataclass(frozen=True, eq=False)
class GraphPart:
    """The distribution of `nodes` given `parents`, with a `model` for their margin unless free."""

    nodes: Names
    parents: Names
    model: Model | None
    sampling: Sampling
    graph: Graph  # the whole graph
    reported: tuple[Term, ...] = ()  # the terms whose parameters follow those of the graph

    def parameters(self, table: Crosstab) -> list[Functional]:
        """Return the parameters to report, each once. `table` is over this part's margin."""
        own = [one for one in self.graph.components if one.nodes[0] in self.nodes]
        found: list[Functional] = [self.graph.effects(one, table) for one in own]
        found += [one for term in self.reported for one in term.parameters(table)]
        return list({str(one): one for one in found}.values())

    def axes(self, table: Crosstab) -> Axes:
        """Return the sorted axes of `nodes` and `parents` in `table`."""
        return tuple(sorted(table.axes(self.parents + self.nodes)))

    def table(self, whole: Crosstab, counts: Floats) -> Crosstab:
        """Return counts over this part's margin of `whole`, with their labels."""
        cells = DenseCells(counts.shape, counts.ravel())
        return Crosstab(whole.levels_of(self.axes(whole)), cells.packed())


@dataclass(frozen=True, eq=False)
class GraphProblem(Problem):
    parts: list[GraphPart]  # parents before children


def lower_graph(data: Crosstab, model: Model, sampling: Sampling) -> GraphProblem | None:
    """Split a graph into parts. Return `None` unless some part is free of the other terms.

    The other terms and the strata bear on their variables' ancestors, which make one first part.
    """
    if (graph := next((t for t in terms_of(model) if isinstance(t, Graph)), None)) is None:
        return None
    others = [term for term in terms_of(model) if term is not graph]
    plain_terms = expanded(Model(*others), data)
    tied = {
        *sampling.strata,
        *(name for t in plain_terms for names in t.margins() for name in names),
    }
    axes = tuple(sorted(data.axes(graph.nodes)))
    if not tied <= set(graph.nodes) or any(term.is_inequality for term in plain_terms):
        return None
    first, parts = graph.ancestral(tied), []
    if first.nodes:
        within = Sampling("multinomial", ()) if sampling.scheme == "poisson" else sampling
        parts.append(
            GraphPart(first.nodes, (), Model(first, *others), within, graph, (first, *others))
        )
    for one in graph.components:
        if one.nodes[0] not in first.nodes:
            terms = graph.conditional(one)
            reported = () if one.parents else tuple(terms)
            if terms and (alone := graph.ancestral(one.nodes)).is_bidirected_block:
                terms = [alone]  # which has a solver of its own
            own = Model(*terms) if terms else None
            parts.append(GraphPart(one.nodes, one.parents, own, Sampling(), graph, reported))
    if len(parts) == 1 and parts[0].model is not None:
        return None
    table = data.with_levels(wider_levels(data.levels, plain_terms))
    for part in parts:
        size = table.size_of(part.parents + part.nodes)
        what = f"The {in_figures(size)} cells of {margin_text(part.parents + part.nodes)}"
        require(60 * size, what, "give those variables fewer parents, or merge levels")
    return GraphProblem(data, table, model, sampling, axes, table.cells.collapse(axes), parts)
