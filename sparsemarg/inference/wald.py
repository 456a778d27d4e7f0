"""Wald tests of a model, from the observed table alone."""

import math

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..margins.cells import Cells
from ..models.family import Family
from ..problems.marginal import MarginalProblem
from .chisquare import ChiSquareTest
from .projection import Projection, limit_values, undefined_rows


def wald_of_constraints(
    problem: MarginalProblem, kept: Ints, df: int, at: Floats | None = None
) -> ChiSquareTest:
    """Return `h' (J V J')^- h` at the observed table, on the rank of that matrix.

    With `at`, the constraints are taken to be linear about those margins.

    The test is NaN on `df` if a logarithm that the model needs is that of an observed zero, in a
    stratum with data; or if the data contradict a constraint where they show no variance.
    """
    constraints, mu = problem.constraints.take(kept).as_equalities(), problem.observed
    y, mu = mu, mu if at is None else at
    zero, undefined = mu == 0, ChiSquareTest(math.nan, df)
    void = problem.vacuous_rows(problem.empty_strata(zero))
    if not np.isin(undefined_rows(problem.constraints, zero), void).all():
        return undefined
    if constraints.smooth and not np.isfinite(limit_values(constraints.smooth, mu)).all():
        return undefined
    V = problem.sample.gram_for(problem.stack, len(constraints))
    projection = Projection(constraints, mu, zero, V)
    lam = projection.solve(h := projection.h + projection.J @ (y - mu))
    # The step that the statistic measures must meet every linear constraint, not just those kept.
    linear = constraints.linear
    left = linear.matrix @ (y - V @ (projection.J.T @ lam)) - linear.value
    if (np.abs(left) > 1e-6 * constraints.scales(mu, problem.unit)[: len(linear)]).any():
        return undefined
    n_totals = np.count_nonzero(linear.value[: problem.n_fixed])
    return ChiSquareTest(max(float((h * lam).sum()), 0.0), projection.rank - int(n_totals))


def wald_of_design(family: Family, cells: Cells, df: int) -> ChiSquareTest:
    """Return the test from the weighted regression of `log n` on the design. No `n` may be zero."""
    n = cells.margin(range(len(cells.shape))).ravel()
    columns, y = family.rows().T.tocsr(), np.log(n) - family.offset()
    information = columns.multiply(n) @ columns.T
    kept = linalg.independent_rows(information)
    solve = linalg.Factoriser().factorise(information[kept][:, kept].toarray()).solve
    residuals = y - columns[kept].T @ solve(columns[kept] @ (n * y))
    return ChiSquareTest(float((n * residuals**2).sum()), df)
