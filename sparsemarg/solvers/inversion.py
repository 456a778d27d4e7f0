"""From marginal log-linear parameters back to the distribution that has them.

The margins are found in order. Each has its own parameters, and its margins where it meets those
before it. With log-linear parameters that is a mixed parameterization, which proportional
fitting solves (Rudas and Bergsma, Theorem 1). With global and continuation logits, the recursion
of `survival` does. Newton's method takes other lumps, and whatever rounding leaves of those.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import ModelError
from ..factors.factor import Factor
from ..factors.ipf import proportional_fitting
from ..factors.representations import ProductRepresentation
from ..margins.stack import Axes, Stack, along_axes, narrow
from ..models.mll import MLLParameterization
from ..models.names import margin_text
from .steps import backtrack, halvings
from .survival import Recursion

_TOL = 1e-12
_ACCEPTED = 1e-8  # where rounding keeps the residual from `_TOL`
_SHORT = 1e-10  # of probability, by which rounding cannot leave a lump negative
_SWEEPS = 200
_STEPS = 100
_DIRECT = 600  # cells; past this, Newton's equations are solved by GMRES
_TRIAL, _KRYLOV = 4, 80  # its iterations: with each preconditioner, and then with the better

_Map = Callable[[Floats], Floats]
_Known = dict[Axes, Floats]


def probabilities_of(mll: MLLParameterization, eta: Floats) -> Floats:
    found: _Known = {(): np.ones(())}
    for margin in mll.margins:
        own, known = mll.own_entries(margin), {}
        for overlap in mll.overlaps(margin):
            home = mll.home(overlap) if overlap else ()
            known[overlap] = narrow(found[home], home, overlap)
        with np.errstate(all="ignore"):  # incompatible values send some cells to zero
            equations = _Margin(mll, margin, own, eta[: len(own)], known)
            table = equations.solve()
        if table is None:
            doubt = ", or give a table too rough for the search" * (not equations.is_certain)
            raise ModelError(
                f"The parameters are not compatible{doubt}: no distribution of"
                f" {margin_text(mll.named(margin))} was found that has those defined in it"
                + " and agrees with the margins before it"
                * (len(found) > 1)
            )
        found[margin], eta = table, eta[len(own) :]
    return found[mll.margins[-1]]


class _Margin:
    """The equations for one margin, one for each of its cells.

    Those at its `own` entries hold its parameters. The others hold what is known of it, as the
    log-linear contrasts of its sums over the variables at whose first index the entry stands.
    """

    def __init__(
        self, mll: MLLParameterization, axes: Axes, own: Ints, eta: Floats, known: _Known
    ) -> None:
        self.mll, self.axes, self.own, self.eta = mll, axes, own, eta
        self.logits = [mll.logits[axis] for axis in axes]
        self.is_log_linear = all(logits.whole.are_levels for logits in self.logits)
        self.is_certain = self.is_log_linear  # that a table which is not found does not exist
        self.shape = tuple(mll.shape[axis] for axis in axes)
        self.known = {tuple(map(axes.index, over)): table for over, table in known.items()}

    def solve(self) -> Floats | None:
        recursion = Recursion(self.mll, self.axes, self.known)
        if not self.is_log_linear and recursion.serves:
            if isinstance(near := recursion.table(self.own, self.eta), np.ndarray):
                with suppress(linalg.Breakdown):
                    if (found := self._newton(near, np.exp, _ACCEPTED)) is not None:
                        return found
            elif near > _SHORT:
                self.is_certain = True
                return None
        p, error = self._scaled(self._seed() if self.is_log_linear else np.ones(self.shape))
        if self.is_log_linear and error <= _TOL and p.all():
            return p
        # Lumps are linear in the cells, and a path through negative cells may be the only one.
        for move in (np.exp,) if self.is_log_linear else (lambda step: 1 + step, np.exp):
            with suppress(linalg.Breakdown):
                if (found := self._newton(p, move)) is not None:
                    return found
        return None

    def _seed(self) -> Floats:
        """Return a table with this margin's parameters, and its other effects least in size."""
        values = np.zeros(self.shape)
        values.flat[self.own] = self.eta
        inverses = [linalg.inverse(logits.whole.matrix.toarray()) for logits in self.logits]
        centring = [np.vstack([np.full(c, 1 / c), (np.eye(c) - 1 / c)[1:]]) for c in self.shape]
        centred = along_axes([a @ b for a, b in zip(centring, inverses)], values)
        values.flat[self.own] = centred.flat[self.own]
        logs = along_axes(list(map(linalg.inverse, centring)), values)
        return np.exp(logs - logs.max())

    def _scaled(self, seed: Floats) -> tuple[Floats, float]:
        if () in self.known:
            return seed / seed.sum(), 0.0
        stack, every = Stack(self.shape, self.known), tuple(range(len(self.shape)))
        representation = ProductRepresentation(stack, [Factor(every, seed)])
        target = np.concatenate([table.ravel() for table in self.known.values()])
        outcome = proportional_fitting(representation, target, np.zeros(stack.size), _TOL, _SWEEPS)
        return representation.table(outcome.theta).margin(every), outcome.error

    def _newton(self, p: Floats, move: _Map, tol: float = _TOL) -> Floats | None:
        target = np.zeros(self.shape)
        for over, table in self.known.items():
            corner = tuple(slice(None) if a in over else 0 for a in range(len(self.shape)))
            target[corner] = _differences(np.log(_sums(table, table.ndim)), table.ndim)
        target.flat[self.own] = self.eta

        def residual(table: Floats) -> Floats:
            sums, lumped = _sums(table, table.ndim), self.mll.lumped(self.axes, table)
            return target - self._equations(np.log(sums), map(np.log, lumped))

        r = residual(p)
        for _ in range(_STEPS):
            if not tol < np.abs(r).max() < np.inf:
                break
            step, size = self._step(p, r), np.square(r).sum()
            first = min(1.0, 3 / np.abs(step).max()) if move is np.exp else 1.0

            def attempt(length: float) -> tuple[tuple[Floats, Floats], bool]:
                left = residual(trial := p * move(length * step))
                return (trial, left), np.square(left).sum() < size

            _, reached, accepted = backtrack(attempt, halvings(first, 12))
            if not accepted:
                break
            p, r = reached
        return p / p.sum() if np.abs(r).max() <= _ACCEPTED and p.min() > 0 else None

    def _equations(self, of_sums: Floats, of_lumps: Iterable[Floats]) -> Floats:
        """Return the equations' left sides from logs of sums and lumps. Extra axes are kept."""
        out = _differences(of_sums, len(self.shape))
        own = np.unravel_index(self.own, self.shape)
        out[own] = self.mll.contrasts(self.axes, of_lumps)[own]
        return out

    def _step(self, p: Floats, r: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, gmres

        sums, lumped = (
            _sums(p, p.ndim)[..., None],
            list(self.mll.lumped(self.axes, p[..., None])),
        )

        def change(x: Floats) -> Floats:
            dp = p[..., None] * x.reshape(*self.shape, -1)
            of_lumps = map(np.divide, self.mll.lumped(self.axes, dp), lumped)
            return self._equations(_sums(dp, p.ndim) / sums, of_lumps).reshape(p.size, -1)

        if p.size <= _DIRECT:
            return linalg.LU(change(np.eye(p.size))).solve(r.ravel()).reshape(self.shape)

        def solved(nearly_solve: _Map, most: int) -> tuple[float, Floats]:
            operator = LinearOperator((p.size,) * 2, lambda b: change(nearly_solve(b)), dtype=float)
            b = gmres(operator, r.ravel(), rtol=1e-3, restart=most, maxiter=1)[0]
            return float(np.square(r.ravel() - operator @ b).sum()), nearly_solve(b)

        trials = [(*solved(one, _TRIAL), one) for one in self._preconditioners(p)]
        left, step, better = min(trials, key=lambda trial: trial[0])
        return step if left < 1e-4 * np.square(r).sum() else solved(better, _KRYLOV)[1]

    def _preconditioners(self, p: Floats) -> tuple[_Map, _Map]:
        """Return two approximate inverses of the Jacobian at `p`, for GMRES.

        Were the variables independent, the Jacobian would be block triangular, and each block a
        Kronecker product. Its inverse gives a change in the independent table. That is carried over
        to `p` as a share of each cell, which suits a smooth table; or as it is, which suits a rough
        one, whose lumps are smoother than its cells.
        """
        bases, inverses, independent = [], [], p.sum()
        for axis, logits in enumerate(self.logits):
            one_way = narrow(p, range(p.ndim), [axis]) / p.sum()
            independent = np.multiply.outer(independent, one_way)
            bases.append(linalg.inverse(np.vstack([one_way, np.eye(len(one_way))[1:] - one_way])))
            inverses.append(linalg.inverse(logits.derivative(one_way) @ bases[-1]))

        def variances(table: Floats) -> Floats:
            each = map(np.reciprocal, self.mll.lumped(self.axes, table))
            return self.mll.contrasts(self.axes, each, unsigned=True).flat[self.own]

        def as_shares(b: Floats) -> Floats:
            x = b.reshape(self.shape).copy()
            x.flat[self.own] = along_axes(inverses, x).flat[self.own]
            return along_axes(bases, x)

        scale = np.ones(p.size)
        scale[self.own] = variances(independent) / variances(p)
        return as_shares, lambda b: as_shares(b.ravel() * scale) * (independent / p)


def _sums(array: Floats, n_axes: int) -> Floats:
    """Return a copy of `array` with the sum over each of `n_axes` axes at its first index."""
    array = np.array(array)
    for axis in range(n_axes):
        array[(slice(None),) * axis + (0,)] = array.sum(axis)
    return array


def _differences(array: Floats, n_axes: int) -> Floats:
    """Subtract the first entry from the others along each of `n_axes` axes, in place."""
    for axis in range(n_axes):
        moved = np.moveaxis(array, axis, 0)
        moved[1:] -= moved[0]
    return array
