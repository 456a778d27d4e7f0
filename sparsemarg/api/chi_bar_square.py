"""`chi_bar_square`: likelihood-ratio tests for a model with inequalities."""

import numpy as np

from ..arguments import generator, whole_number
from ..errors import ModelError, SparsemargError, collected, warn
from ..inference.chibar import mixture_test, mixture_weights
from ..models.base import Model
from ..models.coefficients.comparisons import Binding
from ..results.comparisons import ChiBarSquare
from ..results.fit import Fit, solution_of
from ..results.kinds import fit_of
from ..solutions.marginal import MarginalSolution
from ..solvers.choose import solve
from ..solvers.control import Control
from ..solvers.resampling import bootstrap_test


def chi_bar_square(fit: Fit, draws: int = 10_000, *, seed: int | None = 0) -> ChiBarSquare:
    """Test a model's inequalities, from both sides.

    The weights of the mixture are from `draws` normal vectors, with the covariance that the
    inequalities have where they all hold as equalities.
    """
    found = solution_of(fit) if isinstance(fit, Fit) else None
    if not isinstance(found, MarginalSolution) or not len(found.problem.constraints.bounded):
        raise ModelError("chi_bar_square takes the fit of a model with inequalities")
    draws, rng, null = whole_number("draws", draws, 1), generator(seed), _null_solution(found)
    for one in (found, null):
        if failure := one.convergence.failure:
            raise SparsemargError(f"The fit of '{one.problem.model}' has not converged: {failure}")
    if "deviance" not in found.sparseness.holds:
        warn(
            f"The chi-bar-square approximation may be poor: {found.sparseness.why}. Use test() on"
            " the model with equalities, or fewer inequalities"
        )
    weights = mixture_weights(null.inequality_covariance(found.problem), draws, rng)
    df = np.arange(len(weights))
    return ChiBarSquare(
        fit_of(null, fit.table, bootstrap_test),
        mixture_test(max(null.deviance - fit.deviance, 0.0), df, weights, draws),
        mixture_test(fit.deviance, np.maximum(null.df - df, 0), weights, draws),
        weights,
    )


def _null_solution(found: MarginalSolution) -> MarginalSolution:
    """Return the solution in which every inequality holds as an equality."""
    problem = found.problem
    model = Model(*(Binding(term) if term.is_inequality else term for term in problem.terms))
    try:
        with collected():
            null = solve(problem.data, model, problem.sampling, Control(method="lagrangian"))
    except ModelError as error:
        raise ModelError(
            f"The inequalities cannot all hold as equalities, so use pvalue or bootstrap. {error}"
        ) from None
    assert isinstance(null, MarginalSolution)
    return null
