"""Which result each solution becomes."""

from collections.abc import Callable
from typing import Any

from ..solutions.base import Solution
from ..solutions.graph import GraphSolution
from ..solutions.latent_design import LatentDesignSolution
from ..solutions.loglinear import JointSolution, LoglinearSolution
from ..solutions.network import NetworkSolution
from ..solutions.relational import RelationalSolution
from .fit import Calibrate, Fit
from .graph import GraphFit, LatentGraphFit, LoglinearGraphFit, graphs_of
from .latent import LatentFit
from .loglinear import LoglinearFit
from .relational import RelationalFit
from .table import Table

_RESULTS: dict[type[Solution], Callable[[Any, Table, Calibrate], Fit]] = {
    LoglinearSolution: LoglinearFit,
    JointSolution: LoglinearFit,
    RelationalSolution: RelationalFit,
    GraphSolution: GraphFit,
    LatentDesignSolution: LatentFit,
    NetworkSolution: LatentFit,
}
_WITH_GRAPH: dict[object, type[Fit]] = {
    Fit: GraphFit,
    LoglinearFit: LoglinearGraphFit,
    LatentFit: LatentGraphFit,
}


def fit_of(solution: Solution, table: Table, calibrate: Calibrate) -> Fit:
    """Return the `Fit` that shows a solution to the user, who gave this `table`."""
    result = _RESULTS.get(type(solution), Fit)
    if graphs_of(solution.problem.model):
        result = _WITH_GRAPH.get(result, result)
    return result(solution, table, calibrate)
