"""Follow the lasso on a pseudo-likelihood down its penalties, and score what each one keeps.

The criteria are those of the variables' regressions on the others, added up. An effect is in the
regression of each of its variables, so it is charged once for each. They are taken at a refit of
the effects that are kept: at the shrunken estimates they would favour small penalties, and so
keep false effects however large the sample.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import comb, log

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...inference.criteria import aic, bic
from ...problems.pseudolikelihood import Candidates
from ...progress import out_of_time, report
from ..control import Control
from .pseudo_lasso import PseudoLasso

_GAMMA = 1.0  # of the extended BIC: each number of effects is then about as likely beforehand
_SCORING_TOL = 1e-6  # of refits and folds; a criterion's error goes as the square
_PATIENCE = 5  # worse models in a row that end a path
_OVERGROWN = 1.5  # times the best model's effects, at which two worse models are enough


@dataclass(frozen=True)
class Step:
    """The solution at one penalty. `is_scored` says whether its refit and folds converged."""

    estimates: dict[int, Floats]
    loglik: float
    n_parameters: int
    criteria: dict[str, float]
    residual: float
    is_scored: bool


class PseudoPath:
    """A lasso with a weight for each candidate, and the held-out counts of any folds."""

    def __init__(
        self, candidates: Candidates, weights: Floats, held: Sequence[Floats], control: Control
    ) -> None:
        self._candidates, self._weights, self._control = candidates, weights, control
        counts = candidates.counts
        # One observation's worth keeps a refit finite on zeros, and a fold that lacks a level.
        ridge = min(1.0, float(counts.mean()))
        self._lasso = PseudoLasso(candidates, counts)
        self._refit = PseudoLasso(candidates, counts, ridge)
        self._folds = [
            (PseudoLasso(candidates, np.maximum(counts - own, 0.0), ridge), own) for own in held
        ]
        self._lasso.solve(np.where(weights > 0, np.inf, 0.0), control.tol, control.max_iter)
        ratios = self._lasso.score_lengths[weights > 0] / weights[weights > 0]
        self.largest = max(float(ratios.max()), control.tol * float(counts.sum()))

    def follow(self, grid: Floats, stop_by: str | None) -> list[Step]:
        """Return the steps, until time runs out or the criterion `stop_by` is past its minimum."""
        steps: list[Step] = []
        best, worse, mains = 0, 0, len(self._candidates.axes)
        for i, step in enumerate(self._steps(grid)):
            steps.append(step)
            kept = len(step.estimates) - mains
            report(lambda: f"penalty {i + 1} of {len(grid)}: {kept:,} interactions are not zero")
            if out_of_time():
                break
            if stop_by is None or not i:
                continue
            if step.criteria[stop_by] < steps[best].criteria[stop_by]:
                best, worse = i, 0
            elif step.estimates.keys() != steps[i - 1].estimates.keys():
                worse += 1
            is_overgrown = kept > _OVERGROWN * (len(steps[best].estimates) - mains) + 50
            if worse >= (2 if is_overgrown else _PATIENCE):
                break
        return steps

    def _steps(self, grid: Floats) -> Iterator[Step]:
        lasso, candidates, max_iter = self._lasso, self._candidates, self._control.max_iter
        loose, last = max(self._control.tol, _SCORING_TOL), None
        for penalty in grid:
            residual = lasso.solve(penalty * self._weights, self._control.tol, max_iter)
            if (kept := sorted(lasso.estimates)) != last:
                last, refitted = kept, self._refit.refit(np.array(kept), loose, max_iter)
            criteria, left = self._criteria(kept), [refitted]
            if self._folds:
                nu = penalty * (1 - 1 / len(self._folds)) * self._weights
                left += [fold.solve(nu, loose, max_iter) for fold, _ in self._folds]
                criteria["cv"] = -2 * sum(fold.loglik_of(own) for fold, own in self._folds)
            size, is_scored = int(candidates.sizes[kept].sum()), all(x <= loose for x in left)
            yield Step(lasso.estimates, lasso.loglik, size, criteria, residual, is_scored)

    def _criteria(self, kept: list[int]) -> dict[str, float]:
        candidates, misfit = self._candidates, -2 * self._refit.loglik
        orders, others = candidates.orders[kept], len(candidates.axes) - 1
        charged = int(orders @ candidates.sizes[kept])
        schwarz = bic(misfit, charged, float(candidates.counts.sum()))
        search = sum(k * log(comb(others, k - 1)) for k in orders.tolist())
        return {"aic": aic(misfit, charged), "bic": schwarz, "ebic": schwarz + 2 * _GAMMA * search}
