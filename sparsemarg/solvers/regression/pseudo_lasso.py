"""The group lasso on a pseudo-likelihood, by a proximal Newton method on a working set of effects.

It maximises `pseudo-loglik - sum(nu ||beta||) - ridge ||beta||^2 / 2`, which is concave. Only the
effects that are not zero, or are close to leaving zero, have parameters. The optimality conditions
are checked on every candidate.
"""

import numpy as np

from sparsemarg_kernels import proximal
from sparsemarg_kernels.jit import Floats, Ints

from ...problems.pseudolikelihood import Candidates, PseudoLikelihood
from ...progress import out_of_time
from ..steps import backtrack, halvings
from .groups import Groups

_NEAR = 0.95  # of its penalty: a score at which an effect joins the set, to save a second round
_ENTERING = 200  # effects that may join the set at once; or as many as it has
_STALE = 0.25  # a fall in the residual by less than this factor calls for a new information
_FORCING = 0.003  # of the residual: how well the quadratic model is maximised
_ROUNDING = 1e-12  # of the objective
_INNER = 2000  # steps on the quadratic model
_INNER_WORK = 2 * 10**9  # products in those steps, so that a time limit is soon seen


class PseudoLasso:
    """The estimate for some counts, from which each solve starts.

    Attributes:
        estimates: The parameters of the effects that are not zero, by number.
        loglik: The log pseudo-likelihood there.
    """

    loglik: float

    def __init__(self, candidates: Candidates, counts: Floats, ridge: float = 0.0) -> None:
        self._candidates, self._counts, self._ridge = candidates, counts, ridge
        self._total, self.estimates = float(counts.sum()), dict[int, Floats]()
        for v, C in enumerate(candidates.contrasts):
            logs = np.log(np.bincount(candidates.codes[v], candidates.counts))
            basis = C - C.mean(axis=1, keepdims=True)
            self.estimates[v] = basis @ logs / (basis**2).sum(axis=1)
        self.score_lengths = np.zeros(len(candidates.sizes))

    def solve(self, nu: Floats, tol: float, max_iter: int) -> float:
        """Solve for a penalty on each candidate, and return the residual per observation.

        An infinite `nu` holds an effect at zero.
        """
        chosen = nu == 0
        chosen[list(self.estimates)] = True
        while True:
            near = np.flatnonzero(~chosen & (self.score_lengths > _NEAR * nu))
            near = near[np.argsort(nu[near] / self.score_lengths[near], kind="stable")]
            chosen[near[: max(_ENTERING, np.count_nonzero(chosen))]] = True
            effects = np.flatnonzero(chosen)
            objective = PseudoLikelihood(self._candidates, effects)
            residual = self._iterate(objective, effects, nu[effects], tol, max_iter)
            self.score_lengths = self._candidates.score_lengths(objective.residuals(self._counts))
            outside = float((self.score_lengths - nu)[~chosen].max(initial=0.0)) / self._total
            if outside <= tol or not residual <= tol or out_of_time():
                return max(residual, outside)

    def refit(self, effects: Ints, tol: float, max_iter: int) -> float:
        """Fit just these effects, with no penalty but the ridge, and return the residual."""
        objective = PseudoLikelihood(self._candidates, effects)
        return self._iterate(objective, effects, np.zeros(len(effects)), tol, max_iter)

    def loglik_of(self, counts: Floats) -> float:
        """Return the log pseudo-likelihood of other counts of the same cells."""
        effects = np.array(sorted(self.estimates))
        objective = PseudoLikelihood(self._candidates, effects)
        return objective.evaluate(self._gathered(effects), counts)[0]

    def _gathered(self, effects: Ints) -> Floats:
        sizes = zip(effects.tolist(), self._candidates.sizes[effects])
        return np.concatenate([self.estimates.get(e, np.zeros(size)) for e, size in sizes])

    def _iterate(
        self, objective: PseudoLikelihood, effects: Ints, nu: Floats, tol: float, max_iter: int
    ) -> float:
        groups, beta, ridge = Groups(objective.ends), self._gathered(effects), self._ridge

        def at(x: Floats) -> tuple[float, float, Floats]:
            loglik, score = objective.evaluate(x, self._counts)
            return loglik - nu @ groups.lengths(x) - ridge * x @ x / 2, loglik, score - ridge * x

        (value, self.loglik, score), before = at(beta), 0.0
        for left in range(max_iter, -1, -1):
            residual = groups.residual(score, beta, nu) / self._total
            if not residual > tol or not left or out_of_time():
                break
            if residual > _STALE * before:
                blocks, diagonal = objective.information(self._counts)
                diagonal = np.maximum(diagonal + ridge, _ROUNDING * self._total)
            H, before = (blocks, objective.places, objective.cuts, ridge, diagonal), residual
            enough = max(_FORCING * residual, 0.1 * tol) * self._total / np.sqrt(groups.sizes.max())
            steps = min(_INNER, 20 + _INNER_WORK // len(blocks))
            goal = proximal.maximise(*H, score, beta, groups.ends, nu, enough, steps)

            def attempt(length: float) -> tuple[tuple[Floats, tuple[float, float, Floats]], bool]:
                found = at(trial := goal if length == 1 else beta + length * (goal - beta))
                return (trial, found), found[0] >= value - _ROUNDING * abs(value)

            length, point, accepted = backtrack(attempt, halvings(1.0))
            if not accepted:
                at(beta)  # restores the objective's probabilities
                break
            (beta, (value, self.loglik, score)), before = point, before * (length == 1)
        parts = zip(effects.tolist(), np.split(beta, groups.ends[1:-1]))
        self.estimates = {e: x for e, x in parts if x.any() or self._candidates.orders[e] == 1}
        return residual
