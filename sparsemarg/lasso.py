"""`lasso_path`: choose among the marginal log-linear parameters of a table."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemarg_kernels import cellwise
from sparsemarg_kernels.jit import Floats

from .errors import ConvergenceWarning, DataError, ModelError, SparsemargError, warn
from .fitting import fit, require_table
from .linalg import selection
from .models.base import Margin, Model, checked_value
from .models.effects import Effects, Restricted
from .models.scheme import Scheme
from .parameterization import Parameterization
from .results.fit import Fit
from .results.path import Path
from .results.simulation import generator
from .solvers.control import TOL, Control
from .solvers.inversion import parameters_of
from .solvers.regression.lasso import Groups, Lasso
from .solvers.regression.link import Link
from .tables.table import Table

_SMALLEST = 1e-3  # penalty, as a share of the largest


class LassoPath(Path):
    """The result of `lasso_path`. Its arrays have an entry, or a row, for each penalty.

    Attributes:
        penalties: From the largest.
        names: The parameters.
        estimates: A column for each of them, with exact zeros.
        deviances: Of the penalised estimates.
        df: The number of parameters that are zero.
        bic: `deviances - df log(total)`.
        cv: The held-out deviance, or `None` without cross-validation.
        residuals: How far the optimality conditions are from holding, per observation.
        converged: Whether every residual is within `tol`.
        best: The position of the chosen penalty.
    """

    _table: Table
    _scheme: Scheme

    @property
    def model(self) -> Model:
        """The model in which the parameters that are zero at `best` are zero."""
        is_zero, every = self.estimates[self.best] == 0, Effects(self._scheme, (), all_but=True)

        def only(which: "np.ndarray") -> Effects:
            rows = np.flatnonzero(which)
            mix, names = selection(rows, np.ones(len(rows)), len(which)), np.array(self.names)
            return Effects(every.scheme, (), True, mix, tuple(names[rows].tolist()))

        title = f"zero({is_zero.sum():,} of {len(is_zero):,} parameters, as the lasso chose)"
        return Model(Restricted(only(is_zero), np.zeros(1), only(~is_zero), title))

    def refit(self, **options: Any) -> Fit:
        """`model` by maximum likelihood. Its tests do not allow for its having been chosen."""
        return fit(self._table, self.model, **options)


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
    require_table(table)
    if not isinstance(parameterization, Parameterization):
        raise ModelError(f"lasso_path takes a Parameterization, not {parameterization!r}")
    if select not in ("bic", "cv"):
        raise SparsemargError(f"select must be 'bic' or 'cv', not {select!r}")
    scheme, control = parameterization._scheme, Control(tol, max_iter, None)
    if any(table.levels.get(name) != levels for name, levels in scheme.levels.items()):
        raise DataError("The table must have the variables and levels of the parameterization")
    link, counts = Link(scheme, bytes_each=80), table.margin(*scheme.names).ravel()
    sizes = list(map(scheme.size, scheme.effects()))
    grouping = Groups(np.cumsum([0, *sizes]) if groups else np.arange(link.size))
    given = grouping.lengths(_weights(scheme, weights, unpenalised))
    if not given.any():
        raise ModelError("No parameter is penalised; name fewer as unpenalised")

    def weighted(y: Floats) -> Floats:
        """Half an observation in each cell, or less in a sparse table, keeps `eta` finite."""
        if not adaptive:
            return given
        smoothed = y + (not y.all()) * 0.5 * min(1.0, y.mean())
        eta = parameters_of(scheme, smoothed.reshape(scheme.shape))
        return given / np.maximum(grouping.lengths(eta), 1e-10)

    with np.errstate(all="ignore"):  # a step that overflows is rejected
        lasso, w = _null_fit(link, counts, grouping, given, scheme, control), weighted(counts)
        grid = _grid(penalties, (grouping.lengths(lasso.score)[w > 0] / w[w > 0]).max())
        estimates, logs, residuals = _follow(lasso, w, grid, control)
        cv = None
        if select == "cv":
            cv = np.zeros(len(grid))
            for held in _folds(counts, folds, seed):
                rest = np.maximum(counts - held, 0.0)
                start = _null_fit(link, rest, grouping, given, scheme, control)
                _, trained, left = _follow(start, weighted(rest), grid * (1 - 1 / folds), control)
                cv, residuals = cv + _deviances(held, trained), np.maximum(residuals, left)

    path = LassoPath(
        grid,
        parameterization.names,
        estimates,
        _deviances(counts, logs),
        cv,
        residuals,
        table.total,
    )
    path._table, path._scheme, path.converged = table, scheme, bool((residuals <= tol).all())
    if not path.converged:
        warn(
            f"The lasso has not converged at {np.count_nonzero(~(residuals <= tol))} penalties, the"
            f" largest being {grid[~(residuals <= tol)][0]:.4g}; see residuals",
            ConvergenceWarning,
        )
    return path


def _weights(scheme: Scheme, given: Any, unpenalised: Sequence[Margin] | None) -> Floats:
    effects = list(scheme.effects())
    sizes = list(map(scheme.size, effects))
    if isinstance(given, Mapping):
        by_effect = {scheme.axes(effect): weight for effect, weight in given.items()}
        given = np.repeat([by_effect.get(effect, 1.0) for effect in effects], sizes)
    weights = checked_value(1.0 if given is None else given, sum(sizes), "weights")
    if (weights < 0).any():
        raise ModelError(f"weights cannot be negative, as {weights.min():g} is")
    main = {effect for effect in effects if len(effect) == 1}
    free = main if unpenalised is None else set(scheme.several(unpenalised))
    return weights * np.repeat([effect not in free for effect in effects], sizes)


def _null_fit(
    link: Link, counts: Floats, groups: Groups, weights: Floats, scheme: Scheme, control: Control
) -> Lasso:
    """With every penalised parameter zero."""
    for axis, (name, levels) in enumerate(scheme.levels.items()):
        seen = np.moveaxis(counts.reshape(scheme.shape), axis, 0).reshape(len(levels), -1).any(1)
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
    """The estimates, the log probabilities and the residual at each penalty."""
    points = []
    for penalty in grid:
        residual = lasso.solve(penalty * weights, control.tol, control.max_iter)
        points.append((lasso.eta, lasso.theta, residual))
    estimates, logs, residuals = map(np.array, zip(*points))
    return estimates, logs, residuals


def _deviances(counts: Floats, logs: Floats) -> Floats:
    return np.array([cellwise.deviance(counts, counts.sum() * np.exp(row)) for row in logs])


def _folds(counts: Floats, folds: object, seed: int | None) -> Floats:
    """Each observation goes to one fold, and so does any fraction of one."""
    if not isinstance(folds, Integral) or int(folds) < 2:
        raise SparsemargError(f"folds must be a whole number, 2 or more, not {folds!r}")
    rng, whole = generator(seed), np.floor(counts)
    shares = np.full(int(folds), 1 / int(folds))
    fractions = rng.multinomial(1, shares, len(counts)) * (counts - whole)[:, None]
    return np.ascontiguousarray((rng.multinomial(whole.astype(np.int64), shares) + fractions).T)
