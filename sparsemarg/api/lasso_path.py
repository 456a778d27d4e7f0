"""`lasso_path`: choose among the interactions, or marginal log-linear parameters, of a table."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from numbers import Integral
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats

from ..arguments import checked_value, generator, one_of, whole_number
from ..errors import ConvergenceWarning, DataError, ModelError, in_figures, warn
from ..inference.criteria import bic
from ..margins.stack import Axes
from ..memory import require
from ..models.mll import MLLParameterization
from ..models.names import Margin
from ..problems.link import DenseLink
from ..problems.loglinear_link import LoglinearLink
from ..progress import out_of_time, report, watched
from ..results.interactions import InteractionPath
from ..results.lasso import LassoPath
from ..results.table import Table, crosstab_of
from ..solvers.control import TOL, Control
from ..solvers.regression.groups import Groups
from ..solvers.regression.lasso import Lasso, Link
from ..tables.weights import refuse_design
from .fit import fit
from .interaction_path import interaction_path
from .parameterization import Parameterization, mll_of

_SMALLEST = 1e-3  # penalty, as a share of the largest


@overload
def lasso_path(
    table: Table,
    parameterization: None = ...,
    *,
    order: int | None = ...,
    penalties: int | ArrayLike = ...,
    unpenalised: Sequence[Margin] | None = ...,
    adaptive: bool = ...,
    weights: Mapping[Any, float] | ArrayLike | None = ...,
    groups: bool = ...,
    select: str = ...,
    folds: int = ...,
    seed: int | None = ...,
    tol: float = ...,
    max_iter: int = ...,
    time_limit: float | None = ...,
) -> InteractionPath: ...
@overload
def lasso_path(
    table: Table,
    parameterization: Parameterization,
    *,
    order: int | None = ...,
    penalties: int | ArrayLike = ...,
    unpenalised: Sequence[Margin] | None = ...,
    adaptive: bool = ...,
    weights: Mapping[Any, float] | ArrayLike | None = ...,
    groups: bool = ...,
    select: str = ...,
    folds: int = ...,
    seed: int | None = ...,
    tol: float = ...,
    max_iter: int = ...,
    time_limit: float | None = ...,
) -> LassoPath: ...
def lasso_path(
    table: Table,
    parameterization: Parameterization | None = None,
    *,
    order: int | None = None,
    penalties: int | ArrayLike = 50,
    unpenalised: Sequence[Margin] | None = None,
    adaptive: bool = False,
    weights: Mapping[Any, float] | ArrayLike | None = None,
    groups: bool = False,
    select: str = "bic",
    folds: int = 5,
    seed: int | None = 0,
    tol: float = TOL,
    max_iter: int = 200,
    time_limit: float | None = None,
) -> LassoPath | InteractionPath:
    """Choose among the interactions or the parameters of a table, by the lasso.

    Without a parameterization it chooses among the log-linear interactions of up to `order`
    variables, each as a whole. It maximises a penalised pseudo-likelihood, which lists no cells,
    so it suits tables of hundreds of variables.

    With one it maximises the exact `loglik - penalty * sum(weight * |eta|)` in those marginal
    log-linear parameters, and lists every cell.

    Args:
        table: A table of complete records, without a survey design.
        parameterization: The parameters to choose among.
        order: The most variables in an interaction, if there is no parameterization. The default
            is 2.
        penalties: The penalties; or how many to take, down from the least that makes every
            penalised parameter zero to a thousandth of that. Given a count and no
            parameterization, the path ends once the criterion is well past its minimum.
        unpenalised: Effects that bear no penalty. The default is the main effects, which without
            a parameterization never bear one.
        adaptive: Divide each weight by the size of the parameter in the saturated fit. It needs a
            parameterization.
        weights: A dict by effect, or with a parameterization one for each parameter. The default
            is one.
        groups: Penalise each effect by its Euclidean length, so that it is zero or not as a whole.
            Its weight is then the root of the sum of squares of its parameters'. Without a
            parameterization effects are always grouped.
        select: "bic", or "cv" for cross-validation. Without a parameterization, also "aic", or
            "ebic" for the extended BIC, which keeps fewer false effects among many variables.
        folds: The number of random parts for cross-validation.
        seed: The seed of those parts.
        tol: How far the optimality conditions may be from holding, per observation.
        max_iter: The most steps for each penalty.
        time_limit: The most seconds. The path then ends at the penalty that it has reached, and is
            returned as not converged.

    Returns:
        An `InteractionPath`, or with a parameterization a `LassoPath`. Each has the chosen `model`.
        Tests of that model on the same data are optimistic.

    Raises:
        DataError: If the table keeps partly answered records, or does not match the
            parameterization.
        ModelError: If the table has a design, nothing is penalised, or an argument does not apply.
        TooLargeError: If the candidates, or with a parameterization the cells, are too many.

    Examples:
        >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
        >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
        >>> print(sm.lasso_path(table).model)
        [A B][B C]

    References:
        Evans and Forcina (2013), Two algorithms for fitting constrained marginal models, section 5.
        Besag (1975), Statistical analysis of non-lattice data, for the pseudo-likelihood.
        Chen and Chen (2008), Extended Bayesian information criteria for model selection with large
        model spaces.
    """
    data, control = crosstab_of(table), Control(tol, max_iter)
    refuse_design(data, "The lasso", "choose among fits by their aic or bic, which do")
    one_of("select", select, ("bic", "ebic", "aic", "cv"))
    if select == "cv":
        folds = whole_number("folds", folds, 2)
    if parameterization is None:
        if adaptive:
            raise ModelError(
                "adaptive needs a parameterization; without one, pass weights by effect"
            )
        order = 2 if order is None else whole_number("order", order, 2)
        grid_from, split = partial(_grid, penalties), partial(_folds, folds=folds, seed=seed)
        may_stop = isinstance(penalties, Integral)
        with watched("Lasso path", time_limit), np.errstate(all="ignore"):
            return interaction_path(
                table, order, weights, unpenalised, grid_from, may_stop, select, split, control
            )
    mll = mll_of(parameterization)
    if order is not None or select in ("aic", "ebic"):
        odd = f"select={select!r}" if order is None else "order"
        raise ModelError(
            f"{odd} is for the lasso without a parameterization; leave one of them out"
        )
    if any(data.levels.get(name) != levels for name, levels in mll.levels.items()):
        raise DataError("The table must have the variables and levels of the parameterization")
    size, length = (
        prod(mll.shape),
        int(penalties) if isinstance(penalties, Integral) else np.size(penalties),
    )
    what = f"A lasso path on {in_figures(size)} cells"
    require(
        (600 + 8 * length) * size,
        what,
        "leave the parameterization out, or some variables, or merge levels",
    )

    def weighted(y: Floats) -> Floats:
        """Return the penalty weights for counts `y`.

        For adaptive ones, half an observation in each cell (less if sparse) keeps `eta` finite.
        """
        if not adaptive:
            return given
        smoothed = y + (not y.all()) * 0.5 * min(1.0, y.mean())
        eta = mll.parameters_of(smoothed.reshape(mll.shape))
        return given / np.maximum(grouping.lengths(eta), 1e-10)

    # A step that overflows is rejected.
    with watched("Lasso path", time_limit), np.errstate(all="ignore"):
        has_lumps = not all(logits.whole.are_levels for logits in mll.logits)
        link = DenseLink(mll, bytes_each=80) if has_lumps else LoglinearLink(mll)
        counts, sizes = table.margin(*mll.names).ravel(), {e: mll.size(e) for e in mll.effects()}
        grouping = Groups(np.cumsum([0, *sizes.values()]) if groups else np.arange(size))
        given = grouping.lengths(_weights(mll, sizes, weights, unpenalised))
        if not given.any():
            raise ModelError("No parameter is penalised; name fewer as unpenalised")
        lasso, w = _null_fit(link, counts, grouping, given, mll, control), weighted(counts)
        grid = _grid(penalties, (grouping.lengths(lasso.score)[w > 0] / w[w > 0]).max())
        estimates = np.empty((len(grid), size - 1))
        deviances, residuals = _follow(lasso, w, grid, control, counts, estimates=estimates)
        is_cut, cv = len(residuals) < len(grid), None
        if select == "cv" and not is_cut:
            cv = np.zeros(len(grid))
            for fold, held in enumerate(_folds(counts, folds, seed), 1):
                rest, part = np.maximum(counts - held, 0.0), f"fold {fold} of {folds}, "
                start = _null_fit(link, rest, grouping, given, mll, control)
                lower = grid * (1 - 1 / folds)
                losses, left = _follow(start, weighted(rest), lower, control, held, part)
                if is_cut := len(left) < len(grid):
                    cv = None
                    break
                cv, residuals = cv + losses, np.maximum(residuals, left)
        is_cut |= out_of_time() and not residuals[-1] <= tol

    asked, grid, estimates = len(grid), grid[: len(residuals)], estimates[: len(residuals)]
    df = np.array([np.count_nonzero(row == 0) for row in estimates])
    bics = np.array([bic(deviance, -k, data.total) for deviance, k in zip(deviances, df)])
    best = int(np.nanargmin(bics if cv is None else cv))
    converged = not is_cut and bool((residuals <= tol).all())
    if is_cut:
        instead = ", so BIC chose in place of cross-validation" * (select == "cv" and cv is None)
        warn(
            f"The lasso has not converged: it reached time_limit with {len(grid)} of {asked}"
            f" penalties on the path{instead}",
            ConvergenceWarning,
        )
    elif not converged:
        warn(
            f"The lasso has not converged at {np.count_nonzero(~(residuals <= tol))} penalties, the"
            f" largest being {grid[~(residuals <= tol)][0]:.4g}; see residuals",
            ConvergenceWarning,
        )
    path = grid, parameterization.names, estimates, deviances, df, bics, cv, residuals
    return LassoPath(*path, converged, best, mll, partial(fit, table))


def _weights(
    mll: MLLParameterization,
    effects: dict[Axes, int],
    given: Any,
    unpenalised: Sequence[Margin] | None,
) -> Floats:
    """Return each parameter's weight. `effects` has the number of parameters of each."""
    sizes = list(effects.values())
    if isinstance(given, Mapping):
        by_effect = {mll.axes(effect): weight for effect, weight in given.items()}
        given = np.repeat([by_effect.get(effect, 1.0) for effect in effects], sizes)
    weights = checked_value(1.0 if given is None else given, sum(sizes), "weights")
    if (weights < 0).any():
        raise ModelError(f"weights cannot be negative, as {weights.min():g} is")
    main = {effect for effect in effects if len(effect) == 1}
    free = main if unpenalised is None else set(mll.several(unpenalised))
    return weights * np.repeat([effect not in free for effect in effects], sizes)


def _null_fit(
    link: Link,
    counts: Floats,
    groups: Groups,
    weights: Floats,
    mll: MLLParameterization,
    control: Control,
) -> Lasso:
    """Return the lasso solved with every penalised parameter zero."""
    for axis, (name, levels) in enumerate(mll.levels.items()):
        seen = np.moveaxis(counts.reshape(mll.shape), axis, 0).reshape(len(levels), -1).any(1)
        if not seen.all() and not weights.all():
            raise DataError(
                f"{name}={levels[int(seen.argmin())]!r} is never observed, in the table or in a"
                f" fold"
                " of it, so its main effect is infinite; merge that level, or pass unpenalised=[]"
            )
    lasso = Lasso(link, counts, groups)
    nu = np.where(weights > 0, np.inf, 0.0)
    if groups.lengths(lasso.eta)[weights > 0].any():  # global logits are not zero when uniform
        nu[weights > 0] = counts.sum()
    lasso.solve(nu, control.tol, control.max_iter)
    return lasso


def _grid(given: Any, largest: float) -> Floats:
    if isinstance(given, Integral) and int(given) > 0:
        return largest * (1 + 1e-7) * np.geomspace(1.0, _SMALLEST, int(given))
    grid = checked_value(given, np.size(given), "penalties")
    if isinstance(given, Integral) or not len(grid) or (grid < 0).any():
        raise ModelError(f"penalties must be a count, or numbers that are not negative: {given!r}")
    return np.sort(grid)[::-1]


def _follow(
    lasso: Lasso,
    weights: Floats,
    grid: Floats,
    control: Control,
    counts: Floats,
    part: str = "",
    estimates: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the deviance of `counts` and the residual at each penalty that there is time for.

    The rows of `estimates` are filled in. `part` names the work in the line of progress.
    """
    points: list[tuple[float, float]] = []

    def detail() -> str:
        kept = np.count_nonzero(lasso.eta)
        return f"{part}penalty {len(points) + 1} of {len(grid)}: {kept:,} parameters are not zero"

    for i, penalty in enumerate(grid):
        report(detail)
        residual = lasso.solve(penalty * weights, control.tol, control.max_iter)
        points.append((cellwise.deviance(counts, counts.sum() * np.exp(lasso.theta)), residual))
        if estimates is not None:
            estimates[i] = lasso.eta
        if out_of_time():
            break
    deviances, residuals = map(np.array, zip(*points))
    return deviances, residuals


def _folds(counts: Floats, folds: int, seed: int | None) -> Floats:
    """Split the counts into random folds. An observation, or a fraction of one, goes to one."""
    rng, whole = generator(seed), np.floor(counts)
    shares = np.full(folds, 1 / folds)
    fractions = rng.multinomial(1, shares, len(counts)) * (counts - whole)[:, None]
    return np.ascontiguousarray((rng.multinomial(whole.astype(np.int64), shares) + fractions).T)
