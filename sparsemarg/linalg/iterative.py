"""Symmetric matrices that are known only by their products with vectors."""

from collections.abc import Callable

import numpy as np

from sparsemarg_kernels.jit import Floats

from .cholesky import Breakdown

Times = Callable[[Floats], Floats]


def conjugate_gradients(times: Times, b: Floats) -> Floats | None:
    """Solve a system to a few digits, or return `None` if it shows itself not to be definite."""
    from scipy.sparse.linalg import LinearOperator, cg

    x = cg(LinearOperator((len(b), len(b)), times, dtype=float), b, rtol=1e-3, maxiter=100)[0]
    return x if x @ b > 0 else None


def largest_eigenpair(times: Times, size: int, tol: float) -> tuple[float, Floats]:
    """Return the largest eigenvalue, to the relative error `tol`, and its vector, by Lanczos."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    # The shift keeps the error relative to one where every eigenvalue is next to nothing.
    operator = LinearOperator((size, size), lambda x: times(x) + x, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    try:
        values, vectors = eigsh(operator, 1, which="LA", v0=start, ncv=8, tol=tol / 2, maxiter=200)
    except ArpackError:
        raise Breakdown from None
    return float(values[0] - 1), vectors[:, 0]
