"""`estimate`: coefficients of a table or of a fit, with standard errors and intervals."""

import math
from dataclasses import asdict, replace

from ..arguments import one_of
from ..errors import ModelError
from ..inference.delta import delta_method, lowered
from ..inference.linearisation import Linearisation
from ..models.coefficients.base import Coefficient, functional_of
from ..results.estimates import Estimates
from ..results.fit import Fit, solution_of
from ..results.table import Table, crosstab_of
from ..solutions.base import ERRORS
from ..solvers.profile import ProfileInterval
from ..tables.weights import doubt_weights, refuse_design


def estimate(
    data: Table | Fit,
    *coefficients: Coefficient,
    errors: str = "expected",
    intervals: str = "normal",
) -> Estimates:
    """Estimate coefficients at the observed table or at a fit, with standard errors.

    Args:
        data: A fit, or a table, whose errors are for its design, or for multinomial sampling.
        coefficients: What to estimate, such as `kappa("A", "B")` or `mean("B") - mean("A")`.
        errors: The information that a fit's standard errors are from, as in `Fit.parameters`.
        intervals: "normal" makes them from the standard errors, within each coefficient's range.
            "profile" inverts the likelihood-ratio test, which takes a dozen fits for each interval.

    Returns:
        `Estimates`: a mapping from each value's name to its `Parameter`, with their `covariance`.

    Raises:
        ModelError: If a variable is unknown; or if profile intervals are asked for under a survey
            design, or at a fit that is no converged maximum of the likelihood.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> kappa = sm.estimate(table, sm.kappa("A", "B"))["kappa[A,B]"]
        >>> round(kappa.estimate, 3), round(kappa.standard_error, 3)
        (0.488, 0.071)

    References:
        Bergsma, Croon and Hagenaars (2009), Marginal Models for Dependent, Clustered, and
        Longitudinal Categorical Data.
    """
    one_of("intervals", intervals, ("normal", "profile"))
    fit = solution_of(data) if isinstance(data, Fit) else None
    table = crosstab_of(data) if fit is None else fit.table
    given = table if fit is None else fit.problem.data
    if intervals == "profile":
        refuse_design(given, "A profile interval", "use the normal intervals, which allow for it")
    functionals = list(map(functional_of, coefficients))
    if fit is None:
        one_of("errors", errors, ERRORS)
        doubt_weights(table)
        at = Linearisation.saturated(table.cells).of_table(table, table)
        vector = delta_method(table, functionals, table.cells.margin, at, crowding=None)
    else:
        doubt_weights(fit.problem.data)
        vector = fit.estimate(functionals, errors)
    if intervals == "normal":
        return Estimates(vector)
    if fit is not None and (math.isnan(fit.loglik) or not fit.convergence.converged):
        raise ModelError("A profile interval needs a maximum-likelihood fit that has converged")
    values = [
        one[i]
        for one, functional in zip(coefficients, functionals)
        for i in range(len(lowered(table, [functional])[1].names))
    ]
    rules = [
        ProfileInterval(**asdict(rule), data=given, fit=fit, coefficient=one)
        for one, rule in zip(values, vector.rules)
    ]
    return Estimates(replace(vector, rules=rules))
