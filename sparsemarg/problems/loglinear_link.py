"""The link `eta = C log(M pi)` for logits of single levels, with no matrix of cells by cells.

The parameters that the whole table defines are among its log-linear ones, `beta = X^-1 theta`. The
others, with the logarithm of the total, are the *marginal* ones, `K`. They depend on the table only
through its moments `mu = X_K' pi`, since the earlier margins are `A mu`. So the derivative is
inverted by two systems of the size of `K`: `W = d eta_K / d mu`, and `G = X_K' diag(pi) X_K`.
"""

from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels import lookup
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.strided import Strided

from .. import linalg
from ..errors import in_figures
from ..memory import require
from ..models.mll import MLLParameterization
from .kronecker import KroneckerDesign


class LoglinearLink:
    """The link as a function of `theta = log pi`. The logarithm of the total is a last equation.

    Attributes:
        columns: The column of `X` that goes with each equation.
        marginal: The equations in `K`.
        is_linear: Whether the whole table is the only margin, so that the likelihood is concave.
    """

    has_lumps = False

    def __init__(self, mll: MLLParameterization) -> None:
        self.size, earlier = prod(mll.shape), mll.margins[:-1]
        contrasts = [logits.whole.matrix for logits in mll.logits]
        self.X = KroneckerDesign([one.toarray() for one in contrasts])
        cells = np.arange(self.size).reshape(mll.shape)
        places = [
            cells[tuple(slice(None) if a in margin else 0 for a in range(cells.ndim))].ravel()
            for margin in mll.margins
        ]
        own = list(map(mll.own_entries, mll.margins))
        self.columns: Ints = np.concatenate([*(at[i] for at, i in zip(places, own)), [0]])
        self.marginal: Ints = np.append(np.arange(sum(map(len, own[:-1]))), self.size - 1)
        self.is_linear = len(self.marginal) == 1
        require(
            80 * len(self.marginal) ** 2,
            f"The derivatives of {in_figures(len(self.marginal))} parameters in margins",
            "use fewer or smaller margins",
        )
        one = sparse.csr_array(np.ones((1, 1)))
        blocks = [
            reduce(lambda a, b: sparse.kron(a, b, "csr"), (contrasts[a] for a in margin), one)
            for margin in earlier
        ]
        whole = sparse.csr_array(sparse.block_diag([*blocks, one], format="csr"))
        starts = np.cumsum([0, *map(len, places[:-1])])
        self.C = whole[np.concatenate([*(at + i for at, i in zip(starts, own[:-1])), starts[-1:]])]
        number = np.zeros(self.size, np.int64)
        number[self.columns[self.marginal]] = np.arange(len(self.marginal))
        picks = number[np.concatenate([*places[:-1], [0]])]
        self.A = (
            whole.T @ linalg.selection(picks, np.ones(len(picks)), len(self.marginal))
        ).tocsr()
        self._sums = Strided(mll.shape, earlier) if earlier else None

    def margins(self, p: Floats) -> Floats:
        """Return the cells of the earlier margins, and then the total."""
        return np.append(self._sums.sums(p) if self._sums else [], p.sum())

    def eta(self, theta: Floats) -> Floats:
        eta = self.X.solve(theta)[self.columns]
        eta[self.marginal] = linalg.right_times(self.C, np.log(self.margins(np.exp(theta))))
        return eta

    def derivative(self, theta: Floats) -> "LoglinearDerivative":
        return LoglinearDerivative(self, theta)

    def table(self, eta: Floats) -> Floats:
        """Return the `theta` of the parameters `eta`, for a link that `is_linear`."""
        beta = np.zeros(self.size)
        beta[self.columns[:-1]] = eta
        theta = self.X.times(beta)
        theta -= theta.max()
        return theta - np.log(np.exp(theta).sum())


class LoglinearDerivative:
    """`d eta / d theta` at one table, factorised. Solving with it multiplies by its inverse `R`."""

    def __init__(self, link: LoglinearLink, theta: Floats) -> None:
        self._link, self._X, self._p = link, link.X, np.exp(theta)
        self._K, self._margins = link.columns[link.marginal], link.margins(self._p)
        self._moments, C = link.X.moments(self._p), link.C
        over = sparse.csr_array((C.data / self._margins[C.indices], C.indices, C.indptr), C.shape)
        self._W = linalg.LU((over @ link.A).toarray())
        self._G = linalg.LU(link.X.gram(self._moments, self._K, self._K))

    def solve(self, b: Floats, transposed: bool = False) -> Floats:
        link, X, K = self._link, self._X, self._K
        if transposed:
            fitted, kappa = self._projection(b)
            x = X.transposed_times(b - fitted)[link.columns]
            x[link.marginal] = self._W.solve(kappa, transposed=True)
            return x
        beta = np.empty(link.size)
        beta[link.columns], beta[K] = b, 0.0
        own = X.times(beta)
        wanted = self._W.solve(b[link.marginal])
        return own + self._spread(self._G.solve(wanted - self._moments_of(self._p * own)))

    def observed_information(
        self, counts: Floats, score: Floats, free: Ints, gamma: Floats
    ) -> tuple[Floats, Floats]:
        """Return the observed information for the parameters `free`, given `score = R'y`.

        Also return its rows times `gamma`, a change in `eta` of which only `K`'s part is read.
        """
        link = self._link
        if link.is_linear:
            return self.expected_information(counts.sum(), free), np.zeros(len(free))
        weights = -linalg.left_times(score[link.marginal], link.C) / self._margins**2
        moments = self._X.moments(self._projection(counts)[0])
        H = self._information(moments, free, gamma[link.marginal], weights)
        return H[:-1, :-1], H[:-1, -1]

    def expected_information(self, total: float, free: Ints) -> Floats:
        if self._link.is_linear:
            own = self._link.columns[free]
            H, mu = (self._X.gram(self._moments, rows, own) for rows in (own, self._K))
            lookup.centre(H, mu[0], total)
            return H
        return self._information(total * self._moments, free, np.zeros(len(self._K)))[:-1, :-1]

    def _information(
        self, moments: Floats, free: Ints, last: Floats, weights: Floats | None = None
    ) -> Floats:
        """Return `B' diag(u) B`, for `B` the columns `free` of `R` and then `R last`.

        `u` has these `moments`. The earlier margins' cells add to it under `weights`.
        """
        link, X, K = self._link, self._X, self._K
        n_marginal = int(np.searchsorted(free, len(K) - 1))
        own, inner = link.columns[free[n_marginal:]], slice(n_marginal, len(free))
        outer = np.append(np.arange(n_marginal), len(free))
        unit = np.zeros((len(K), len(outer)))
        unit[free[:n_marginal], outer[:-1]], unit[:, -1] = 1.0, last
        mu, beta = self._W.solve(unit), np.empty((len(K), len(free) + 1))
        beta[:, outer], beta[:, inner] = mu, -X.gram(self._moments, K, own)
        beta = self._G.solve(beta)
        half = linalg.product(X.gram(moments, K, K), beta) / 2
        half[:, inner] += X.gram(moments, K, own)
        H = linalg.transposed_product(np.vstack([half, beta]), np.vstack([beta, half]))
        H[inner, inner] += X.gram(moments, own, own)
        if weights is not None:
            curvature = link.A.T @ (weights[:, None] * (link.A @ mu))
            H[np.ix_(outer, outer)] += linalg.transposed_product(mu, curvature)
        return H

    def _projection(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return `pi X_K kappa` that has the earlier margins of `counts`, and `kappa`."""
        kappa = self._G.solve(self._moments_of(counts))
        return self._p * self._spread(kappa), kappa

    def _moments_of(self, x: Floats) -> Floats:
        """Return `X_K' x`."""
        return x.sum()[None] if self._link.is_linear else self._X.transposed_times(x)[self._K]

    def _spread(self, kappa: Floats) -> Floats:
        """Return `X_K kappa`, or something that broadcasts to it."""
        if self._link.is_linear:
            return kappa
        beta = np.zeros(self._link.size)
        beta[self._K] = kappa
        return self._X.times(beta)
