"""Many systems of one form at a time. One that is singular gives NaN, and spares the others."""

from contextlib import suppress
from math import prod

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.kronecker import along_axis

_EXPLICIT = 40  # rows of an inverse that is cheaper to hold than to apply in parts
_MOST_ITERATIONS = 30  # after which a table has factors of its own
_LOOPED = 16  # rows of a matrix that is worth a call of its own


def square_inverses(squares: Floats) -> Floats:
    """Return the inverse of each matrix on the last two axes."""
    with suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.inv(squares), np.float64)
    if squares.ndim == 2:
        return np.full_like(squares, np.nan)
    return np.array([square_inverses(one) for one in squares])


def definite_inverses(squares: Floats) -> Floats:
    """Return the inverse of each positive definite matrix on the last two axes."""
    if (side := squares.shape[-1]) < _LOOPED:
        return 1 / squares if side == 1 else square_inverses(squares)
    out = np.empty(squares.shape)
    for square, inverse in zip(squares.reshape(-1, side, side), out.reshape(-1, side, side)):
        factor, failed = lapack.dpotrf(square.T, lower=1)
        if failed:
            inverse[:] = np.nan
            continue
        lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        np.add(lower, lower.T, out=inverse)
        np.fill_diagonal(inverse, lower.diagonal())
    return out


class BlockDiagonal:
    """Sparse square matrices with entries at `rows` and `columns`: one for each column of `values`.

    Right-hand sides run over the rows, then over the matrices, and then over the sides.
    """

    def __init__(self, side: int, rows: Ints, columns: Ints, values: Floats) -> None:
        from scipy.sparse.linalg import splu

        self._diagonal, self._factors = None, []
        if len(rows) == side and (rows == columns).all():
            self._diagonal = values[np.argsort(rows), :, None]
            return
        for entries in values.T:
            factors = None
            if np.isfinite(entries).all():
                with suppress(RuntimeError):
                    factors = splu(sparse.csc_matrix((entries, (rows, columns)), (side, side)))
            self._factors.append(factors)

    def solve(self, b: Floats, transposed: bool) -> Floats:
        if self._diagonal is not None:
            return b / self._diagonal
        x = np.full(b.shape, np.nan)
        for i, factors in enumerate(self._factors):
            if factors is not None:
                x[:, i] = factors.solve(b[:, i], "T" if transposed else "N")
        return x


class GridInverse:
    """The inverse of `D diag(1 / p) D'`, where `D` takes differences along every axis of a table.

    The tables `p` run along the first axis. Slice one along its longest axis, and let `W_j` be the
    inverse for slice `j`. The whole inverse is then the covariance of a random walk with steps of
    covariance `W_j`, tied to zero at its end: block `i <= k` is `U_i (sum W)^-1 V_k`, where `U_i`
    sums the steps up to `i` and `V_k` those after `k`. Only a slice's size is ever factorised.
    """

    def __init__(self, p: Floats) -> None:
        self._sides = [c - 1 for c in p.shape[1:]]
        self._order = np.argsort([-side for side in self._sides], kind="stable")
        self._walk = _Walk(np.ascontiguousarray(p.transpose(0, *(1 + self._order))))

    def times(self, b: Floats) -> Floats:
        """Multiply by `b`, which runs over tables, then rows, and then right-hand sides."""
        axes = 0, *(1 + self._order), len(self._sides) + 1
        ordered = b.reshape(len(b), *self._sides, -1).transpose(axes)
        x = self._walk.times(ordered.reshape(b.shape)).reshape(ordered.shape)
        return x.transpose(np.argsort(axes)).reshape(b.shape)


class _Walk:
    """The `GridInverse` of tables that are sliced along their first axis."""

    def __init__(self, p: Floats) -> None:
        self._n, self._c = n, c = p.shape[:2]
        self._side = side = prod(size - 1 for size in p.shape[2:])
        self._inner = _Walk(p.reshape(n * c, *p.shape[2:])) if p.ndim > 2 else None
        self._steps: Floats | None = None
        if self._inner is None or side <= _EXPLICIT:
            steps = p if self._inner is None else self._inner.summed(1)
            self._steps, self._inner = steps.reshape(n, c, side, side), None
            self._tie = definite_inverses(self._steps.sum(axis=1))
        else:
            self._tie = definite_inverses(self._inner.summed(c))

    def summed(self, run: int) -> Floats:
        """Return the sum of the inverses over each `run` of consecutive tables."""
        n, c, side = self._n, self._c, self._side
        steps = self._steps if self._inner is None else self._inner.summed(1)
        assert steps is not None
        steps = steps.reshape(n, c, side, side)
        U, V = np.empty((2, c - 1, n, side, side))
        U[0], V[-1] = steps[:, 0], steps[:, -1]
        for i in range(1, c - 1):
            np.add(U[i - 1], steps[:, i], out=U[i])
            np.add(V[-i], steps[:, -1 - i], out=V[-1 - i])
        U = (self._tie @ U).reshape(c - 1, n // run, run * side, side).swapaxes(2, 3)
        V = V.reshape(c - 1, n // run, run * side, side)
        out = np.empty((n // run, c - 1, side, c - 1, side))
        for i in range(c - 1):
            blocks = U[i] @ V[i:]
            out[:, i, :, i:] = blocks.transpose(1, 2, 0, 3)
            out[:, i + 1 :, :, i] = blocks[1:].transpose(1, 0, 3, 2)
        return out.reshape(n // run, (c - 1) * side, -1)

    def times(self, b: Floats) -> Floats:
        n, c, side = self._n, self._c, self._side
        parts, loads = b.reshape(n, c - 1, side, -1), np.zeros((n, c, side, b.shape[-1]))
        for j in range(1, c):
            np.add(loads[:, j - 1], parts[:, j - 1], out=loads[:, j])
        tied = self._tie @ self._of_steps(loads).sum(axis=1)
        x = self._of_steps(np.subtract(tied[:, None], loads, out=loads))
        for j in range(1, c - 1):
            x[:, j] += x[:, j - 1]
        return x[:, :-1].reshape(b.shape)

    def _of_steps(self, loads: Floats) -> Floats:
        if self._inner is None:
            assert self._steps is not None
            return self._steps @ loads
        return self._inner.times(loads.reshape(-1, *loads.shape[2:])).reshape(loads.shape)


class GridIteration:
    """The products of a `GridInverse` with one vector for each table, by conjugate gradients.

    The tables `p` run along the last axis, and only their mean is factorised. Were the variables
    independent, each matrix would be a Kronecker product; so the mean's inverse is carried to a
    table by a triangular matrix on each axis.
    """

    def __init__(self, p: Floats) -> None:
        axes = tuple(range(p.ndim - 1))
        self._p, self._is_live = p, np.isfinite(1 / p + p).all(axis=axes)
        live = p.compress(self._is_live, axis=-1)
        if not live.size:
            return
        self._over = 1 / live.reshape(-1, live.shape[-1])
        self._mean = GridInverse(live.mean(axis=-1)[None])
        self._differences, self._carriers = [], []
        for axis in axes:
            D = np.diff(np.eye(p.shape[axis]), axis=0)
            one_way = live.sum(axis=tuple(a for a in axes if a != axis)).T
            one_way = np.vstack([one_way.mean(axis=0), one_way])
            roots = np.asarray(np.linalg.qr(D.T * one_way[..., None] ** -0.5, mode="r"))
            carriers = np.triu(square_inverses(roots[1:]) @ roots[0])
            self._carriers.append(carriers.transpose(2, 1, 0))
            self._differences.append(np.repeat(D[..., None], live.shape[-1], axis=2))

    def times(self, b: Floats, accuracy: float) -> Floats:
        """Multiply by `b`, which has a column for each table, to this relative `accuracy`."""
        out = np.full(b.shape, np.nan)
        if not (r := b.compress(self._is_live, axis=1)).size:
            return out
        tables, over, carriers = np.flatnonzero(self._is_live), self._over, self._carriers
        x, direction = np.zeros_like(r), self._nearly(carriers, r)
        size = np.einsum("ij,ij->j", r, direction)
        wanted = accuracy**2 * size
        for _ in range(_MOST_ITERATIONS):
            if (is_open := size > wanted).mean() < 0.7:  # the rest go on alone
                out[:, tables] = x
                if not is_open.any():
                    return out
                tables, size, wanted = tables[is_open], size[is_open], wanted[is_open]
                x, r, direction, over, *carriers = (
                    one.compress(is_open, axis=-1) for one in (x, r, direction, over, *carriers)
                )
            differences = [D[..., : len(tables)] for D in self._differences]
            cells = _along([D.swapaxes(0, 1) for D in differences], direction)
            cells *= over
            change = _along(differences, cells)
            length = size / (np.einsum("ij,ij->j", direction, change) + 1e-300)
            x += length * direction
            r -= length * change
            z, before = self._nearly(carriers, r), size
            size = np.einsum("ij,ij->j", r, z)
            direction *= size / (before + 1e-300)
            direction += z
        out[:, tables] = x
        for i in tables[size > wanted]:
            out[:, i] = GridInverse(self._p[None, ..., i]).times(b[None, :, i, None]).ravel()
        return out

    def _nearly(self, carriers: list[Floats], r: Floats) -> Floats:
        x = self._mean.times(_along(carriers, r)[None])[0]
        return _along([Q.swapaxes(0, 1) for Q in carriers], x)


def _along(matrices: list[Floats], x: Floats) -> Floats:
    """Multiply each column of `x` by the Kronecker product of its own `matrices`."""
    x, before, n = np.ascontiguousarray(x), 1, x.shape[1]
    for matrix in matrices:
        x = along_axis(np.ascontiguousarray(matrix), x.reshape(before, matrix.shape[1], -1, n))
        before *= len(matrix)
    return x.reshape(-1, n)
