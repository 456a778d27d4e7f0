"""The papers' formulas with every matrix written out. Shares no code with the package."""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import linprog, minimize, root


def M(shape, *margins):
    """Cells to stacked margins, each with its axes in the order given."""
    cells = np.indices(shape).reshape(len(shape), -1)
    blocks = []
    for axes in margins:
        sizes = [shape[axis] for axis in axes]
        index = np.ravel_multi_index(cells[list(axes)], sizes) if axes else 0 * cells[0]
        blocks.append(np.eye(int(np.prod(sizes)))[:, index])
    return np.vstack(blocks)


def steps(n):
    return np.diff(np.eye(n), axis=0)


def kron(*matrices):
    return reduce(np.kron, matrices)


@dataclass
class Constraint:
    """`C log(M pi) = value`, or `C M pi = value`."""

    C: np.ndarray
    M: np.ndarray
    log: bool
    value: float = 0.0

    def h(self, pi):
        mu = self.M @ pi
        return self.C @ (np.log(mu) if self.log else mu) - self.value

    def jacobian(self, pi):
        return (self.C / (self.M @ pi) if self.log else self.C) @ self.M


def homogeneity(shape, *margins, given=()):
    size, strata = (int(np.prod([shape[a] for a in axes])) for axes in (margins[0], given))
    C = kron(steps(len(margins)), np.eye(size)[1:], np.eye(strata))
    return Constraint(C, M(shape, *[(*axes, *given) for axes in margins]), log=False)


def independence(shape, a, b, given=()):
    i, j, k = (int(np.prod([shape[axis] for axis in axes])) for axes in (a, b, given))
    return Constraint(kron(steps(i), steps(j), np.eye(k)), M(shape, (*a, *b, *given)), log=True)


def equal_odds(shape, *pairs):
    odds = block_diag(*[kron(steps(shape[a]), steps(shape[b])) for a, b in pairs])
    across = kron(steps(len(pairs)), np.eye(len(odds) // len(pairs)))
    return Constraint(across @ odds, M(shape, *pairs), log=True)


def totals(counts, *axes):
    rows = M(counts.shape, axes)
    return Constraint(np.eye(len(rows)), rows, False, rows @ counts.ravel() / counts.sum())


def deviance(n, m):
    n, m = np.ravel(n), np.ravel(m)
    return 2 * np.sum(n[n > 0] * np.log(n[n > 0] / m[n > 0]))


def optimise(counts, constraints, strata=()):
    """The fitted counts, by a general optimiser with a variable for every cell."""
    n = counts.ravel()
    p = n / n.sum()
    constraints = [totals(counts, *strata), *constraints]
    result = minimize(
        lambda pi: -p @ np.log(pi),
        0.7 * p + 0.3 / len(p),
        jac=lambda pi: -p / pi,
        method="SLSQP",
        bounds=[(1e-12, 1)] * len(p),
        constraints=[{"type": "eq", "fun": c.h, "jac": c.jacobian} for c in constraints],
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    assert max(np.abs(c.h(result.x)).max() for c in constraints) < 1e-7, result.message
    return n.sum() * result.x.reshape(counts.shape)


def equation_2(y, pi, constraint):
    """One update of Evans and Forcina's (2), with H as in their 3.5."""
    G = np.eye(len(pi))[:, 1:]
    omega = np.diag(pi) - np.outer(pi, pi)
    s, F = G.T @ (y - y.sum() * pi), y.sum() * G.T @ omega @ G
    H, h = (constraint.jacobian(pi) @ omega @ G).T, constraint.h(pi)
    Fi = np.linalg.inv(F)
    theta = np.log(pi[1:] / pi[0])
    theta += Fi @ s - Fi @ H @ np.linalg.solve(H.T @ Fi @ H, H.T @ Fi @ s + h)
    return np.exp(G @ theta) / np.exp(G @ theta).sum()


def covariances(m, constraints, strata=None):
    """Of the fitted counts, and of the residuals (Rudas and Bergsma, 8.3). Poisson by default."""
    flat = m.ravel()
    pi, D = flat / flat.sum(), np.diag(flat)
    sampled = D
    if strata is not None:
        S = M(m.shape, strata)
        sampled = D - D @ S.T @ np.linalg.inv(S @ D @ S.T) @ S @ D
    H = np.vstack([c.jacobian(pi) @ (np.eye(len(pi)) - pi[:, None]) for c in constraints]).T
    removed = sampled @ H @ np.linalg.inv(H.T @ sampled @ H) @ H.T @ sampled
    return sampled - removed, removed


def design(shape, *generators):
    """An indicator for each cell of each generator. Its columns are not independent."""
    return M(shape, (), *generators).T


def face(A, n):
    """The cells that some table with the statistics `A'n` makes positive: one program for each."""
    alive = n > 0
    for cell in np.flatnonzero(~alive):
        most = linprog(-np.eye(len(n))[cell], A_eq=A.T, b_eq=A.T @ (n > 0), bounds=(0, 100))
        alive[cell] = -most.fun > 1e-7
    return alive


def poisson(A, n, offset=0.0):
    """The extended MLE by Fisher scoring on the face, and that face."""
    n = np.ravel(n)
    offset = np.broadcast_to(np.ravel(offset), n.shape)
    alive = np.isfinite(offset)
    alive[alive] = face(A[alive], n[alive])
    A, y, offset = A[alive], n[alive], offset[alive]
    eta = np.log(y + 0.5)
    for _ in range(60):
        root, working = np.exp(eta / 2), eta - offset + y / np.exp(eta) - 1
        eta = offset + A @ np.linalg.lstsq(A * root[:, None], working * root, rcond=1e-11)[0]
    m = np.zeros(len(n))
    m[alive] = np.exp(eta)
    return m, alive


def in_design(shape, A):
    """The log-linear model with this design, as constraints."""
    return Constraint(null_space(A.T).T, np.eye(int(np.prod(shape))), log=True)


def logit_sets(kind, c):
    """The levels above and below the line in each logit."""
    return [
        {
            "baseline": ([j + 1], [0]),
            "local": ([j + 1], [j]),
            "global": (range(j + 1, c), range(j + 1)),
            "continuation": (range(j + 1, c), [j]),
            "reverse-continuation": ([j + 1], range(j + 1)),
        }[kind]
        for j in range(c - 1)
    ]


def marginal_parameters(shape, margins, kinds):
    """`eta = C log(M pi)`, with a row of M for every term of every parameter."""
    terms, seen = [], set()
    for margin in margins:
        for effect in (e for k in range(len(margin)) for e in combinations(margin, k + 1)):
            if effect in seen:
                continue
            seen.add(effect)
            for logit in product(*(logit_sets(kinds[a], shape[a]) for a in effect)):
                terms.append([])
                for sides in product((0, 1), repeat=len(effect)):
                    chosen = {a: [0] for a in margin}
                    chosen.update({a: x[side] for a, x, side in zip(effect, logit, sides)})
                    rows = [np.isin(range(c), chosen.get(a, range(c))) for a, c in enumerate(shape)]
                    terms[-1].append(((-1) ** sum(sides), kron(*rows)))
    C = block_diag(*([sign for sign, _ in row] for row in terms))
    return Constraint(C, np.array([cells for row in terms for _, cells in row], float), log=True)


def invert(link, eta, pi):
    """The probabilities with these parameters, by a general root finder from `pi`."""
    found = root(
        lambda x: np.append(link.h(np.exp(x)) - eta, np.exp(x).sum() - 1), np.log(pi), tol=1e-14
    )
    assert np.abs(found.fun).max() < 1e-11
    return np.exp(found.x)


def equations_3_and_4(y, pi, link, X):
    """One update of the regression algorithm, from `beta = 0`."""
    G = np.eye(len(pi))[:, 1:]
    omega = np.diag(pi) - np.outer(pi, pi)
    R = np.linalg.inv(link.jacobian(pi) @ omega @ G)
    s, F = R.T @ G.T @ (y - y.sum() * pi), y.sum() * R.T @ G.T @ omega @ G @ R
    beta = np.linalg.solve(X.T @ F @ X, X.T @ (F @ link.h(pi) + s))
    updated = pi * np.exp(G @ R @ (X @ beta - link.h(pi)))
    return updated / updated.sum()


def gradient(f, x, h=1e-5):
    return np.array([(f(x + d) - f(x - d)) / (2 * h) for d in h * np.eye(len(x))]).T


def hessian(f, x, h=1e-3):
    return gradient(lambda u: gradient(f, u, h), x, h)
