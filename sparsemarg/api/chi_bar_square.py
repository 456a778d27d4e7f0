"""`chi_bar_square`: likelihood-ratio tests for a model with inequalities."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import generator, whole_number
from ..errors import ConvergenceWarning, ModelError, SparsemargError, collected, warn
from ..inference.chibar import mixture_test, mixture_weights
from ..models.base import Model
from ..models.coefficients.comparisons import Binding
from ..progress import watched
from ..results.comparisons import ChiBarSquare
from ..results.fit import Fit, solution_of
from ..results.kinds import fit_of
from ..results.table import as_table
from ..solutions.marginal import MarginalSolution
from ..solutions.missing import MissingSolution
from ..solutions.working import WorkingSolution
from ..solvers.choose import solve
from ..solvers.control import Control
from ..solvers.resampling import bootstrap_test
from ..tables.weights import refuse_design

_Bounded = MarginalSolution | MissingSolution | WorkingSolution


def chi_bar_square(
    fit: Fit, draws: int = 10_000, *, seed: int | None = 0, time_limit: float | None = None
) -> ChiBarSquare:
    """Test a model's inequalities, against equality and against the saturated table.

    Each statistic is referred to a mixture of chi-squares. Its weights are simulated from normal
    vectors, with the covariance that the inequalities have where they all hold as equalities.

    Args:
        fit: The fit of a model with inequalities.
        draws: How many normal vectors to draw.
        seed: The seed of the draws.
        time_limit: The most seconds. The weights are then from the draws so far, with a warning.

    Returns:
        A `ChiBarSquare`. Its `test_a` is of the equalities against the inequalities, and its
        `test_b` of the inequalities against the saturated table.

    Raises:
        ModelError: If the model has no inequalities, they cannot all hold as equalities, or the
            table has a survey design.
        SparsemargError: If the fit, or that of the equalities, has not converged.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> found = sm.chi_bar_square(sm.fit(table, sm.stochastic_order("B", "A")), 1000)
        >>> round(found.test_a.statistic, 2), found.test_a.pvalue < 0.05
        (6.98, True)

    References:
        Silvapulle and Sen (2005), Constrained Statistical Inference.
    """
    with watched("Testing", time_limit):
        return _tested(fit, draws, seed)


def _tested(fit: Fit, draws: int, seed: int | None) -> ChiBarSquare:
    found = solution_of(fit) if isinstance(fit, Fit) else None
    if not isinstance(found, _Bounded) or not any(x.is_inequality for x in found.problem.terms):
        raise ModelError("chi_bar_square takes the fit of a model with inequalities")
    refuse_design(found.problem.data, "chi_bar_square", "test the model with equalities")
    draws, rng, null = whole_number("draws", draws, 1), generator(seed), _null_solution(found)
    for one in (found, null):
        if failure := one.convergence.failure:
            raise SparsemargError(f"The fit of '{one.problem.model}' has not converged: {failure}")
    if isinstance(found, WorkingSolution):  # Wald's distances stand for the deviances
        problem, at_null = found.estimated, null.distance
        nearest = replace(found, mu=null.mu).nearest(problem, problem.observed)
        kind, covariance, at_fit = "wald", nearest.covariance, nearest.distance
    else:
        kind, covariance = "deviance", null.inequality_covariance(found.problem)
        at_null, at_fit = null.deviance, found.deviance
    if kind not in found.sparseness.holds:
        warn(
            f"The chi-bar-square approximation may be poor: {found.sparseness.why}. Use test() on"
            " the model with equalities, or fewer inequalities"
        )
    weights, made = mixture_weights(covariance, draws, rng)
    if made < draws:
        warn(f"The test reached time_limit after {made:,} of {draws:,} draws", ConvergenceWarning)
    df, draws = np.arange(len(weights)), made
    return ChiBarSquare(
        fit_of(null, as_table(found.problem.data), bootstrap_test),
        mixture_test(max(at_null - at_fit, 0.0), df, weights, draws),
        mixture_test(at_fit, np.maximum(null.df - df, 0), weights, draws),
        weights,
    )


def _null_solution(found: _Bounded) -> Any:
    """Return the solution of the same kind in which every inequality holds as an equality."""
    problem, method = found.problem, "gee" if isinstance(found, WorkingSolution) else "lagrangian"
    model = Model(*(Binding(term) if term.is_inequality else term for term in problem.terms))
    try:
        with collected():
            return solve(problem.data, model, problem.sampling, Control(method=method))
    except ModelError as error:
        raise ModelError(
            f"The inequalities cannot all hold as equalities, so use pvalue or bootstrap. {error}"
        ) from None
