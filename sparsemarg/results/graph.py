"""The fit of a graphical model that splits into conditional distributions."""

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..factors.factor import ratio
from ..margins.stack import arrange
from ..solutions.graph import GraphSolution
from .fit import Fit


class GraphFit(Fit):
    """The fit of a DAG or a chain graph."""

    _solution: GraphSolution

    def conditional(self, name: str) -> Floats:
        """Return the fitted distribution of a variable given its parents.

        The parents' axes come first, in the order of the table. The distribution is uniform where
        their levels were never seen together.
        """
        solution, table = self._solution, self._solution.table
        parts, (axis,) = solution.problem.parts, table.axes([name])
        parents = sorted(table.axes(a for a, b in parts[0].graph.arrows if b == name))
        own = [x for part, x in zip(parts, solution.density.factors) if part.nodes == (name,)]
        family = [*parents, axis]
        joint = arrange(own[0].values, family) if own else solution.fitted.margin(family)
        totals = joint.sum(axis=-1, keepdims=True)
        return np.where(totals > 0, ratio(joint, totals), 1 / joint.shape[-1])
