"""Covariances from the observed information (the appendix of Evans and Forcina).

At a maximum it is the Hessian of the Lagrangian along the model, whatever the parameters are. That
is worked out over the cells with mass, in units of their standard deviations.
"""

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..linalg import Sparse
from ..memory import require
from ..models.problem import Problem
from ..solvers.projection import NEXT_TO_NOTHING, binding
from ..tables.cells import SparseCells
from ..tables.stack import Stack, incidence
from .delta import Covariance


def observed_covariance(problem: Problem, fitted: SparseCells, rows: "np.ndarray") -> Covariance:
    """`fitted` is over all the table's axes. `rows` are the constraints that hold as equalities."""
    m, root = fitted.counts, np.sqrt(fitted.counts)
    require(60 * len(m) ** 2, f"The observed information of {len(m):,} cells", "use the expected")
    n = problem.table._cells.listed().at(fitted.codes)
    codes = np.ascontiguousarray(fitted.codes[:, problem.axes])
    M = incidence(problem.stack.locate(codes), problem.stack.size).T
    zero = (mu := M @ m) == 0
    constraints = binding(problem.constraints.take(rows).as_equalities(), mu, zero)
    mu[zero], M = NEXT_TO_NOTHING, M.multiply(root).tocsr()

    tangent = linalg.Tangent((constraints.jacobian(mu) @ M).toarray(), 1e-8)
    lam, N = tangent.multipliers((n - m) / root), tangent.null
    H = linalg.product(N.T * (n / m), N) + constraints.curvature(mu, lam).between(M @ N)
    values, vectors = linalg.spectrum(H)
    half = root[:, None] * linalg.product(N, vectors) / np.sqrt(np.maximum(values, 1e-14))
    if problem.sampling.scheme == "poisson":
        half = np.column_stack([half, m / np.sqrt(m.sum())])

    def covariance(stack: Stack, J: Sparse) -> Floats:
        along = J @ (incidence(stack.locate(fitted.codes), stack.size).T @ half)
        return linalg.product(along, along.T)

    return covariance
