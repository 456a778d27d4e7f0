"""The score and the observed information of a network, by Louis's formula.

The coordinates change each row of probabilities by relative amounts that keep its total, and are
orthonormal in the information that complete data would give. The observed information is then the
identity, less the share that is missing.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..factors.evidence import Evidence
from ..linalg import Sparse
from ..memory import require
from .network import Network

_HELD = 4_000_000  # numbers in a block of directions


class NetworkExpansion:
    """A quadratic model of the log-likelihood at `point`, where the E step gives `counts`.

    A probability whose expected count is below `least` is held where it is.

    Attributes:
        basis: For each coordinate, a column of changes in the logarithms of the probabilities.
        to_coefficients: From the last coordinates to changes in the point's coefficients.
    """

    def __init__(
        self, network: Network, evidence: Evidence, point: Floats, counts: Floats, least: float
    ) -> None:
        self._evidence, self._values = evidence, network.values(point)
        m = self._values * network.totals(counts)
        self.basis, self.to_coefficients = _within_rows(network, m, least), np.empty((0, 0))
        # Where a probability is falling, its own curvature takes it to zero in one step, as in
        # Coleman and Li's affine scaling.
        self._weights = np.where(np.arange(len(m)) < network.n_free, np.maximum(m, counts), m)
        if network.covariates and network.n_coefficients:
            changes = _of_logits(network, self._values)
            information = linalg.product(changes.T * m[network.n_free :], changes)
            self.to_coefficients = linalg.whitener(
                information + np.diag([least] * len(information)), 1e-13
            ).T
            changes = linalg.product(changes, self.to_coefficients)
            self.basis = sparse.block_diag([self.basis, sparse.csr_array(changes)], format="csr")
        self.basis = sparse.csr_array(self.basis)
        self.basis.resize(len(m), self.basis.shape[1])
        self.score: Floats = (counts - m) @ self.basis

    def __len__(self) -> int:
        return len(self.score)

    def times(self, vectors: Floats) -> Floats:
        """Multiply the observed information by a vector, or by each of some columns."""
        changes = self.basis @ vectors.reshape(len(self), -1)
        return self._along(changes).reshape(vectors.shape)

    @cached_property
    def information(self) -> Floats:
        """The observed information, as a matrix."""
        what = f"The information of {len(self):,} parameters"
        require(50 * len(self) ** 2, what, "use fewer classes, items or levels")
        columns, step = self.basis.tocsc(), max(_HELD // len(self._values) // 8, 1) * 8
        found = np.empty((len(self), len(self)))
        for first in range(0, len(self), step):
            found[first : first + step] = self._along(
                columns[:, first : first + step].toarray("C")
            ).T
        return found

    def _along(self, changes: Floats) -> Floats:
        missing = self._evidence.covariance_times(self._values, changes)
        return self.basis.T @ (self._weights[:, None] * changes - missing)


def _within_rows(network: Network, m: Floats, least: float) -> Sparse:
    """Return the free rows' basis, by Householder's reflection about each one's largest cell."""
    live = network.n_fixed + np.flatnonzero(m[network.n_fixed : network.n_free] > least)
    row, n_rows, roots = network.row[live], len(network.starts), np.sqrt(m[live])
    unit = roots / np.sqrt(np.bincount(row, m[live], n_rows))[row]
    order = np.lexsort((-unit, row))
    is_largest = np.zeros(len(live), bool)
    is_largest[order[np.diff(row[order], prepend=-1) > 0]] = True
    require(40 * int((np.bincount(row) ** 2).sum()), "These probabilities", "merge levels")
    lean = unit / (1 + np.bincount(row, unit * is_largest, n_rows)[row])
    mirrors = linalg.selection(row, unit + is_largest, n_rows)
    others = np.flatnonzero(~is_largest)
    reflection = linalg.selection(others, np.ones(len(others)), len(live))
    reflection -= linalg.selection(row[others], lean[others], n_rows) @ mirrors.T
    return (reflection @ linalg.selection(live, 1 / roots, network.n_free)).T.tocsr()


def _of_logits(network: Network, values: Floats) -> Floats:
    """Return the derivatives of the classes' log probabilities by the coefficients."""
    assert network.covariates is not None
    X, prior = network.covariates.standardised, network.table_of(values, network.scopes[0])
    require(40 * prior.size * network.n_coefficients, "These covariates", "round their values")
    centred = np.eye(prior.shape[1])[:, 1:] - prior[:, None, 1:]
    return (X[:, None, :, None] * centred[:, :, None]).reshape(prior.size, -1)
