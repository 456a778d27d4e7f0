"""`eta = C log(M pi)` as a function of `theta = log pi`, with the inverse `R` of its derivative."""

import numpy as np
from scipy import sparse

from sparsemarg_kernels import products
from sparsemarg_kernels.jit import Floats

from ... import linalg
from ...memory import in_figures, require
from ...models.scheme import Scheme


class Link:
    """The logarithm of the total is a last equation, which makes the derivative square."""

    def __init__(self, scheme: Scheme, bytes_each: int = 60) -> None:
        self.size = int(np.prod(scheme.shape, dtype=object))
        require(
            bytes_each * self.size**2,
            f"The derivatives of {in_figures(self.size)} cells by as many parameters",
            "leave some variables out, or merge levels",
        )
        C, M = scheme.link()
        self.has_lumps = not all(logits.whole.are_levels for logits in scheme.logits)
        self.C = sparse.csr_array(sparse.block_diag([C, [[1.0]]], format="csr"))
        self.M = linalg.stack_rows([M, sparse.csr_array(np.ones((1, self.size)))], self.size)

    def eta(self, theta: Floats) -> Floats:
        return self.C @ np.log(self.M @ np.exp(theta))

    def derivative(self, theta: Floats) -> linalg.Square:
        """Solving with it multiplies by `R`."""
        p, C = np.exp(theta), self.C
        weights = C.data / (self.M @ p)[C.indices]
        over = sparse.csr_array((weights, C.indices, C.indptr), shape=C.shape)
        return linalg.Square((over @ self.M).toarray() * p)

    def observed_information(self, theta: Floats, counts: Floats, score: Floats) -> Floats:
        """`Q`, such that `R'Q R` is the observed information for `eta`, whose `score` is `R'y`."""
        p, M = np.exp(theta), self.M
        Q = np.zeros((self.size, self.size))
        products.add_gram(M.indptr, M.indices, M.data, -(score @ self.C) / (M @ p) ** 2, Q)
        Q *= p
        Q *= p[:, None]
        Q.flat[:: self.size + 1] += counts
        return Q
