"""The procedure that Forcina (3.2) compares with: IPF inside, and bisection on gamma outside."""

import numpy as np


def bisection(t, tol=1e-9):
    """Aitchison-Silvey independence, from the share of baskets that hold each item.

    The table is an array with an axis for each item, so that a subset is a slice of it, and each
    fit starts from the last. Returns gamma and the probabilities.
    """
    p = np.ones((2,) * len(t))
    p.flat[0] = 0.0
    subsets = [p.reshape(2**item, 2, -1)[:, 1] for item in range(len(t))]

    def total(gamma):
        worst = np.inf
        while worst > tol:
            worst = 0.0
            for subset, wanted in zip(subsets, gamma * t):
                subset *= (factor := wanted / subset.sum())
                worst = max(worst, abs(factor - 1))
        return p.sum()

    low, high = 1 / t.sum(), 1 / t.max()
    while abs(off := total(gamma := (low + high) / 2) - 1) > tol and high - low > tol:
        low, high = (gamma, high) if off < 0 else (low, gamma)
    return gamma, p
