"""Section 5 of Evans and Forcina as it is printed, in plain NumPy, for binary variables."""

from functools import reduce
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag


def matrices(variables, margins):
    """C and M, for logits with the other variables of a margin at their first level."""
    contrasts, sums, seen = [], [], set()
    for margin in margins:
        own = [e for k in range(len(margin)) for e in combinations(margin, k + 1) if e not in seen]
        seen.update(own)
        factors = [[[-1, 1] if axis in e else [1, 0] for axis in margin] for e in own]
        contrasts.append([reduce(np.kron, row, [1.0]) for row in factors])
        keeps = [np.eye(2) if axis in margin else np.ones((1, 2)) for axis in range(variables)]
        sums.append(reduce(np.kron, keeps))
    return block_diag(*contrasts), np.vstack(sums)


def path(y, C, M, weights, penalties, tol=1e-6):
    """The estimates at each penalty, from those at the last, until none moves by `tol`."""
    n, theta, found = y.sum(), np.zeros(len(y) - 1), []
    for penalty in penalties:
        nu, moved = penalty * weights, np.inf
        while moved > tol:
            pi = np.exp(np.append(0.0, theta))
            pi /= pi.sum()
            start = C @ np.log(M @ pi)
            R = np.linalg.inv(((C / (M @ pi)) @ M * pi)[:, 1:])
            F = n * R.T @ (np.diag(pi) - np.outer(pi, pi))[1:, 1:] @ R
            eta, gradient, worst = start.copy(), R.T @ (y - n * pi)[1:], np.inf
            while worst > max(tol, 1e-2 * np.abs(eta - start).max()):
                worst = 0.0
                for j in range(len(eta)):
                    free = eta[j] + gradient[j] / F[j, j]
                    change = np.sign(free) * max(abs(free) - nu[j] / F[j, j], 0.0) - eta[j]
                    if change:
                        eta[j] += change
                        gradient -= change * F[j]
                        worst = max(worst, abs(change))
            theta += R @ (eta - start)
            moved = np.abs(eta - start).max()
        found.append(eta)
    return np.array(found)
