"""The Newton step of the Lagrangian method.

Eliminating the cells from the linearised conditions of `iterate` leaves `dmu = g - V dw`, with

    V = M diag(m/z) M' + P diag(nu/s) P'        g = M (n/z - m) + P (eps/s - nu),

and then `(J V J') dlam = h + J g`. At `z = 1` that is the multiplier equation of Evans and
Forcina's (2), `J V J'` being their `H'F^-1 H`.

Log constraints add the curvature `W = diag(-omega / mu)`, and other smooth ones the eigenvalues of
their Hessians. Each entry joins `J` as one more row, of weight `sqrt|W|`, with `sign(W)` on the
diagonal of the system. The system then has one negative eigenvalue for each concave row exactly
when the likelihood is concave along the model. Where it has fewer, the concave rows are damped.
"""

from collections.abc import Callable
from enum import Enum

import numpy as np
from scipy import sparse

from sparsemarg_kernels import cellwise, products
from sparsemarg_kernels.jit import Floats, Ints

from ... import linalg
from ...linalg import Matrix, left_times, right_times
from ...margins.operators import is_quicker_unformed, unformed_gram
from ...models.forms import Curvature
from .iterate import Direction, Iterate

# Added to the slack `s` as a proximal term. It moves no solution, and it keeps `nu / s` from
# drowning the observed cells in V.
PROXIMAL = 1e-12
_WORTH_LEAVING_OUT = 100  # rows of curvature
_PRODUCTS = 8  # with V in a step, besides one for each row
_WEAK = 0.3  # refinement serves while each round is at most this share of the one before
NO_DAMPING = 1e-3  # damping below this is rounding along a flat direction


class CurvatureUsed(Enum):
    """Which entries of the curvature are factorised."""

    NONE = "none: refinement makes up for them"
    CONCAVE = "the concave ones, which are enough to prove a maximum"
    ALL = "all"


class RefinementFailed(Exception):
    """Refinement cannot make up for the curvature that was left out."""


def probe(size: int, width: int) -> Floats:
    """Return a perturbation of the margins, with no pattern that a model could share."""
    return np.append(np.cos(np.arange(size) ** 2.0), np.zeros(width - size))


class NewtonSystem:
    """The factorised system at one iterate."""

    def __init__(
        self,
        at: Iterate,
        factoriser: linalg.Factoriser,
        is_dense: Callable[[], bool],
        curvature: CurvatureUsed,
        last_damping: float = 0.0,
    ) -> None:
        self._at = at
        self._slack = at.s + PROXIMAL

        constraints = at.constraints
        self._curvature = Curvature(constraints.picks, -at.omega / at.logged)
        if constraints.smooth:
            mu, lam = (
                at.mu[: constraints.width],
                at.lam[constraints.log_rows.stop : len(constraints)],
            )
            self._curvature = Curvature.joined(
                [self._curvature, constraints.smooth.curvature(mu, lam)]
            )
        W = self._curvature.weights
        is_weak = np.zeros(len(W), bool)
        is_plain = not (constraints.has_lumps or constraints.smooth)
        if curvature is not CurvatureUsed.ALL and is_plain and len(W) >= _WORTH_LEAVING_OUT:
            is_weak = (W > 0) | (curvature is CurvatureUsed.NONE)
        self._weak = np.where(is_weak, W, 0.0) if W[is_weak].any() else None
        self.whole = self._weak is None or not (self._weak < 0).any()  # no concave row left out

        convex, concave = (np.flatnonzero(side & ~is_weak) for side in (W > 0, W < 0))
        self._curved: Ints = np.concatenate([convex, concave])
        self._roots, self._n_concave = np.sqrt(np.abs(W[self._curved])), len(concave)
        self._A = at.rows(
            linalg.selection(self._curved, self._roots, len(W)) @ self._curvature.rows
            if len(self._curved)
            else None
        )

        self._V = self._covariance(is_dense)
        first = max(last_damping / 16, NO_DAMPING / 10)
        dampings = [0.0, *(first * 4.0**i for i in range(30 if len(concave) else 0))]
        gram = linalg.congruence(self._A, self._V)
        self._factor = factoriser.factorise(gram, len(convex), len(concave), dampings)
        self.damping = self._factor.damping
        self._signs = np.repeat([1.0, -1.0 - self.damping], [len(convex), len(concave)])
        self._careful = curvature is CurvatureUsed.ALL

        cellwise.each(cellwise.shortfall, (at.n, at.m, at.z, at.work), at.floor)
        self._g = at.margins(at.work)

    def direction(self, target: Floats | float, h: Floats, refinements: int = 3) -> Direction:
        """Return the step towards `nu s = target` that removes the residuals `h`."""
        at = self._at
        pull = (target - at.nu * (at.s + at.r_s)) / self._slack
        g = self._g + left_times(pull, at.effects)
        rhs = np.concatenate([h, np.zeros(len(self._curved))])
        dlam, dw, dmu = self._respond(rhs, g, at.r_omega, at.r_psi)
        push = at.r_omega
        if self._weak is not None:
            last = at.constraints.log_arguments(dmu)
            size = first = np.abs(last / at.logged).max()
            for _ in range(refinements):
                force = self._weak * last
                left = self._unmet(rhs, dlam, dmu)
                more, more_w, more_mu = self._respond(left, np.zeros(len(g)), force)
                last = at.constraints.log_arguments(more_mu)
                before, size = size, np.abs(last / at.logged).max()
                if not size <= max(_WEAK * before, 1e-10):
                    raise RefinementFailed
                dlam, dw, dmu, push = dlam + more, dw + more_w, dmu + more_mu, push + force
                if size < 0.02 * first:
                    break
        return self._completed(dlam, dw, dmu, push, pull, at.r_s, at.r_psi)

    def escape(self, along: Direction) -> Direction:
        """Return a direction within the model in which the likelihood curves upwards.

        Inverse iteration finds it, and `along` chooses between its two senses.
        """
        concave = slice(-self._n_concave, None)
        dlam = np.zeros(self._A.shape[0])
        dlam[concave] = np.random.default_rng(0).standard_normal(self._n_concave)
        for _ in range(8):
            rhs = np.zeros(len(dlam))
            rhs[concave] = dlam[concave] / np.abs(dlam[concave]).max()
            dlam = self._factor.solve(rhs)
        dw = left_times(dlam, self._A)
        dmu = -linalg.times(self._V, dw)
        sense = 1.0 if (self._A @ dmu)[concave] @ (self._A @ along.dmu)[concave] >= 0 else -1.0
        return self._completed(sense * dlam, sense * dw, sense * dmu, 0.0, 0.0, 0.0, 0.0)

    def margins_are_loose(self) -> bool:
        """Return whether the slightest push moves the margins, so the optimum is not unique."""
        at, size = self._at, self._at.problem.stack.size
        moved = linalg.times(self._V, probe(size, len(at.w)))
        moved -= linalg.times(self._V, self._factor.solve(self._A @ moved) @ self._A)
        return bool((np.abs(moved) > 1e5 * (at.mu + at.problem.unit))[:size].any())

    def _covariance(self, is_dense: Callable[[], bool]) -> Matrix:
        at, effects, n = self._at, self._at.effects, len(self._at.empty)
        cellwise.each(cellwise.weights, (at.m, at.z, at.work))
        size, D = at.problem.stack.size, at.nu / self._slack
        n_listed, n_products = len(at.work) + n, self._A.shape[0] + _PRODUCTS
        if at.empty.tree is None and is_quicker_unformed(at.problem.stack, n_listed, n_products):
            observed = unformed_gram(at.problem.operator, at.work.copy())

            def apply(w: Floats) -> Floats:
                out = left_times(D * right_times(effects, w), effects)
                out[:size] += observed.apply(w)
                return out

            return linalg.Unformed(
                apply, lambda: D @ effects + np.pad(observed.diagonal(), (0, at.n_slacks))
            )
        V = at.problem.operator.gram(at.work, dense := is_dense(), len(at.w) - size)
        if not dense:
            return V + (effects.T @ sparse.diags_array(D)).tocsr() @ effects
        if at.empty.operator is None:
            products.add_gram(effects.indptr, effects.indices, effects.data, D, V)
            return V
        if n:
            V[:size, :size] += at.empty.operator.gram(D[:n], dense)
        np.fill_diagonal(V[at.slacks, at.slacks], D[n:])
        return V

    def _respond(
        self, h: Floats, g: Floats, push: Floats, r_psi: Floats | float = 0.0
    ) -> tuple[Floats, Floats, Floats]:
        """Solve for `dlam`, `dw` and `dmu`, given the known parts of `domega` and of `dpsi`."""
        at, known = self._at, np.zeros(len(g))
        if not at.constraints.is_linear:
            known[: len(at.psi)] = r_psi
            at.constraints.add_to_margins(push, known)
            g = g - linalg.times(self._V, known)
        dlam = self._factor.solve(h + right_times(self._A, g))
        dw = left_times(dlam, self._A)
        dmu = g - linalg.times(self._V, dw)
        if self._careful:
            more = self._factor.solve(self._unmet(h, dlam, dmu))
            more_w = left_times(more, self._A)
            dlam, dw, dmu = dlam + more, dw + more_w, dmu - linalg.times(self._V, more_w)
        return dlam, dw + known, dmu

    def _unmet(self, h: Floats, dlam: Floats, dmu: Floats) -> Floats:
        """Return the residual that rounding leaves in the system with right side `h`."""
        left, curved = h + right_times(self._A, dmu), slice(len(h) - len(self._curved), None)
        left[curved] -= self._signs * dlam[curved]
        return left

    def _completed(
        self,
        dlam: Floats,
        dw: Floats,
        dmu: Floats,
        push: Floats | float,
        pull: Floats | float,
        r_s: Floats | float,
        r_psi: Floats | float,
    ) -> Direction:
        at = self._at
        ds = right_times(at.effects, dw)
        dnu = pull - at.nu / self._slack * ds
        ds += r_s + PROXIMAL * dnu / at.nu
        constraints, domega, dkappa, dpsi = at.constraints, at.omega, at.kappa, at.psi
        if not constraints.is_linear:
            bent = np.zeros(len(self._curvature.weights))
            bent[self._curved] = self._roots * dlam[len(dlam) - len(self._curved) :]
            dkappa = left_times(dlam[constraints.log_rows], constraints.contrasts)
            domega = dkappa / at.logged + push + bent[: len(dkappa)]
            if constraints.smooth:
                rows, bent[: len(dkappa)] = slice(constraints.log_rows.stop, len(constraints)), 0.0
                along = (dlam[rows] @ self._A[rows])[: len(dpsi)]
                dpsi = along + bent @ self._curvature.rows + r_psi
        return Direction(dlam[: len(at.lam)], dw, domega, dkappa, dpsi, dmu, dnu, ds)
