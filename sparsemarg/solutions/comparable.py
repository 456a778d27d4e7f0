"""Whether the likelihoods of several fits can be compared."""

import math
from collections.abc import Sequence

import numpy as np

from ..errors import DataError, ModelError, SparsemargError, listing
from ..tables.crosstab import Crosstab
from ..tables.weights import doubt_weights
from .base import Solution


def require_comparable(fits: Sequence[Solution]) -> None:
    """Raise unless these are converged likelihood fits of the same variables of one table."""
    first = fits[0].problem
    doubt_weights(first.data)
    for fit in fits:
        problem, both = fit.problem, f"The fits of '{first.model}' and '{fit.problem.model}'"
        if not fit.convergence.converged:
            raise SparsemargError(f"The fit of '{problem.model}' has not converged")
        if math.isnan(fit.loglik):
            method = fit.convergence.method
            raise ModelError(
                f"The fit of '{problem.model}', by method={method!r}, gives no likelihood; use its"
                " test(), or Wald tests"
            )
        if not _same_data(problem.data, first.data):
            raise DataError(f"{both} are of different tables; fit both to the same one")
        if not math.isclose(fit.table.total, fits[0].table.total):
            raise DataError(
                f"{both} are of different records, since those with a blank covariate are left"
                " out; make the table without them"
            )
        if set(problem.sampling.strata) != set(first.sampling.strata):
            raise ModelError("The fits have different strata; fit both under the same sampling")
        if odd := set(fit.responses) ^ set(fits[0].responses):
            raise ModelError(
                f"{both} differ in their variables, since a latent model leaves out those that it"
                f" does not mention; make the table without {listing(sorted(odd))}"
            )


def _same_data(a: Crosstab, b: Crosstab) -> bool:
    plans = [table.survey and table.survey.plan for table in (a, b)]
    if a is b or list(a.levels.items()) != list(b.levels.items()) or plans[0] != plans[1]:
        return a is b
    x, y = a.coded().cells.listed(), b.coded().cells.listed()
    return np.array_equal(x.codes, y.codes) and np.allclose(x.counts, y.counts, 1e-12, 0)
