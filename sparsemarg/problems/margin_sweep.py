"""The strata of a regression whose responses have many cells, solved margin by margin.

This is the work of the kernel `strata.sweep`, with a `TriangularLink` in place of its dense one.
"""

import numpy as np

from sparsemarg_kernels import strata as kernels
from sparsemarg_kernels.jit import Floats, Ints

from ..memory import require
from .triangular import Jacobian, TriangularLink

_BATCH = 1 << 21  # numbers held at once
_MOST_STEPS = 60
_VANISHED = 40.0  # fall in the logarithm of the least cell, which shows that no table exists


class MarginSweep:
    """Tables, scores and information for `batch` strata at a time, which run along the rows."""

    def __init__(self, link: TriangularLink, terms: Ints) -> None:
        self._link = link
        self._free, column = np.unique(terms[:, 0], return_inverse=True)
        self._terms = np.column_stack([column, terms[:, 1]])
        held = link.numbers_held + (link.n_lumps + 2 * link.size) * len(self._free)
        require(32 * held, "The derivatives of one stratum", "zero some effects, or use gee")
        self.batch = max(_BATCH // held, 1)

    def invert(self, eta: Floats, start: Floats, tol: float) -> tuple[Floats, "Solved | None"]:
        """Return `theta` with these `eta`, NaN where none is found; and its derivative, if all are.

        With `tol` zero, the accuracy follows the distance from `start`.
        """
        theta, floor, close = start.T.copy(), start.min(axis=1) - _VANISHED, tol
        for _ in range(_MOST_STEPS):
            jacobian = Jacobian(self._link, theta)
            gamma = eta.T - jacobian.eta
            residuals = np.abs(gamma).max(axis=0)
            residual = float(residuals.max(initial=0.0, where=np.isfinite(residuals)))
            close = close or min(max(residual * residual, 1e-11), 0.02)
            step = jacobian.solve(gamma[..., None])[..., 0]
            is_negligible = np.maximum(theta, theta + step) < kernels.NEGLIGIBLE
            sizes = (np.abs(step) * np.where(is_negligible, 0.2, 1.0)).max(axis=0)
            before = theta
            theta = theta + step * (kernels.LONGEST / np.maximum(sizes, kernels.LONGEST))
            is_lost = ~(theta.min(axis=0) > floor)
            theta[:, is_lost] = np.nan
            is_solved = (residuals <= close) & (sizes <= 1e-2 + 10 * close)
            if (is_lost | (is_solved & ((sizes <= 10 * close) | (residuals < 1e-12)))).all():
                break
        theta[:, ~is_solved] = np.nan
        solved = None if np.isnan(theta).any() else Solved(jacobian, theta - before, residual)
        return theta.T, solved

    def inverses(self, solved: "Solved", of_lumps: list[Floats] | None = None) -> Floats:
        """Return the columns of `R` for the free parameters: cells by strata by parameters."""
        change = np.zeros((*solved.step.shape, len(self._free)))
        change[self._free, :, np.arange(len(self._free))] = 1.0
        return solved.jacobian.solve(change, of_lumps)

    def add_up(
        self,
        solved: "Solved",
        Z: Floats,
        counts: Floats,
        theta: Floats,
        extra: float,
        work: int,
        out: Floats,
    ) -> None:
        """Add the strata's log-likelihood, score and information to `out`, as the kernel does."""
        totals, size, z = counts.sum(axis=1), len(self._terms), np.ascontiguousarray(Z.T)
        y = counts.T + extra * totals / counts.shape[1]
        m = solved.jacobian.p * totals * (1 + extra)
        of_lumps: list[Floats] | None = [] if work == kernels.OBSERVED else None
        R = self.inverses(solved, of_lumps)
        out[kernels.LOGLIK] += np.einsum("ks,sk", y, theta)
        out[kernels.RESIDUAL] = max(out[kernels.RESIDUAL], solved.residual**2)
        score, expected, observed = np.split(out[kernels.HEAD :], [size, size + size * size])
        residuals = y - m * (1 + solved.step)
        j, c = self._terms.T
        score += (z @ (residuals.T[:, None] @ R.swapaxes(0, 1))[:, 0])[c, j]

        def add(W: Floats, lower: Floats) -> None:
            by_stratum = np.ascontiguousarray(W.transpose(1, 2, 0))
            kernels.add_information(by_stratum, self._terms, z, len(Z), lower)

        add(_outer(R, m), expected)
        if of_lumps is not None:
            # The appendix of Evans and Forcina: `R'diag(y) R`, less a term for each lump.
            kappa, seen = solved.jacobian.multipliers(residuals), y.any(axis=1)
            add(_outer(R[seen], y[seen]) - sum(map(_outer, of_lumps, kappa)), observed)


class Solved:
    """The Jacobian at Newton's last iterate, the `step` from it, and the `residual` before that."""

    def __init__(self, jacobian: Jacobian, step: Floats, residual: float) -> None:
        self.jacobian, self.step, self.residual = jacobian, step, residual


def _outer(rows: Floats, weights: Floats) -> Floats:
    """Return `rows' diag(weights) rows` for each stratum, which is the second axis of both."""
    return (rows * weights[..., None]).transpose(1, 2, 0) @ rows.swapaxes(0, 1)
