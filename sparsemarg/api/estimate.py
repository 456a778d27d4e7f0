"""`estimate`: coefficients of a table or of a fit, with standard errors."""

from ..arguments import one_of
from ..inference.delta import delta_method
from ..inference.linearisation import Linearisation
from ..models.coefficients.base import Coefficient, functional_of
from ..results.estimates import Estimates
from ..results.fit import Fit, solution_of
from ..results.table import Table, crosstab_of
from ..solutions.base import ERRORS


def estimate(data: Table | Fit, *coefficients: Coefficient, errors: str = "expected") -> Estimates:
    """Estimate coefficients at the observed table or at a fit, with standard errors.

    The errors at a table are for multinomial sampling. `errors` is as in `Fit.parameters`.
    """
    if isinstance(data, Fit):
        return Estimates(solution_of(data).estimate(list(map(functional_of, coefficients)), errors))
    table, functionals = crosstab_of(data), list(map(functional_of, coefficients))
    one_of("errors", errors, ERRORS)
    at = Linearisation.saturated(table.cells)
    return Estimates(delta_method(table, functionals, table.cells.margin, at))
