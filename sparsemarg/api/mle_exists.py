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
    """Say whether a log-linear model has an MLE with every fitted count positive, without a fit.

    Args:
        table: The data. Only which cells are empty matters.
        model: A log-linear model, or its text, such as "[A B][B C]".
        sampling: "multinomial", "poisson" or "product-multinomial".
        strata: The variables whose totals were fixed by the design.

    Returns:
        True if the MLE exists. If not, `fit` gives the extended MLE, which has likelihood zeros.

    Raises:
        ModelError: If the model is not one log-linear model.

    Examples:
        >>> table = sm.Table.from_array([[[0, 3], [4, 2]], [[5, 1], [6, 0]]], ["A", "B", "C"])
        >>> sm.mle_exists(table, "[A B][B C]"), sm.mle_exists(table, "[A B][B C][A C]")
        (True, False)

    References:
        Fienberg and Rinaldo (2012), Maximum likelihood estimation in log-linear models.
    """
    data, scheme = crosstab_of(table), Sampling.checked(sampling, strata)
    problem = lower_loglinear(data, as_model(model), scheme, insist=True)
    if problem is None or isinstance(problem, JointProblem):
        raise ModelError(f"'{model}' is not one log-linear model; fit it, and read mle_exists")
    return loglinear.has_no_zeros(problem.family, problem.cells)
