"""Split a graphical model into conditional distributions, whose likelihoods are apart."""

from dataclasses import dataclass
from math import prod

from ..memory import in_figures, require
from ..tables.table import Table
from .base import Model, Names, margin_text, spelt_out
from .coefficients.base import Coefficient
from .graphs import Graph
from .matching import wider_levels
from .problem import Sampling, Scoped


@dataclass(frozen=True, eq=False)
class Factor:
    """The distribution of `nodes` given `parents`. `model` is for their margin; `None` if free."""

    nodes: Names
    parents: Names
    model: Model | None
    sampling: Sampling
    graph: Graph  # the part of the whole that gives its parameters

    def parameters(self, table: Table) -> list[Coefficient]:
        own = [one for one in self.graph.components if one.nodes[0] in self.nodes]
        return [self.graph.effects(one, table) for one in own]


@dataclass(frozen=True, eq=False)
class FactorisedProblem(Scoped):
    factors: list[Factor]  # parents before children


def lower_factorised(data: Table, model: Model, sampling: Sampling) -> FactorisedProblem | None:
    """`None` unless the model has a graph, of which some part stands free of its other terms.

    Those terms and the strata bear on their variables' ancestors, which make one first factor.
    """
    if (graph := next((t for t in model._terms if isinstance(t, Graph)), None)) is None:
        return None
    others = [term for term in model._terms if term is not graph]
    spelt = spelt_out(Model(*others), data)
    tied = {*sampling.strata, *(name for t in spelt for names in t.margins() for name in names)}
    axes = tuple(sorted(data._axes(graph.nodes)))
    if not tied <= set(graph.nodes) or any(term.is_inequality for term in spelt):
        return None
    first, factors = graph.ancestral(tied), []
    if first.nodes:
        within = Sampling("multinomial", ()) if sampling.scheme == "poisson" else sampling
        factors.append(Factor(first.nodes, (), Model(first, *others), within, graph))
    for one in graph.components:
        if one.nodes[0] not in first.nodes:
            terms = graph.conditional(one)
            factors.append(
                Factor(one.nodes, one.parents, Model(*terms) if terms else None, Sampling(), graph)
            )
    if len(factors) == 1 and factors[0].model is not None:
        return None
    table = data._with_levels(wider_levels(data.levels, spelt))
    for factor in factors:
        size = prod(table.shape[axis] for axis in table._axes(factor.parents + factor.nodes))
        what = f"The {in_figures(size)} cells of {margin_text(factor.parents + factor.nodes)}"
        require(60 * size, what, "give those variables fewer parents, or merge levels")
    return FactorisedProblem(
        data, table, model, sampling, axes, table._cells.collapse(axes), factors
    )
