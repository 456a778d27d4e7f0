"""`lasso_path`: choose among the marginal log-linear parameters of a table."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats

from ..arguments import checked_value, generator, one_of, whole_number
from ..errors import ConvergenceWarning, DataError, ModelError, warn
from ..inference.criteria import bic
from ..models.mll import MLLParameterization
from ..models.names import Margin
from ..problems.link import DenseLink
from ..results.lasso import LassoPath
from ..results.table import Table, crosstab_of
from ..solvers.control import TOL, Control
from ..solvers.regression.lasso import Groups, Lasso
from ..tables.weights import refuse_design
from .fit import fit
from .parameterization import Parameterization, mll_of

_SMALLEST = 1e-3  # penalty, as a share of the largest


def lasso_path(
    table: Table,
    parameterization: Parameterization,
    *,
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
) -> LassoPath:
    """Maximise `loglik - penalty * sum(weight * |eta|)` for a run of penalties.

    Args:
        penalties: The penalties; or how many to take, down from the least that makes every
            penalised parameter zero to a thousandth of that.
        unpenalised: Effects that bear no penalty. The default is the main effects.
        adaptive: Divide each weight by the size of the parameter in the saturated fit.
        weights: One for each parameter, or a dict by effect. The default is one.
        groups: Penalise each effect by its Euclidean length, so that it is zero or not as a whole.
            Its weight is then the root of the sum of squares of its parameters'.
        select: "bic", or "cv" for cross-validation in `folds` random parts, drawn from `seed`.
        max_iter: The most steps for each penalty.
    """
    data, mll, control = crosstab_of(table), mll_of(parameterization), Control(tol, max_iter)
    refuse_design(data, "The lasso", "choose among fits by their aic or bic, which do")
    one_of("select", select, ("bic", "cv"))
    if any(data.levels.get(name) != levels for name, levels in mll.levels.items()):
        raise DataError("The table must have the variables and levels of the parameterization")
    link, counts = DenseLink(mll, bytes_each=80), table.margin(*mll.names).ravel()
    sizes = list(map(mll.size, mll.effects()))
    grouping = Groups(np.cumsum([0, *sizes]) if groups else np.arange(link.size))
    given = grouping.lengths(_weights(mll, weights, unpenalised))
    if not given.any():
        raise ModelError("No parameter is penalised; name fewer as unpenalised")

    def weighted(y: Floats) -> Floats:
        """Return the penalty weights for counts `y`.

        For adaptive ones, half an observation in each cell (less if sparse) keeps `eta` finite.
        """
        if not adaptive:
            return given
        smoothed = y + (not y.all()) * 0.5 * min(1.0, y.mean())
        eta = mll.parameters_of(smoothed.reshape(mll.shape))
        return given / np.maximum(grouping.lengths(eta), 1e-10)

    with np.errstate(all="ignore"):  # a step that overflows is rejected
        lasso, w = _null_fit(link, counts, grouping, given, mll, control), weighted(counts)
        grid = _grid(penalties, (grouping.lengths(lasso.score)[w > 0] / w[w > 0]).max())
        estimates, logs, residuals = _follow(lasso, w, grid, control)
        cv = None
        if select == "cv":
            cv = np.zeros(len(grid))
            for held in _folds(counts, folds, seed):
                rest = np.maximum(counts - held, 0.0)
                start = _null_fit(link, rest, grouping, given, mll, control)
                _, trained, left = _follow(start, weighted(rest), grid * (1 - 1 / folds), control)
                cv, residuals = cv + _deviances(held, trained), np.maximum(residuals, left)

    deviances, df = _deviances(counts, logs), np.count_nonzero(estimates == 0, axis=1)
    bics = np.array([bic(deviance, -k, data.total) for deviance, k in zip(deviances, df)])
    best, converged = int(np.nanargmin(bics if cv is None else cv)), bool((residuals <= tol).all())
    if not converged:
        warn(
            f"The lasso has not converged at {np.count_nonzero(~(residuals <= tol))} penalties, the"
            f" largest being {grid[~(residuals <= tol)][0]:.4g}; see residuals",
            ConvergenceWarning,
        )
    path = grid, parameterization.names, estimates, deviances, df, bics, cv, residuals
    return LassoPath(*path, converged, best, mll, partial(fit, table))


def _weights(mll: MLLParameterization, given: Any, unpenalised: Sequence[Margin] | None) -> Floats:
    effects = list(mll.effects())
    sizes = list(map(mll.size, effects))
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
    link: DenseLink,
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
    lasso: Lasso, weights: Floats, grid: Floats, control: Control
) -> tuple[Floats, Floats, Floats]:
    """Return the estimates, the log probabilities and the residual at each penalty."""
    points = []
    for penalty in grid:
        residual = lasso.solve(penalty * weights, control.tol, control.max_iter)
        points.append((lasso.eta, lasso.theta, residual))
    estimates, logs, residuals = map(np.array, zip(*points))
    return estimates, logs, residuals


def _deviances(counts: Floats, logs: Floats) -> Floats:
    return np.array([cellwise.deviance(counts, counts.sum() * np.exp(row)) for row in logs])


def _folds(counts: Floats, folds: object, seed: int | None) -> Floats:
    """Split the counts into random folds. An observation, or a fraction of one, goes to one."""
    folds = whole_number("folds", folds, 2)
    rng, whole = generator(seed), np.floor(counts)
    shares = np.full(folds, 1 / folds)
    fractions = rng.multinomial(1, shares, len(counts)) * (counts - whole)[:, None]
    return np.ascontiguousarray((rng.multinomial(whole.astype(np.int64), shares) + fractions).T)
