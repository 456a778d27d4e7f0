"""`regress`: marginal log-linear parameters that depend on each subject's covariates."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import prod
from typing import Any

import numpy as np

from .. import limits
from ..errors import ConvergenceWarning, DataError, ModelError, warn
from ..io.counting import Options
from ..memory import require
from ..models.covariates import Formulas, pooled
from ..models.formula import right_hand_side
from ..models.logits import kinds_of
from ..models.mll import MLLParameterization
from ..models.names import Margin, as_margin
from ..models.ordinal import check_order
from ..models.predictor import Predictor
from ..problems.strata import Strata
from ..progress import watched
from ..results.regression import Regression
from ..solutions.covariates import Subjects
from ..solvers.control import MAX_ITER, TOL, Control, Progress
from ..solvers.regression.strata import solve
from ..tables.levels import Label
from ..tables.survey.design import Design
from .subjects import read_records, require_nested


def regress(
    data: Any,
    responses: Margin,
    formula: str | Mapping[Any, str],
    *,
    margins: Sequence[Margin] | None = None,
    logits: Any = "local",
    zero: Sequence[Margin] = (),
    count: str | None = None,
    parallel: bool | Sequence[Margin] = False,
    cluster: str | None = None,
    levels: Mapping[str, Iterable[Label]] | None = None,
    missing_values: Iterable[Label] = (),
    design: Design | None = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    callback: Callable[[Progress], object] | None = None,
    time_limit: float | None = None,
) -> Regression:
    """Fit the joint distribution of the responses, given covariates, by maximum likelihood.

    Rows with a missing value in a column that the model uses are dropped, with a warning.

    Args:
        data: A dataframe or a dict of columns.
        responses: The column of each categorical response.
        formula: A right-hand side such as "age + C(region)", for every effect. Or a dict of them
            by effect, and then an effect that it lacks has an intercept alone. Formulas are Python
            code, which formulaic runs. An odd name, or an integer, goes in backticks.
        margins: The margins in which effects are defined, as in `Parameterization`. The default is
            every subset of the responses.
        logits: The kind of logits, or a dict of kinds by response, as in `Parameterization`.
        zero: Effects that are zero.
        count: The column of frequencies.
        parallel: Effects whose parameters share their slopes, or `True` for all.
        cluster: The column that says which rows are dependent. Standard errors allow for it.
        levels: The ordered labels of some responses; or of covariates, which become factors.
        missing_values: Labels that mean missing, besides `None`, NaN and the empty string.
        design: The survey design. The fit is then weighted, and its errors are design-based.
        tol: The tolerance of the certificate.
        max_iter: The most iterations.
        callback: Called with a `Progress` after each step.
        time_limit: The most seconds. The best point so far is then returned, as not converged.

    Returns:
        A `Regression`, with `parameters()` and `predict`.

    Raises:
        ModelError: If a response is also a covariate, an effect is both zero and given a formula,
            or no coefficient is left.
        TooLargeError: If a table for each distinct row of covariates would not fit in memory.

    Examples:
        >>> rows = {"A": [0, 0, 1, 1] * 2, "B": [0, 1] * 4, "x": [0] * 4 + [1] * 4}
        >>> rows["n"] = [30, 10, 8, 12, 14, 9, 11, 26]
        >>> found = sm.regress(rows, ["A", "B"], {"A": "x", "B": "x"}, count="n")
        >>> found.df, found.parameters().estimates.round(2).tolist()
        (1, [-0.69, 1.17, -0.55, 0.88, 1.4])

    References:
        Glonek and McCullagh (1995), Multivariate logistic models.
        Evans and Forcina (2013), Two algorithms for fitting constrained marginal models.
    """
    names, control = as_margin(responses), Control(tol, max_iter, callback)
    options = Options.checked(count, levels, "drop", missing_values, design)
    if options.plan and cluster is not None:
        options = replace(options, plan=options.plan.of_subjects(str(cluster)))
    keyed = formula if isinstance(formula, Mapping) else {None: formula}
    texts = {key: right_hand_side(text) for key, text in keyed.items()}
    factors = [*names, *([] if cluster is None else [str(cluster)])]
    records = read_records(data, factors, [*texts.values(), "1"], options)
    if cluster is not None:
        require_nested(records, str(cluster))
    if both := [name for name in names if name in records.covariates]:
        raise ModelError(f"{both[0]} is a response, so it cannot be a covariate too")
    for name, kind in kinds_of(logits, names).items():
        # Global logits meet at an empty level between two others; any other kind is infinite.
        is_finite = kind == "global" and records.totals(name)[[0, -1]].all()
        if name not in options.levels and isinstance(kind, str) and not is_finite:
            records = records.without_unused(name)
    mll = _mll({name: records.levels[name] for name in names}, margins, logits)

    zeros, default = set(mll.several(zero)), texts.pop(None, "1")
    given = {mll.axes(effect): text for effect, text in texts.items()}
    if clash := zeros & set(given):
        raise ModelError(f"{':'.join(mll.named(clash.pop()))} is zero, so it takes no formula")
    by_effect = {e: given.get(e, default) for e in mll.effects() if e not in zeros}
    formulas, Z = Formulas.fitted(
        map(records.formulas.__getitem__, by_effect.values()), records.covariates
    )
    formulas.require_independent(Z, records.counts)
    shared = set(by_effect) if parallel is True else set(mll.several(parallel or ()))
    # Local logits fit alike in any order, until they share a slope. Other kinds check their own.
    sloped = [e for e in shared if e in by_effect and records.formulas[by_effect[e]].columns]
    for name in mll.named(sorted({axis for effect in sloped for axis in effect})):
        if mll.kinds[name] == "local":
            check_order(name, mll.levels[name])
    predictor = Predictor.of(mll, by_effect, formulas, shared)
    if not predictor.names:
        raise ModelError("The model has no coefficients; zero fewer effects, or give a formula")

    rows = slice(None) if records.counts.all() else records.counts > 0
    cell = np.ravel_multi_index([records.codes[name][rows] for name in names], mll.shape)
    (stratum, first), size = pooled(Z := Z[rows]), prod(mll.shape)
    require(40 * size * len(first), f"Tables for {len(first):,} strata", "round the covariates")
    counts: Any = np.bincount(stratum * size + cell, records.counts[rows], len(first) * size)
    strata = Strata(
        mll, predictor, Z if len(first) == len(Z) else Z[first], counts.reshape(-1, size)
    )
    clusters = None if cluster is None else records.codes[str(cluster)][rows]
    subjects = Subjects(stratum, cell, records.counts[rows], clusters, records.survey)
    with watched("Regression", time_limit):
        solution = solve(strata, subjects, control)
    if failure := solution.convergence.failure:
        warn(f"The fit has not converged: {failure}", ConvergenceWarning)
    return Regression(solution, formulas, records.dropped)


def _mll(levels: dict[str, Any], margins: Any, logits: Any) -> MLLParameterization:
    for name, labels in levels.items():
        if len(labels) < 2:
            raise DataError(
                f"The response {name} is always {labels[0]!r}, so it cannot be modelled"
            )
    limits.RESPONSE_CELLS.check(prod(map(len, levels.values())), "The table of the responses")
    if margins is None:
        limits.MARGINS.check(2 ** len(levels) - 1, "The default, of every subset of the responses,")
        margins = [m for k in range(1, len(levels) + 1) for m in combinations(levels, k)]
    return MLLParameterization.checked(levels, margins, logits)
