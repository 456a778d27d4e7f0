"""`gee`: a marginal regression for a categorical response that is seen several times."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..arguments import one_of
from ..errors import ConvergenceWarning, DataError, ModelError, collected, counted, warn
from ..io.counting import Options
from ..models.covariates import Formulas
from ..models.formula import INTERCEPT, right_hand_side
from ..models.loglinear import loglinear
from ..models.names import as_margin
from ..models.ordinal import check_order
from ..problems.clusters import Clusters, GeeLink, Pairwise, Pooled
from ..progress import out_of_time, watched
from ..results.gee import GEE
from ..results.table import Table
from ..solvers.control import MAX_ITER, TOL, Control, Progress
from ..solvers.gee import INDEFINITE, solve
from ..solvers.scores import fit_scores
from ..solvers.steps import halvings
from ..tables.levels import Label, Levels
from ..tables.survey.design import Design
from .fit import fit
from .subjects import read_records, require_nested

SCALES = "ordinal", "nominal"
ASSOCIATIONS = "independence", "uniform", "uniform-by-pair", "exchangeable", "time.exch", "RC"
_SCORED = "time.exch", "RC"
_BY_PAIR = "uniform-by-pair", "RC"
_ADDED = 0.5  # to each cell of a table whose scores have no estimate
_MOST_OCCASIONS = 60  # past which a table for each two rows of a cluster costs too much


def gee(
    data: object,
    response: str,
    formula: str,
    *,
    cluster: str,
    time: str | None = None,
    scale: str = "ordinal",
    association: str = "independence",
    levels: Mapping[str, Iterable[Label]] | None = None,
    missing_values: Iterable[Label] = (),
    design: Design | None = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    callback: Callable[[Progress], object] | None = None,
    time_limit: float | None = None,
) -> GEE:
    """Solve generalised estimating equations for a repeated categorical response.

    Rows with a missing value in a column that the model uses are dropped, with a warning.

    Args:
        data: A dataframe or a dict of columns, with a row for each occasion of each cluster.
        response: The column of the categorical response.
        formula: The covariates, as a right-hand side such as "age + C(region)". Formulas are Python
            code, which formulaic runs.
        cluster: The column that says whose each row is.
        time: The column of occasions. The default is the order of the rows within a cluster.
        scale: "ordinal" is `log(P(y <= j) / P(y > j)) = cut[j] + x'beta`. "nominal" is
            `log(P(y = j) / P(y = last)) = x'beta[j]`.
        association: The working local odds ratios of two occasions: "independence"; "uniform", one
            for all; "uniform-by-pair", one for each two occasions; "exchangeable", one table of
            them for all; "time.exch", one table from a score for each level; or "RC", such a table
            for each two occasions. The last three need no order of the levels. They are estimated
            once, without the covariates. Past 60 occasions all pairs of a cluster's rows share one
            working correlation, and their order is not used.
        levels: The ordered labels of the response; or of covariates, which become factors.
        missing_values: Labels that mean missing, besides `None`, NaN and the empty string.
        design: The survey design. Its clusters hold those of `cluster`, and are those by default.
            Weights may differ among a subject's rows only under "independence".
        tol: The tolerance to which the equations are solved.
        max_iter: The most iterations.
        callback: Called with a `Progress` after each step.
        time_limit: The most seconds. The best point so far is then returned, as not converged.

    Returns:
        A `GEE`, whose `parameters()` have sandwich errors.

    Raises:
        DataError: If the response has one level or an unused one, a cluster has two rows for one
            occasion, or its weights differ where they may not.
        ModelError: If the scale or the association is unknown, or the response is also a covariate.

    Examples:
        >>> rows = {"id": np.repeat(range(8), 2), "wave": [0, 1] * 8}
        >>> rows["y"] = [1, 2, 1, 1, 2, 3, 3, 3, 1, 3, 2, 1, 2, 2, 1, 2]
        >>> slope = sm.gee(rows, "y", "wave", cluster="id").parameters()["wave"]
        >>> round(slope.estimate, 2), round(slope.standard_error, 2)
        (-1.23, 0.83)

    References:
        Liang and Zeger (1986), Longitudinal data analysis using generalized linear models.
        Touloumis, Agresti and Kateri (2013), GEE for multinomial responses using a local odds
        ratios parameterization.
    """
    one_of("scale", scale, SCALES, ModelError)
    one_of("association", association, ASSOCIATIONS, ModelError)
    if not all(
        isinstance(name, str | int | np.integer)
        for name in (response, cluster, "" if time is None else time)
    ):
        raise ModelError("response, cluster and time are each the name of a column")
    control, text = Control(tol, max_iter, callback), right_hand_side(formula)
    response, cluster, *times = names = as_margin(
        [response, cluster, *([] if time is None else [time])]
    )
    options = Options.checked(None, levels, "drop", missing_values, design)
    if options.plan:
        options = replace(options, plan=options.plan.of_subjects(cluster))
    records = read_records(data, names, [text], options)
    require_nested(records, cluster)
    if response in records.covariates:
        raise ModelError(f"{response} is the response, so it cannot be a covariate too")
    if response not in options.levels:
        records = records.without_unused(response)
    labels = records.levels[response]
    counts = records.totals(response)
    if len(labels) < 2 or not counts.all():
        fault = "has only one level" if counts.all() else f"is never {labels[counts.argmin()]!r}"
        raise DataError(f"The response {response} {fault}, so it cannot be modelled; merge levels")
    if scale == "ordinal" or association.startswith("uniform"):
        check_order(response, labels)
    formulas, X = Formulas.fitted(records.formulas.values(), records.covariates)
    formulas.require_independent(X, records.counts)
    link, coefficients, beta = _link(response, labels, formulas.names, scale == "ordinal", counts)

    owner = records.codes[cluster]
    order = np.lexsort([*(records.codes[name] for name in times), owner])
    ends = np.flatnonzero(np.diff(owner[order], prepend=-1, append=-1))
    occasion: Ints = np.arange(len(order)) - np.repeat(ends[:-1], np.diff(ends))
    if times:
        is_later, occasion = occasion[1:] > 0, records.codes[times[0]][order]
        if len(twice := np.flatnonzero(is_later & (np.diff(occasion) == 0))):
            who, when = (
                records.levels[cluster][owner[order[twice[0]]]],
                records.levels[times[0]][occasion[twice[0]]],
            )
            raise DataError(f"{cluster}={who!r} has two rows with {times[0]}={when!r}; keep one")
    weights, survey = records.counts[order], records.survey
    varies = ~np.isclose(weights, np.repeat(weights[ends[:-1]], np.diff(ends)), 1e-9, 0)
    if association != "independence" and varies.any():
        raise DataError(
            f"The weights differ among the rows of {cluster}="
            f"{records.levels[cluster][owner[order[varies.argmax()]]]!r}; give each subject one"
            " weight, or use association='independence'"
        )
    y = records.codes[response][order]
    rows = Clusters(ends, occasion, y, X[order], weights, has_design=survey is not None)
    with watched("Solving the estimating equations", time_limit):
        try:
            (working, odds), late = _working_model(rows, len(labels), association), None
        except TimeoutError:
            working, odds = _working_model(rows, len(labels), "independence")
            late = "it reached time_limit before the working association was estimated"
        with np.errstate(all="ignore"):  # overflow is caught as sums that are not finite
            found, share = solve(link, rows, working, beta, control), 1.0
            # Tables that are fitted apart need not be the margins of any one distribution.
            if (
                found.failure == INDEFINITE
                and association in _SCORED
                and isinstance(working, Pairwise)
            ):
                for share in halvings(0.5, 4):
                    weaker = working._replace(tables=working.tables**share)
                    if (found := solve(link, rows, weaker, beta, control)).failure != INDEFINITE:
                        break
    if share < 1:
        odds = odds * share
        warn(
            f"The {association!r} association gives a working covariance that is not definite, so"
            f" its log odds ratios were multiplied by {share:g}"
        )
    found = replace(found, failure=late or found.failure)
    if survey and found.scores is not None:
        found = replace(found, scores=found.scores[np.argsort(order)])
    if found.failure:
        warn(f"The fit has not converged: {found.failure}", ConvergenceWarning)
    if len(ends) - 1 <= len(beta):
        warn(
            f"Sandwich errors need more clusters than the {len(beta)} coefficients; there are"
            f" {len(ends) - 1}"
        )
    facts = labels, association, len(order), len(ends) - 1, odds, not found.failure, found.n_iter
    model = link, formulas, coefficients, response, text
    return GEE(*facts, found, *model, counts, records.dropped, survey)


def _link(
    response: str, labels: Levels, columns: list[str], ordinal: bool, counts: Floats
) -> tuple[GeeLink, list[str], Floats]:
    """Return the link, its coefficients' names, and their values in the intercept-only fit."""
    if ordinal and INTERCEPT not in columns:
        raise ModelError("The cuts of an ordinal response are intercepts, so the formula needs one")
    below = np.cumsum(counts)[:-1]
    logits = np.log(below / (counts.sum() - below) if ordinal else counts[:-1] / counts[-1])
    numbers = {f"cut[{label}]": j for j, label in enumerate(labels[:-1]) if ordinal}
    terms, start = [], {}
    for j, label in enumerate(labels[:-1]):
        for c, column in enumerate(columns):
            name = f"{response}={label}|{column}"
            if ordinal:
                name = f"cut[{label}]" if column == INTERCEPT else column
            terms.append((j, c, numbers.setdefault(name, len(numbers))))
            start[name] = logits[j] * (column == INTERCEPT)
    if not terms:
        raise ModelError("The formula has no terms")
    return (
        GeeLink(ordinal, np.array(terms)),
        list(numbers),
        np.array([start[name] for name in numbers]),
    )


def _working_model(rows: Clusters, c: int, association: str) -> tuple[Pairwise | Pooled, Floats]:
    """Return the working model of two rows of a cluster, and its local log odds ratios."""
    sizes = np.diff(rows.ends)
    if association == "independence" or sizes.max() == 1:
        return Pairwise.independent(c), np.empty((0, c - 1, c - 1))
    n, owner = int(rows.occasion.max()) + 1, np.repeat(np.arange(len(sizes)), sizes)
    if n > _MOST_OCCASIONS:
        if association in _BY_PAIR:
            raise ModelError(
                f"There are {n:,} occasions; past {_MOST_OCCASIONS}, use 'uniform',"
                " 'time.exch' or 'exchangeable'"
            )
        # Each row weighs one in all, or else the pairs of the largest cluster would swamp the rest.
        totals = np.bincount(owner * c + rows.y, minlength=len(sizes) * c).reshape(-1, c)
        weighted = totals * (rows.weights[rows.ends[:-1]] / np.maximum(sizes - 1, 1))[:, None]
        both = np.einsum("ia,ib->ab", weighted, totals) - np.diag(weighted.sum(axis=0))
        logs, fitted = _association(both[None].clip(0), association)
        return Pooled.of(fitted[0]), np.diff(np.diff(logs, axis=1), axis=2)
    answers = sparse.csr_array(
        (np.sqrt(rows.weights), (owner, rows.occasion * c + rows.y)), shape=(len(sizes), n * c)
    )
    both = (answers.T @ answers).toarray().reshape(n, c, n, c)
    pairs = [(s, t) for s, t in combinations(range(n), 2) if both[s, :, t].any()]
    logs, _ = _association(np.array([both[s, :, t] for s, t in pairs]), association)
    which = np.zeros((n, n), np.int64)
    which[tuple(np.transpose(pairs))] = np.arange(len(logs))
    return Pairwise(np.exp(logs), which), np.diff(np.diff(logs, axis=1), axis=2)


def _association(counts: Floats, association: str) -> tuple[Floats, Floats]:
    """Fit the association to two-way tables of pairs, each with margins of its own.

    Return the centred logarithms of a table for each distinct set of odds ratios, and the
    fitted counts.
    """
    if association in _SCORED:
        return _scored(counts[:, None] if association in _BY_PAIR else counts[None])
    n, c, _ = counts.shape
    steps = np.tril(np.ones((c, c - 1)), -1)
    shared = sparse.identity(n) if association in _BY_PAIR else np.ones((n, 1))
    within = np.kron(steps, steps)  # from the local log odds ratios to the logarithms of the cells
    within = within if association == "exchangeable" else within.sum(axis=1, keepdims=True)
    design = sparse.kron(shared, within, format="csr")
    with collected():
        fitted = fit(Table.from_array(counts), loglinear(["X1", "X2"], ["X1", "X3"], design=design))
    if not fitted.converged and out_of_time():
        raise TimeoutError
    # `parameters` would cost the cube of the pairs, for a covariance. So regress `log m` on
    # `within`, with both centred over the rows and the columns that each table has.
    m, rows, columns = (
        fitted.margin("X1", "X2", "X3"),
        counts.sum(axis=2) > 0,
        counts.sum(axis=1) > 0,
    )
    left, right = (
        x[..., None] * (np.eye(c) - (x / x.sum(axis=1, keepdims=True))[:, None])
        for x in (rows, columns)
    )
    centred = np.einsum("nab,bdq,nde->naeq", left, within.reshape(c, c, -1), right, optimize=True)
    centred = centred.reshape(shared.shape[1], -1, within.shape[1])
    grams = centred.transpose(0, 2, 1) @ centred
    is_finite = fitted.converged and (m > 0).sum() == rows.sum(axis=1) @ columns.sum(axis=1)
    if not is_finite or any(linalg.spectrum(gram)[0][0] < 1e-9 for gram in grams):
        raise DataError(
            f"Empty cells in the tables of two occasions leave the {association!r} association with"
            " no estimate; use a simpler one"
        )
    sums = np.einsum("niq,ni->nq", centred, np.log(np.where(m > 0, m, 1)).reshape(len(grams), -1))
    odds = np.array(list(map(linalg.least_squares, grams, sums)))
    logs = (odds @ within.T).reshape(-1, c, c)
    logs -= logs.mean(axis=1, keepdims=True)
    return logs - logs.mean(axis=2, keepdims=True), m


def _scored(groups: Floats) -> tuple[Floats, Floats]:
    """Return what `_association` does, for groups of tables that share the levels' scores."""
    logs, fitted, is_finite = fit_scores(groups)
    if not is_finite.all():
        logs[~is_finite], fitted[~is_finite], _ = fit_scores(groups[~is_finite] + _ADDED)
        tables = counted(int((~is_finite).sum()) * groups.shape[1], "table")
        warn(
            f"Empty cells leave the working scores with no estimate in {tables} of two occasions,"
            f" so {_ADDED} was added to each cell there"
        )
    return logs, fitted.reshape(-1, *logs.shape[1:])
