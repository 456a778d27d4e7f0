"""The fit of a graphical model, by any solver."""

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import as_names
from ..errors import ModelError
from ..factors.factor import ratio
from ..margins.stack import arrange
from ..models.base import Model, terms_of
from ..models.graphs import Graph
from ..solutions.base import VANISHING
from ..solutions.graph import GraphSolution
from .fit import Fit
from .latent import LatentFit
from .loglinear import LoglinearFit


class GraphFit(Fit):
    """The fit of a graphical model. It is a `Fit` that also has `conditional`.

    Examples:
        >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
        >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
        >>> sm.fit(table, "dag(A -> B -> C)").df
        2
    """

    def conditional(self, name: str) -> Floats:
        """Return the fitted distribution of a variable given its parents in the graph.

        Args:
            name: The variable.

        Returns:
            An array whose last axis is the variable's. The parents' axes come first, in the order
            of the table. The distribution is uniform where the fit gives their levels no mass.

        Raises:
            ModelError: If `name` is not that of one variable.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> sm.fit(table, "dag(A -> B -> C)").conditional("B").round(2).tolist()
            [[0.8, 0.2], [0.2, 0.8]]
        """
        solution, table = self._solution, self._solution.table
        if len(names := as_names(name)) != 1:
            raise ModelError(f"conditional takes the name of one variable, not {name!r}")
        arrows = (arrow for graph in graphs_of(self.model) for arrow in graph.arrows)
        parents = {a for a, b in arrows if (b,) == tuple(names)}
        family = [*sorted(table.axes(parents)), *table.axes(names)]
        joint, least = None, VANISHING * table.unit
        if isinstance(solution, GraphSolution):
            # A factor of its own holds even where the parents have no mass, and needs no sums.
            least = 0.0
            for part, factor in zip(solution.problem.parts, solution.density.factors):
                if part.nodes == tuple(names) and set(part.parents) == parents:
                    joint = arrange(factor.values, family)
        if joint is None:
            axes = solution.checked_axes([table.names[axis] for axis in family], copies=4)
            joint = solution.fitted.margin(axes)
        totals = joint.sum(axis=-1, keepdims=True)
        return np.where(totals > least, ratio(joint, totals), 1 / joint.shape[-1])


class LoglinearGraphFit(GraphFit, LoglinearFit):
    """The fit of a graph as a log-linear model."""


class LatentGraphFit(GraphFit, LatentFit):
    """The fit of a graph with latent variables or missing answers, as a log-linear model."""


def graphs_of(model: Model) -> list[Graph]:
    """Return the graphs among a model's terms."""
    return [term for term in terms_of(model) if isinstance(term, Graph)]
