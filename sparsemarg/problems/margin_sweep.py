"""The strata of a regression whose responses have many cells, solved margin by margin.

This is the work of the kernel `strata.sweep`, with a `TriangularLink` in place of its dense one.
"""

from typing import NamedTuple

import numpy as np

from sparsemarg_kernels import strata as kernels
from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..memory import require
from .triangular import Jacobian, TriangularLink

SCORE = 3  # work for which no information is formed; the others are the kernel's

_BATCH = 1 << 20  # numbers held at once
_LOOPED = 100_000  # numbers of one stratum that are worth a call of their own
_MOST_STEPS = 60
_FAR = 1.0  # first step, in the logarithm of some cell, past which the margins are fitted in turn
_ROUNDED = -22.0  # logarithm of a cell too small for that
_LONGEST = 1.5  # change in the logarithm of any cell: even the least counts in a large margin
_STRAYED = 200.0  # length of an uncut step which, if it is growing, shows that no table exists
_VANISHED = 40.0  # fall in the logarithm of the least cell, which shows that no table exists


class Tables(NamedTuple):
    """Tables that Newton's method found, with a column for each stratum."""

    theta: Floats  # NaN where there is none
    jacobian: Jacobian  # before the last `step`
    step: Floats
    residual: float  # before the last `step`
    accuracy: float  # that suits their score

    @property
    def are_solved(self) -> bool:
        return not np.isnan(self.theta).any()


class MarginSweep:
    """Tables, scores and information for a batch of strata at a time."""

    def __init__(self, link: TriangularLink, terms: Ints) -> None:
        self._link = link
        self.free, column = np.unique(terms[:, 0], return_inverse=True)
        self._terms = np.column_stack([column, terms[:, 1]])
        self._held = link.numbers_held + (link.n_lumps + 2 * link.size) * len(self.free)
        require(32 * self._held, "The derivatives of one stratum", "zero some effects, or use gee")

    def batch(self, work: int) -> int:
        """Return the number of strata to take at a time."""
        if work in (kernels.INVERT, SCORE):
            return 8 * _BATCH // (self._link.numbers_iterating + 8 * self._link.n_lumps) + 1
        return _BATCH // self._held + 1

    def invert(self, eta: Floats, start: Floats, work: int, tol: float) -> Tables:
        """Find the tables with the rows of `eta`, from the log probabilities in those of `start`.

        With `tol` zero, the accuracy follows the distance from `start`.
        """
        theta, floor, close, first = start.T.copy(), start.min(axis=1) - _VANISHED, tol, None
        iterates = work in (kernels.INVERT, SCORE) and len(start) > 1
        sizes = np.full(len(start), np.inf)
        may_restart = self._link.is_log_linear
        for _ in range(_MOST_STEPS):
            jacobian = Jacobian(self._link, theta, iterates)
            gamma = eta.T - jacobian.eta
            residuals = np.abs(gamma).max(axis=0)
            residual = float(residuals.max(initial=0.0, where=np.isfinite(residuals)))
            close, first = close or min(max(residual * residual, 1e-11), 0.02), first or residual
            accuracy = min(0.03 * max(residual, 1e-12 / (residual + 1e-300)), 1e-2)
            step = jacobian.solve(gamma[..., None], accuracy)[..., 0]
            sizes, before = np.abs(step).max(axis=0), sizes
            if may_restart and (is_far := (sizes > _FAR) & (theta.min(axis=0) > _ROUNDED)).any():
                near = self._link.nearer(eta.T[:, is_far], theta[:, is_far], iterates)
                is_far[is_far] = is_found = np.isfinite(near).all(axis=0)
                step[:, is_far] = near[:, is_found] - theta[:, is_far]
                sizes[is_far], residuals[is_far] = _LONGEST, np.inf  # so the step is taken whole
            may_restart = False
            step *= _LONGEST / np.maximum(sizes, _LONGEST)
            theta = theta + step
            is_lost = ~(theta.min(axis=0) > floor) | (sizes > np.maximum(2 * before, _STRAYED))
            theta[:, is_lost] = np.nan
            is_solved = (residuals <= close) & (sizes <= 1e-2 + 10 * close)
            if is_lost.any() and work != kernels.INVERT:
                break
            if (is_lost | (is_solved & ((sizes <= 10 * close) | (residuals < 1e-12)))).all():
                break
        theta[:, ~is_solved] = np.nan
        return Tables(theta, jacobian, step, residual, min(max(1e-3 * (first or 0), 1e-12), 1e-4))

    def inverses(self, tables: Tables, of_lumps: list[Floats] | None = None) -> Floats:
        """Return the columns of `R` for the `free` parameters: cells by strata by parameters."""
        change = np.zeros((*tables.theta.shape, len(self.free)))
        change[self.free, :, np.arange(len(self.free))] = 1.0
        return tables.jacobian.solve(change, 0.0, of_lumps)

    def add_up(
        self, tables: Tables, Z: Floats, counts: Floats, extra: float, work: int, out: Floats
    ) -> None:
        """Add the strata's log-likelihood, score and information to `out`, as the kernel does."""
        size, z, (j, c) = len(self._terms), np.ascontiguousarray(Z.T), self._terms.T
        y = counts.T + extra * counts.mean(axis=1)
        out[kernels.LOGLIK] += np.einsum("ks,ks", y, tables.theta)
        out[kernels.RESIDUAL] = max(out[kernels.RESIDUAL], tables.residual**2)
        score, *lowers = np.split(out[kernels.HEAD :], [size, size + size * size])
        gradient, informations = self.derivatives(tables, y, work)
        score += (gradient @ Z)[j, c]
        for W, lower in zip(informations, lowers):
            by_stratum = np.ascontiguousarray(W.transpose(1, 2, 0))
            kernels.add_information(by_stratum, self._terms, z, len(Z), lower)

    def derivatives(self, tables: Tables, y: Floats, work: int) -> tuple[Floats, list[Floats]]:
        """Return the scores of the `free` parameters for the counts in the columns of `y`.

        With them come each stratum's expected and observed information, as far as `work` asks.
        """
        m = tables.jacobian.p * y.sum(axis=0)
        gradient = tables.jacobian.gradient(y - m * (1 + tables.step), tables.accuracy)
        if work == SCORE:
            return gradient[self.free], []
        of_lumps: list[Floats] | None = [] if work == kernels.OBSERVED else None
        R = self.inverses(tables, of_lumps)
        informations = [_outer(R, m)]
        if of_lumps is not None:
            # The appendix of Evans and Forcina: `R'diag(y) R`, less a term for each lump.
            kappa = (stage.C.T @ gradient[stage.rows] for stage in self._link.stages)
            seen = y.any(axis=1)
            informations.append(_outer(R[seen], y[seen]) - sum(map(_outer, of_lumps, kappa)))
        return gradient[self.free], informations


def _outer(rows: Floats, weights: Floats) -> Floats:
    """Return `rows' diag(weights) rows` for each stratum, which is the second axis of both."""
    if rows.shape[0] * rows.shape[2] < _LOOPED:
        return (rows * weights[..., None]).transpose(1, 2, 0) @ rows.swapaxes(0, 1)
    out = np.empty((rows.shape[1], rows.shape[2], rows.shape[2]))
    for i, w in enumerate(weights.T):
        # Rows of each sign make a Gram matrix, in half the time of a general product.
        order, n = np.argsort(w < 0, kind="stable"), np.count_nonzero(~(w < 0))
        scaled = rows[order, i]
        scaled *= np.sqrt(np.abs(w[order, None]))
        out[i] = linalg.gram(scaled[:n]) - linalg.gram(scaled[n:])
    return out
