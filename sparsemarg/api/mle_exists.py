"""`mle_exists`: whether a log-linear model has likelihood zeros."""

from collections.abc import Sequence

from ..errors import ModelError
from ..models.base import Model
from ..models.text import as_model
from ..problems.base import Sampling
from ..problems.loglinear import JointProblem, lower_loglinear
from ..results.table import Table, crosstab_of
from ..solvers.loglinear import solve as loglinear


def mle_exists(
    table: Table,
    model: Model | str,
    *,
    sampling: str = "multinomial",
    strata: str | Sequence[str] = (),
) -> bool:
    """Return whether a log-linear model has an MLE with no likelihood zeros, without fitting it."""
    data, scheme = crosstab_of(table), Sampling.checked(sampling, strata)
    problem = lower_loglinear(data, as_model(model), scheme, insist=True)
    if problem is None or isinstance(problem, JointProblem):
        raise ModelError(f"'{model}' is not one log-linear model; fit it, and read mle_exists")
    return loglinear.has_no_zeros(problem.family, problem.cells)
