"""Which result each solution becomes."""

from collections.abc import Callable
from typing import Any

from ..models.incomplete import IncompleteProblem
from ..models.problem import Scoped
from ..solvers.certificate import Solved
from ..solvers.control import Control
from ..solvers.incomplete.em import DesignedSolution
from ..solvers.incomplete.lifted import LiftedSolution
from ..solvers.loglinear.constrained import JointSolution
from ..solvers.loglinear.solve import LoglinearSolution
from ..solvers.moments import MomentSolution
from ..solvers.relational.forcina import RelationalSolution
from ..solvers.solution import Solution
from .fit import Fit
from .latent import LatentFit
from .loglinear import LoglinearFit
from .marginal import MarginalFit
from .missing import MissingFit
from .moments import MomentFit
from .relational import RelationalFit

_RESULTS: dict[type, Callable[[Any, Any, Control], Fit]] = {
    Solution: MarginalFit,
    LoglinearSolution: LoglinearFit,
    JointSolution: LoglinearFit,
    RelationalSolution: RelationalFit,
    MomentSolution: MomentFit,
    LiftedSolution: MissingFit,
    DesignedSolution: LatentFit,
}


def result_of(problem: Scoped | IncompleteProblem, solution: Solved, control: Control) -> Fit:
    return _RESULTS[type(solution)](problem, solution, control)
