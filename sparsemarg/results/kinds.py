"""Which result each solution becomes."""

from collections.abc import Callable
from typing import Any

from ..solutions.base import Solution
from ..solutions.graph import GraphSolution
from ..solutions.latent import LatentSolution
from ..solutions.loglinear import JointSolution, LoglinearSolution
from ..solutions.relational import RelationalSolution
from .fit import Calibrate, Fit
from .graph import GraphFit
from .latent import LatentFit
from .loglinear import LoglinearFit
from .relational import RelationalFit
from .table import Table

_RESULTS: dict[type[Solution], Callable[[Any, Table, Calibrate], Fit]] = {
    LoglinearSolution: LoglinearFit,
    JointSolution: LoglinearFit,
    RelationalSolution: RelationalFit,
    GraphSolution: GraphFit,
    LatentSolution: LatentFit,
}


def fit_of(solution: Solution, table: Table, calibrate: Calibrate) -> Fit:
    """Return the `Fit` that shows a solution to the user, who gave this `table`."""
    return _RESULTS.get(type(solution), Fit)(solution, table, calibrate)
