"""`rake`: scale a seed table, or the weights of records, to targets."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import one_of
from ..errors import ConvergenceWarning, DataError, warn
from ..factors.ipf import margin_errors
from ..io import records
from ..io.counting import Options
from ..linalg import Sparse
from ..margins.cells import SparseCells, code_type, tabulate
from ..margins.operators import operator
from ..progress import out_of_time, watched
from ..results.raking import Raking
from ..results.table import Table, as_table, crosstab_of
from ..solvers.calibration import DISTANCES, Distance, calibrate, relative_errors
from ..solvers.control import MAX_ITER, TOL, Control
from ..tables.crosstab import Crosstab, IncompleteCrosstab
from ..tables.survey.calibration import Calibration
from ..tables.survey.design import Design, Plan
from .seeds import Patterns, Rows
from .targets import Targets, parted

_Target = Table | Mapping[Any, Mapping[Any, float] | float]
_OPEN = 0.0, math.inf


def rake(
    seed: Any,
    targets: _Target | Iterable[_Target],
    *,
    columns: Sequence[str] | None = None,
    weights: Any = None,
    design: Design | None = None,
    distance: str = "raking",
    bounds: tuple[float, float] | None = None,
    trim: tuple[float, float] | None = None,
    missing: str = "error",
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    time_limit: float | None = None,
) -> Raking:
    """Scale `seed` to have the `targets`, changing its weights as little as may be.

    Args:
        seed: A table; or records, as `Table.from_records` takes them.
        targets: Tables over some of the seed's variables, matched to it by name and by label. Or a
            dict such as `{"sex": {"f": 510, "m": 490}}`, with tuples for several variables, and a
            number for the total of a numeric column. A list may have both.
        columns: The records' columns to keep in the table. The default is those of the targets.
        weights: The records' design weights: a column's name, or an array. The default is equal.
        design: The records' survey design, in place of `weights`. The table then has a design.
        distance: "raking" multiplies a weight by a factor for each target, and "linear" adds them,
            as the regression estimator does. "logit" keeps smoothly within `bounds`.
        bounds: The least and the greatest ratio of a new weight to the old.
        trim: The least and the greatest new weight.
        missing: "error" refuses a blank in a column that has a target. Under "ignorable", those
            who answered get the target's shares, or its mean, and the total is met by all.
        tol: The relative error allowed in each cell of each target.
        max_iter: The most sweeps or steps to make.
        time_limit: The most seconds. The weights so far are then returned, as not converged.

    Returns:
        The raked `table`, the records' `weights`, and a `design` whose errors allow for the
        calibration. If bounds put targets out of reach, it has not converged, and says which.

    Raises:
        DataError: If the targets conflict with each other, or with the seed's empty cells.

    Examples:
        >>> rows = {"sex": ["f", "f", "f", "m"]}
        >>> sm.rake(rows, {"sex": {"f": 60, "m": 40}}).weights.round(1).tolist()
        [20.0, 20.0, 20.0, 40.0]

    References:
        Deming and Stephan (1940), On a least squares adjustment of a sampled frequency table when
        the expected marginal totals are known.
        Deville and Särndal (1992), Calibration estimators in survey sampling.
    """
    rule = _Rule.checked(distance, bounds, trim, missing)
    control, plan = Control(tol, max_iter, None), Plan.checked(design)
    margins, stated, totals = parted(targets)
    with watched("Raking", time_limit):
        if not isinstance(seed, Table):
            given = margins, stated, totals
            return _of_records(seed, given, columns, weights, plan, missing, rule, control)
        if weights is not None or columns is not None or plan or trim:
            raise DataError(
                "columns and weights are for records, as design and trim are; a table's counts are"
                " its weights"
            )
        return _of_table(crosstab_of(seed), margins, stated, totals, rule, control)


def _of_records(
    seed: Any,
    targets: tuple[list[Table], list[Any], dict[str, float]],
    columns: Sequence[str] | None,
    weights: Any,
    plan: Plan | None,
    missing: str,
    rule: "_Rule",
    control: Control,
) -> Raking:
    """Rake the weights of records."""
    margins, stated, totals = targets
    variables = list(dict.fromkeys(name for target in margins for name in target.names))
    if plan and (weights is not None or plan.calibration):
        raise DataError(
            "Give weights or a design, not both; and calibrate once, to all the targets"
        )
    targeted = list(dict.fromkeys([*variables, *totals]))
    rows = Rows.read(
        seed, (variables or targeted) if columns is None else columns, weights, plan, targeted
    )
    if missing == "error":
        rows.require_answers(targeted if plan else list(rows.columns))
    patterns = rows.patterns(variables, totals, by_weight=rule.trim != _OPEN)
    table = rows.table(variables, rows.base, keeps_blanks=True) if variables else None
    wanted = Targets.of(table, margins, stated, totals, control.tol)
    is_equal = weights is None and not (plan and plan.weighing + plan.population)
    start = wanted.total / len(rows.base) if is_equal and wanted.total else 1.0
    patterns = patterns.scaled(start)
    X = wanted.matrix(patterns)
    if table and rule.is_plain and not totals and not isinstance(table, IncompleteCrosstab):
        cells = table.cells.listed()
        by_cell = replace(cells, counts=wanted.raked(cells, control) / start)
        factors = by_cell.at(patterns.codes[:, : len(variables)].astype(code_type(cells.shape)))
    else:
        factors = rule.solved(X, patterns, wanted, control)

    new, named = patterns.weights * factors[patterns.which], rows.plan
    if named:
        found = Calibration(patterns.levels, patterns.codes, start * factors, X, len(new))
        named = named.calibrated(found)
    if named and rows.has_design:
        options = Options(missing="drop" if missing == "error" else missing, plan=named)
        raked = records.finished(
            records.count_columns(rows.raw, rows.names, options), options, False
        )
    else:
        raked = rows.table(rows.names, new, keeps_blanks=True)
        raked.weight_column = "this raked table"
    achieved = X.T @ (patterns.base * factors)
    errors = relative_errors(X, patterns.base * factors, wanted.values)
    ratios = factors[patterns.base > 0]
    return replace(
        _result(raked, wanted, achieved, errors, control),
        weights=new,
        design=named.design if named else None,
        ratio_range=(float(ratios.min()), float(ratios.max())),
    )


def _of_table(
    table: Crosstab,
    margins: list[Table],
    stated: list[Any],
    totals: dict[str, float],
    rule: "_Rule",
    control: Control,
) -> Raking:
    """Rake a table's cells."""
    if table.survey or isinstance(table, IncompleteCrosstab):
        raise DataError(
            "A table with a design or with blanks cannot be raked; give rake the records, with"
            " design= or missing='ignorable'"
        )
    wanted = Targets.of(table, margins, stated, totals, control.tol)
    axes = tuple(sorted(table.axes({*wanted.levels, *totals})))
    cells = table.cells.collapse(axes)
    if rule.is_plain and not totals:
        factors = wanted.raked(cells, control)
        achieved = operator(cells, wanted.stack).margins(cells.counts * factors)
        errors = np.nan_to_num(margin_errors(achieved, wanted.values), nan=np.inf)
    else:
        listed, levels = cells.listed(), {n: (*x, None) for n, x in table.levels_of(axes).items()}
        patterns = Patterns(levels, listed.codes, np.arange(listed.n_observed), listed.counts)
        X, factors = wanted.matrix(patterns), np.zeros(len(cells.counts))
        factors[cells.counts > 0] = own = rule.solved(X, patterns, wanted, control)
        achieved = X.T @ (listed.counts * own)
        errors = relative_errors(X, listed.counts * own, wanted.values)
    raked = table.cells.rescale(axes, factors)
    if isinstance(raked, SparseCells):
        raked = tabulate(raked.shape, raked.codes, raked.counts)
    found = Crosstab(table.levels, raked.packed(), table.dropped).sampled_like(table)
    ratios = factors[cells.counts > 0]
    result = _result(found, wanted, achieved, errors, control)
    return replace(result, ratio_range=(float(ratios.min()), float(ratios.max())))


def _result(
    table: Crosstab, wanted: Targets, achieved: Floats, errors: Floats, control: Control
) -> Raking:
    """Return the result for a raked table, and warn of any target that it misses."""
    worst = np.argsort(-errors, kind="stable")[: np.count_nonzero(~(errors <= control.tol))]
    missed = {wanted.name_of(i): (float(wanted.values[i]), float(achieved[i])) for i in worst[:100]}
    if missed:
        advice = "" if control.exhausted else "; widen any bounds, or merge levels"
        advice = "; it reached time_limit" if out_of_time() else advice
        warn(
            f"Raking has not converged after {control.n_iter} sweeps: the target for"
            f" {wanted.title_of(worst[0])} is missed by a relative {errors[worst[0]]:.1e}, at"
            f" {wanted.name_of(worst[0])}{advice}",
            ConvergenceWarning,
        )
    return Raking(as_table(table), None, not missed, float(errors.max()), control.n_iter, missed)


@dataclass(frozen=True)
class _Rule:
    """How far, and by what measure, the weights may change."""

    distance: str
    bounds: tuple[float, float]
    trim: tuple[float, float]

    @classmethod
    def checked(cls, distance: str, bounds: Any, trim: Any, missing: str) -> "_Rule":
        one_of("missing", missing, ("error", "ignorable"), DataError)
        rule = cls(
            one_of("distance", distance, DISTANCES, DataError),
            _ends("bounds", bounds),
            _ends("trim", trim),
        )
        if distance == "logit" and not rule.bounds[0] < 1 < rule.bounds[1] < math.inf:
            raise DataError(
                "distance='logit' needs finite bounds either side of 1, as (0.5, 2) are"
            )
        return rule

    @property
    def is_plain(self) -> bool:
        return self == _Rule("raking", _OPEN, _OPEN)

    def solved(self, X: Sparse, patterns: Patterns, wanted: Targets, control: Control) -> Floats:
        """Return each pattern's factor. Under `trim`, its records all have one weight."""
        each = np.maximum(patterns.base / np.bincount(patterns.which), 1e-100)
        lower = np.maximum(self.bounds[0], self.trim[0] / each)
        upper = np.minimum(self.bounds[1], self.trim[1] / each)
        if ((lower > upper) & (patterns.base > 0)).any():
            raise DataError(f"Some weights cannot be within both trim={self.trim} and the bounds")
        is_emptied = X[:, : wanted.stack.size] @ (wanted.values[: wanted.stack.size] == 0) > 0
        upper = np.where(is_emptied, lower, np.maximum(upper, lower))
        distance = Distance(self.distance, self.bounds, lower, upper)
        factors = calibrate(X, patterns.base, wanted.values, distance, control)
        if n := np.count_nonzero(
            ((factors == 0) & ~is_emptied)[patterns.which] & (patterns.weights > 0)
        ):
            warn(f"{n:,} of the weights have gone to zero; to keep them, pass bounds=")
        return factors


def _ends(name: str, given: Any) -> tuple[float, float]:
    try:
        low, high = (
            default if x is None else float(x)
            for x, default in zip(_OPEN if given is None else given, _OPEN, strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high:
        raise DataError(f"{name} must be a least and a greatest value, from 0 up, not {given!r}")
    return low, high
