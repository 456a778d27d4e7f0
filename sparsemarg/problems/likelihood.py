"""The likelihood of a log-linear design under marginal constraints, and its derivatives.

With `theta = Z beta`, multipliers `lam`, `w = J'lam` and `z = 1 + M'w`, the maximum has
`A'(n - m z) = 0` and `h(M m) = 0`. The Hessian of the Lagrangian is `A' diag(m z) A` plus the
curvature of the constraints. With incomplete data, `n` is what the E step expects, and the missing
information comes off the Hessian (Louis's formula).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..factors.circuit import Scope
from ..factors.evidence import Evidence
from ..factors.representations import ProductRepresentation, TreeRepresentation, representation_for
from ..margins.operators import operator
from ..margins.stack import Stack
from ..memory import require
from .loglinear import JointProblem
from .rank import Rank
from .records import Records

_RIDGE = 1e-13
_MOST_WORK = 10**9  # clique cells times margin cells, for moments by the E step's kernel

REDUNDANT = 1e-6  # share of a constraint's standard deviation that is left within the model


class SufficientStatistics(Protocol):
    @property
    def is_complete(self) -> bool: ...

    def expected(self, theta: Floats) -> tuple[Floats, float]:
        """Return the stacked margins of the data, expected if incomplete, and `sum(n log m)`."""

    def missing(self, theta: Floats, directions: Floats) -> Floats:
        """Return the missing information between some `directions` of `theta`, in columns."""


@dataclass(frozen=True)
class Complete:
    margins: Floats
    is_complete = True

    def expected(self, theta: Floats) -> tuple[Floats, float]:
        return self.margins, float((self.margins * theta).sum())

    def missing(self, theta: Floats, directions: Floats) -> Floats:
        return np.zeros((directions.shape[1],) * 2)


class EStep:
    """The E step: the evidence that incomplete records give, at `theta` over `stack`."""

    is_complete = False

    def __init__(self, joint: JointProblem, records: Records, stack: Stack) -> None:
        offsets, self._size = joint.family.offsets, stack.size
        sizes = [*stack.sizes, *(logs.size for _, logs in offsets)]
        self._starts, self._sizes = np.cumsum(sizes) - sizes, sizes
        margins = [*stack.margins, *(axes for axes, _ in offsets)]
        scopes = list(map(Scope, margins, self._starts.tolist()))
        self.evidence = Evidence(records.shape, scopes, records.codes, records.counts)
        self._offsets, self._total = [logs.ravel() for _, logs in offsets], records.counts.sum()

    def scaled(self, theta: Floats) -> tuple[Floats, float]:
        """Return the factors, each over its largest entry, and the logarithm of what that took."""
        logs = np.concatenate([theta, *self._offsets])
        tops = np.maximum.reduceat(logs, self._starts)
        return np.exp(logs - np.repeat(tops, self._sizes)), float(tops.sum())

    def expected(self, theta: Floats) -> tuple[Floats, float]:
        values, scale = self.scaled(theta)
        counts, logs = self.evidence.expected(values)
        return counts[: self._size], float(logs + self._total * scale)

    def missing(self, theta: Floats, directions: Floats) -> Floats:
        return linalg.product(directions.T, self.covariance(theta, directions))

    def covariance(self, theta: Floats, directions: Floats | None = None) -> Floats:
        """Return the covariance of the stacked margins given the records, times any columns."""
        padded = np.eye(
            self.evidence.size, self._size if directions is None else directions.shape[1]
        )
        if directions is not None:
            padded[: self._size] = directions
        return self.evidence.covariance_times(self.scaled(theta)[0], padded)[: self._size]


@dataclass(frozen=True)
class Expansion:
    """A quadratic model of the problem, in coordinates where the information is the identity."""

    T: Floats  # from these coordinates to `beta`
    V: Floats
    score: Floats
    H: Floats  # minus the Hessian of the Lagrangian
    rows: Floats  # the Jacobian of the constraints
    deviations: Floats  # their standard deviations, were there no design

    def tangent(self) -> linalg.Tangent:
        """Return the constraints that are independent within the design, and their null space."""
        return linalg.Tangent(self.rows, REDUNDANT, self.deviations)

    def newton_step(self, null: Floats, gradient: Floats, floor: float) -> Floats | None:
        """Return Newton's step along the columns of `null`, if the curvature is above `floor`."""
        reduced, right = linalg.product(null.T, linalg.product(self.H, null)), gradient @ null
        if not len(right) or not np.isfinite(reduced).all():
            return None
        is_curved = linalg.definite_solve(reduced - floor * np.eye(len(right)), right) is not None
        return linalg.definite_solve(reduced, right) if is_curved else None

    def spectrum(self, null: Floats) -> tuple[Floats, Floats]:
        """Return the eigenvalues of `H` within the columns of `null`, and its eigenvectors."""
        values, vectors = linalg.spectrum(linalg.product(null.T, linalg.product(self.H, null)))
        return values, linalg.product(null, vectors)


class JointLikelihood:
    """The likelihood of `joint`, from its own counts or else from incomplete `records`."""

    def __init__(self, joint: JointProblem, records: Records | None = None) -> None:
        self.joint, self.stack, self.total = joint, joint.stack, joint.table.total
        self.rank = Rank(joint.marginal)
        self.constraints = joint.marginal.constraints.take(self.rank.kept)
        self.representation = representation_for(self.stack, joint.family.base)
        # Under a record that is all blanks, the E step gives the moments of the model itself.
        blank = Records(self.stack.shape, np.array([self.stack.shape], np.uint32), np.ones(1))
        is_tree = isinstance(self.representation, TreeRepresentation)
        is_quick = is_tree and self.representation.tree.stack.size * self.stack.size <= _MOST_WORK
        self._prior = EStep(joint, blank, self.stack) if is_quick and records else None
        self.evidence: SufficientStatistics
        if records is None:
            self.evidence = Complete(operator(joint.cells, self.stack).margins(joint.cells.counts))
        else:
            self.evidence = EStep(joint, records, self.stack)
        columns = linalg.stack_rows([joint.family.Z.T.tocsr()], self.stack.size)
        require(
            100 * columns.shape[0] ** 2 + 24 * self.stack.size**2,
            f"A design of {columns.shape[0]:,} parameters with constraints",
            "use smaller generators",
        )
        self.level = self.representation.level(self.total)  # the `theta` of a constant
        self.uniform = self.margins(self.level) / self.total
        V = self.gram(self.level)
        self.columns = columns[linalg.independent_rows(linalg.congruence(columns, V))]

    def margins(self, theta: Floats) -> Floats:
        if self._prior is None:
            return self.representation.margins(theta)
        shares, log_total = self._prior.expected(theta)
        return shares * np.exp(log_total)

    def gram(self, theta: Floats) -> Floats:
        """Return `M diag(m) M'` at `theta`."""
        if self._prior is None:
            return linalg.as_dense(self.representation.gram(theta))
        shares, log_total = self._prior.expected(theta)
        return np.exp(log_total) * (self._prior.covariance(theta) + np.outer(shares, shares))

    def tilted_gram(self, theta: Floats, tilt: Floats, V: Floats) -> linalg.Matrix:
        """Return the derivative along `tilt` of `V`, which is `gram(theta)`."""
        if isinstance(self.representation, ProductRepresentation):
            return self.representation.tilted_gram(theta, tilt)
        step = 1e-3 / max(np.abs(tilt).max(), 1e-3)
        return (self.gram(theta + step * tilt) - V) / step  # its error only slows convergence

    def violations(self, mu: Floats) -> Floats:
        """Return the value of each independent constraint, at margins over `stack`."""
        return self.constraints.value(mu[self.joint.places])

    def loglik(self, theta: Floats) -> float:
        """Return `sum(n log pi)`. With complete data, the offsets' constant is left out."""
        total = self.margins(theta)[self.stack.span(0)].sum()
        return self.evidence.expected(theta)[1] - self.total * float(np.log(total))

    def along_model(self, theta: Floats, observed: bool) -> tuple[Floats, Floats]:
        """Return directions of `theta` along the model, and the information along each.

        They are orthonormal in the information of complete data. With `observed`, `theta` is a
        maximum, and they are the eigenvectors of the observed information.
        """
        mu = self.margins(theta)
        seen = self.evidence.expected(theta)[0] if observed else mu
        local = self.expansion(theta, mu, seen, np.zeros(0), newton=False)
        tangent = local.tangent()
        if observed:
            local = self.expansion(theta, mu, seen, tangent.multipliers(local.score), newton=True)
        values, directions = local.spectrum(tangent.null)
        return self.columns.T @ linalg.product(local.T.T, directions), values

    def expansion(
        self, theta: Floats, mu: Floats, target: Floats, lam: Floats, newton: bool
    ) -> Expansion:
        """Expand the Lagrangian for the margins `target`. `newton` deducts missing information."""
        constraints, columns, own = self.constraints, self.columns, mu[self.joint.places]
        V, J = self.gram(theta), constraints.jacobian(own)
        T = linalg.whitener(linalg.congruence(columns, V), _RIDGE)
        G = linalg.product(T, columns @ V[:, self.joint.places]).T  # d mu

        def whitened(square: linalg.Matrix) -> Floats:
            inner = columns @ (columns @ linalg.as_dense(square)).T
            return linalg.product(linalg.product(T, inner), T.T)

        H = np.eye(len(T))
        if newton and not self.evidence.is_complete:
            H -= self.evidence.missing(theta, columns.T @ T.T)
        if len(lam) == 1:  # the total's multiplier tilts every cell alike
            H += lam[0] * np.eye(len(T))
        elif lam.any():
            H += whitened(self.tilted_gram(theta, self.joint.select.T @ (J.T @ lam), V))
            H += constraints.curvature(own, lam).between(G)
        deviations = np.sqrt(
            linalg.congruence(J, V[np.ix_(self.joint.places, self.joint.places)]).diagonal()
        )
        return Expansion(T, V, np.einsum("ij,j", T, columns @ (target - mu)), H, J @ G, deviations)
