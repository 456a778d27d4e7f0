"""The plain update of Evans and Forcina's equation (2), with no curvature and no safeguards.

It needs every cell to be positive, and may cycle, so the package does not use it. It is
the step that their Proposition 1 is about.
"""

import numpy as np

from sparsemarg import linalg
from sparsemarg.margins.operators import Operator, gram_is_dense
from sparsemarg.models.constraints import Constraints
from sparsemarg_kernels.jit import Floats


def plain_step(M: Operator, constraints: Constraints, n: Floats, m: Floats) -> Floats:
    """The fitted counts after one update of `theta`, from `m` with the total of `n`.

    The constraints must be independent, and hold the total among them. That row supplies the
    rank-one term in the closed form of `F^-1`, so that `H'F^-1 H` is a Schur complement of `J V J'`
    and `F^-1 (s + H lam)` is `n/m - 1 - M'J'lam`, up to a constant.
    """
    mu = M.margins(m)
    J = constraints.jacobian(mu)
    V = M.gram(m, gram_is_dense(M.stack, len(m)))
    solve = linalg.Factoriser().factorise(linalg.congruence(J, V)).solve
    lam = solve(constraints.value(mu) + J @ M.margins(n - m))
    pull = np.empty(len(m))
    M.broadcast(J.T @ lam, pull)
    updated = m * np.exp(n / m - 1 - pull)
    return updated * (n.sum() / updated.sum())
