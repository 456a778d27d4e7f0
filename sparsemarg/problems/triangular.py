"""The Jacobian of `eta = C log(M p)`, solved margin by margin for a batch of tables.

Write `p = K mu`, where `mu` holds the total and the cumulative probabilities of every subset of the
variables. A margin depends only on the entries of its own effects and of earlier ones, so
`d eta / d mu` is block triangular, with a block for each margin. Arrays run over cells or
parameters, then over tables, and then over right-hand sides.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..linalg import Sparse
from ..linalg.batches import (
    BlockDiagonal,
    GridInverse,
    GridIteration,
    definite_inverses,
    square_inverses,
)
from ..margins.stack import Axes, along_axes
from ..memory import require
from ..models.mll import MLLParameterization

_SMALL = 32  # parameters of a margin whose block is simply inverted
_MOST_STEPS = 30  # of Newton's method, in one margin
_NEAR = 0.01  # its last step, in the logarithm of any cell
_LONGEST = 2.0  # and its longest
_STRAYED = 1e6  # length of an uncut step which shows that no margin exists
_LARGE = 200  # and of one whose factors cost more than iterating for one right-hand side

# Of right-hand sides, whether to transpose, and the relative accuracy if it iterates.
_Solve = Callable[[Floats, bool, float], Floats]


class TriangularLink:
    """The link of a parameterization, in stages. Its last equation is the log of the total.

    Probabilities are cumulated towards each variable's level in `modes`, so that a rare cell is not
    the difference of large sums.
    """

    def __init__(self, mll: MLLParameterization, modes: Sequence[int]) -> None:
        self.size = size = prod(mll.shape)
        C, M = mll.link()
        C = sparse.csr_array(sparse.block_diag([C, [[1.0]]], format="csr"))
        M = linalg.stack_rows([M, sparse.csr_array(np.ones((1, size)))], size)
        bases = [_differences(c, mode) for c, mode in zip(mll.shape, modes)]
        self.K, self._shape = _kronecker(bases), mll.shape
        self._sums = [linalg.inverse(basis) for basis in bases]
        self.stages: list[_Stage] = [_Small(C, M, self.K, np.array([[size - 1]]), np.array([[0]]))]
        first, depths, small = 0, dict[Axes, int](), dict[tuple[int, int], list[Ints]]()
        stages: list[tuple[int, _Stage]] = []
        for margin in mll.margins:
            own, shape = mll.own_entries(margin), [mll.shape[axis] for axis in margin]
            strides = [prod(mll.shape[axis + 1 :]) for axis in margin]
            rows = first + np.arange(len(own))
            entries = np.dot(strides, np.unravel_index(own, shape))
            first += len(own)
            earlier = (depths[mll.home(overlap)] for overlap in mll.overlaps(margin) if overlap)
            depths[margin] = depth = 1 + max(earlier, default=0)
            if len(own) <= _SMALL:
                small.setdefault((depth, len(own)), []).append(np.array([rows, entries]))
            elif all(mll.logits[axis].whole.are_levels for axis in margin):
                stage = _Loglinear(C, M, self.K, rows, entries)
                stage.place(mll.shape, margin, own, [bases[axis] for axis in margin])
                stages.append((depth, stage))
            else:
                stages.append((depth, _Lumped(C, M, self.K, rows, entries)))
        for (depth, _), alike in small.items():
            stages.append((depth, _Small(C, M, self.K, *np.swapaxes(alike, 0, 1))))
        self.stages += [stage for _, stage in sorted(stages, key=lambda pair: pair[0])]
        self.is_log_linear = all(logits.whole.are_levels for logits in mll.logits)
        self.n_lumps = sum(stage.M.shape[0] for stage in self.stages)
        self.numbers_held = sum(stage.numbers_held for stage in self.stages)
        self.numbers_iterating = sum(s.numbers_held for s in self.stages if not s.can_iterate)

    def nearer(self, eta: Floats, theta: Floats, iterates: bool) -> Floats:
        """Return log probabilities that nearly have the log-linear `eta`, from a distant `theta`.

        Each margin is fitted to the earlier ones before the next is touched. That is the convex
        problem of a log-linear model with an offset, where Newton's method on the whole table
        wanders. It loses small cells to rounding, so it gives only a start; or NaN, if it finds
        that the margins are not compatible.
        """
        mu, p = np.zeros_like(theta), np.exp(theta)
        before, mu[0] = along_axes(self._sums, p.reshape(*self._shape, -1)).reshape(p.shape), 1.0
        for stage in self.stages[1:]:
            lumps, known, wanted = stage.M @ p, stage.G_known @ mu, eta[stage.rows]
            active = np.flatnonzero(np.isfinite(known).all(axis=0))
            close = _NEAR if stage is self.stages[-1] else _NEAR**2
            mu[stage.entries] = before[stage.entries]
            for _ in range(_MOST_STEPS if len(active) else 0):
                at, part = lumps.take(active, axis=1), known.take(active, axis=1)
                own = mu[np.ix_(stage.entries, active)]
                miss = (part + stage.G_own @ own) / at - 1
                b = wanted[:, active] - stage.C @ (np.log(at) + miss)
                change = stage.factorise(at, iterates and len(active) > 1)(
                    b[..., None], False, 1e-3
                )[..., 0]
                step = miss + stage.G_own @ change / at
                mu[np.ix_(stage.entries, active)] = own + change
                sizes = np.maximum(step.max(axis=0), -step.min(axis=0) / 2)
                lumps[:, active] = at * np.exp(step * _LONGEST / np.maximum(sizes, _LONGEST))
                is_lost = ~(sizes < _STRAYED)
                mu[0, active[is_lost]] = np.nan
                if not len(active := active[~is_lost & (sizes > close)]):
                    break
            mu[0, active] = np.nan
        found = np.empty_like(theta)
        found[stage.M.indices] = np.log(lumps * mu[0])
        return found


class Jacobian:
    """The derivative of `eta` in `theta = log p`, for each column of `theta`, factorised.

    If it `iterates`, it takes one right-hand side for each table, and large blocks are solved to
    the `accuracy` that is asked for. Otherwise every solve is exact.
    """

    def __init__(self, link: TriangularLink, theta: Floats, iterates: bool) -> None:
        self._link, self.p, self._iterates = link, np.exp(theta), iterates
        self._lumps = [stage.M @ self.p for stage in link.stages]
        self._solves: list[_Solve] = []
        self.eta = np.empty_like(theta)
        for stage, lumps in zip(link.stages, self._lumps):
            self.eta[stage.rows] = stage.C @ np.log(lumps)

    def solve(
        self, change: Floats, accuracy: float, of_lumps: list[Floats] | None = None
    ) -> Floats:
        """Return the change in `theta` that makes a `change` in `eta`.

        `of_lumps` takes the changes in the logarithms of each stage's lumps.
        """
        mu = np.zeros_like(change)
        for stage, lumps, solve in zip(self._link.stages, self._lumps, self._factorised()):
            over = 1 / lumps[..., None]
            logs = _times(stage.G_known, mu)
            logs *= over
            mu[stage.entries] = own = solve(
                change[stage.rows] - _times(stage.C, logs), False, accuracy
            )
            if of_lumps is not None:
                logs += over * _times(stage.G_own, own)
                of_lumps.append(logs)
        return _times(self._link.K, mu) / self.p[..., None]

    def gradient(self, y: Floats, accuracy: float) -> Floats:
        """Return the derivative of `y'theta` in `eta`."""
        left, found = self._link.K.T @ (y / self.p), np.empty_like(y)
        for stage, lumps, solve in [*zip(self._link.stages, self._lumps, self._factorised())][::-1]:
            found[stage.rows] = own = solve(left[stage.entries, :, None], True, accuracy)[..., 0]
            left -= stage.G_known.T @ (stage.C.T @ own / lumps)
        return found

    def _factorised(self) -> list[_Solve]:
        if not self._solves:
            pairs = zip(self._link.stages, self._lumps)
            self._solves = [stage.factorise(lumps, self._iterates) for stage, lumps in pairs]
        return self._solves


class _Stage(ABC):
    """The equations `rows`, which give the `entries` of `mu` once the earlier stages are solved.

    Their lumps are `M p = G_known mu + G_own mu[entries]`.
    """

    numbers_held: int  # by the factors of one table
    can_iterate = False

    def __init__(self, C: Sparse, M: Sparse, K: Sparse, rows: Ints, entries: Ints) -> None:
        self.rows, self.entries, self.side = rows.ravel(), entries.ravel(), rows.shape[-1]
        used = np.unique(C[self.rows].indices)
        self.C, self.M = C[self.rows][:, used], M[used]
        self.G_known = self.M @ K
        self.G_own = self.G_known[:, self.entries]
        self.G_known.data[np.isin(self.G_known.indices, self.entries)] = 0.0
        self.G_known.eliminate_zeros()

    @abstractmethod
    def factorise(self, lumps: Floats, iterates: bool) -> _Solve:
        """Factorise `C diag(1 / lumps) G_own` for each table."""

    def _pattern(self) -> tuple[Ints, Ints, Sparse]:
        """Return the block's rows and columns that are not zero, and their map from `1 / lumps`."""
        C = self.C.tocoo()
        size = int(np.diff(self.G_own.indptr)[C.col].sum())
        require(80 * size, "The derivatives of a margin's logits", "use local logits")
        pairs = self.G_own[C.col].tocoo()
        keys = C.row[pairs.row].astype(np.int64) * len(self.rows) + pairs.col
        places, which = np.unique(keys, return_inverse=True)
        terms = C.data[pairs.row] * pairs.data, (which, C.col[pairs.row])
        rows, columns = np.divmod(places, len(self.rows))
        return rows, columns, sparse.csr_array(terms, shape=(len(places), C.shape[1]))


class _Small(_Stage):
    """Margins that have the same few parameters, and do not depend on each other."""

    def __init__(self, C: Sparse, M: Sparse, K: Sparse, rows: Ints, entries: Ints) -> None:
        super().__init__(C, M, K, rows, entries)
        self._i, self._j, self._values = self._pattern()
        self.numbers_held = 2 * rows.size * self.side

    def factorise(self, lumps: Floats, iterates: bool) -> _Solve:
        side, n = self.side, lumps.shape[1]
        blocks = np.zeros((len(self.rows) // side, n, side, side))
        blocks[self._i // side, :, self._i % side, self._j % side] = self._values @ (1 / lumps)
        if side == 1:
            return lambda b, *_: b / blocks[..., 0]
        inverses = square_inverses(blocks)

        def solve(b: Floats, transposed: bool, _: float) -> Floats:
            each = b.reshape(-1, side, *b.shape[1:]).swapaxes(1, 2)
            x = (inverses.swapaxes(2, 3) if transposed else inverses) @ each
            return x.swapaxes(1, 2).reshape(b.shape)

        return solve


class _Lumped(_Stage):
    """A large margin with lumped logits. Its block is sparse, and diagonal for global logits."""

    def __init__(self, C: Sparse, M: Sparse, K: Sparse, rows: Ints, entries: Ints) -> None:
        super().__init__(C, M, K, rows, entries)
        self._i, self._j, self._values = self._pattern()
        below, above = (self._i - self._j).max(), (self._j - self._i).max()
        self.numbers_held = 4 * len(self._i) + 2 * self.side * int(min(below, above))

    def factorise(self, lumps: Floats, iterates: bool) -> _Solve:
        blocks = BlockDiagonal(self.side, self._i, self._j, self._values @ (1 / lumps))
        return lambda b, transposed, _: blocks.solve(b, transposed)


class _Loglinear(_Stage):
    """A large margin with log-linear parameters. Its block is `T S`, and `T` is constant.

    `S = G_own' diag(1 / p) G_own` is inverted along the grid if the margin has only its highest
    effect. Otherwise it is solved through the Gram matrix of what is known of the margin.
    """

    def place(self, shape: Axes, margin: Axes, own: Ints, bases: Sequence[Floats]) -> None:
        """Say which margin of a table of this `shape` it is, and its `own` entries there."""
        self._own = own
        self._shape = sizes = [shape[axis] for axis in margin]
        self._sums = [linalg.inverse(basis) for basis in bases]
        indicators = _kronecker(self._sums).T.tocsr()
        cells = np.unravel_index(self.M.indices[self.M.indptr[:-1]], shape)
        order = np.ravel_multi_index([cells[axis] for axis in margin], sizes)
        self._order = np.argsort(order)
        T = (self.C @ indicators[order][:, own]).tocoo()
        is_used = np.abs(T.data) > 1e-12
        self._T = BlockDiagonal(self.side, T.row[is_used], T.col[is_used], T.data[is_used, None])
        self._known: Floats | None = None
        n_known, slab = prod(sizes) - len(own), len(own) // (max(sizes) - 1)
        self.numbers_held = 8 * slab**2 + 40 * len(own)
        self.can_iterate = _LARGE < len(own) == prod(c - 1 for c in sizes)
        if len(own) > prod(c - 1 for c in sizes):
            self.numbers_held = 3 * prod(sizes) * n_known
            require(8 * self.numbers_held, "The information of a margin", "use fewer responses")
            self._known = indicators[:, np.setdiff1d(np.arange(prod(sizes)), own)].toarray()

    def factorise(self, lumps: Floats, iterates: bool) -> _Solve:
        table = lumps[self._order].reshape(*self._shape, -1)
        if iterates and self.can_iterate:
            iteration = GridIteration(table)

            def symmetric(b: Floats, accuracy: float, /) -> Floats:
                return iteration.times(b[..., 0], accuracy)[..., None]
        elif self._known is None:
            inverse = GridInverse(np.moveaxis(table, -1, 0))

            def symmetric(b: Floats, _: float, /) -> Floats:
                return inverse.times(b.swapaxes(0, 1)).swapaxes(0, 1)
        else:
            symmetric = self._projection(self._known, lumps[self._order])

        def constant(b: Floats, transposed: bool) -> Floats:
            return self._T.solve(b.reshape(len(b), 1, -1), transposed).reshape(b.shape)

        return lambda b, transposed, accuracy: (
            constant(symmetric(b, accuracy), True)
            if transposed
            else symmetric(constant(b, False), accuracy)
        )

    def _projection(self, H: Floats, p: Floats) -> Callable[[Floats, float], Floats]:
        """Return the product with `S^-1`, as a weighted residual from the known effects `H`."""
        inverses = definite_inverses(np.array([linalg.gram(H * x[:, None]) for x in p.T**0.5]))

        def along(matrices: Sequence[Floats], x: Floats) -> Floats:
            return along_axes(matrices, x.reshape(*self._shape, -1)).reshape(x.shape)

        def times(b: Floats, _: float) -> Floats:
            x = np.zeros((len(p), *b.shape[1:]))
            x[self._own] = b
            x = along([one.T for one in self._sums], x) * p[..., None]
            fitted = inverses @ np.tensordot(H.T, x, 1).swapaxes(0, 1)
            x -= np.tensordot(H, fitted.swapaxes(0, 1), 1) * p[..., None]
            return along(self._sums, x)[self._own]

        return times


def _differences(c: int, mode: int) -> Floats:
    """Return one variable's `K`: its total goes to the `mode`, and the rest move between levels."""
    K = np.eye(c) - np.eye(c, k=1)
    K[:, 0] = np.arange(c) == mode
    return K


def _kronecker(matrices: Sequence[Floats]) -> Sparse:
    size = prod(int(np.count_nonzero(matrix)) for matrix in matrices)
    require(40 * size, "The cumulative probabilities of the responses", "merge levels")
    whole = reduce(lambda a, b: sparse.kron(a, b, format="csr"), map(sparse.csr_array, matrices))
    return sparse.csr_array(whole)


def _times(matrix: Sparse, array: Floats) -> Floats:
    return (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
