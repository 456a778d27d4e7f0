"""Sums over the cells of `m = exp(theta[0] + X theta[1:])`: for a listed `X`, and for baskets.

A design leaves out the cells that the data send to zero, and the subsets that are then redundant.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import in_figures
from ..factors.distribution import StoredTable
from ..linalg import Matrix, Sparse
from ..linalg.programs import minimise
from ..margins.cells import SparseCells, decode, sort_keys
from ..margins.stack import Stack, widen
from ..memory import require
from .relational import RelationalProblem
from .relational_sums import RowSums


class RelationalDesign(ABC):
    """The design of a relational model, as sums over its cells.

    Its "margins" are the total, and then the sums over the subsets in `columns`.
    """

    columns: Ints
    n_cells: int
    constant: Floats | None  # the `c` with `X c = 1`, if there is an overall effect
    n_allowed: int  # these three are of the model, whatever the data are
    dimension: int
    has_overall_effect: bool

    @cached_property
    def stack(self) -> Stack:
        return Stack([len(self.columns)], [(), (0,)])

    @abstractmethod
    def rows(self, codes: Ints) -> Matrix:
        """Return the rows of `X` for the cells `codes`, which must be in the design."""

    @abstractmethod
    def start(self, target: Floats) -> Floats: ...

    @abstractmethod
    def margins(self, theta: Floats) -> Floats: ...

    @abstractmethod
    def gram(self, theta: Floats) -> Matrix:
        """Return the Gram matrix `(1 X)' diag(m) (1 X)`."""

    @abstractmethod
    def extent(self, t: Floats) -> tuple[float, float]:
        """Return the least and the greatest `a` for which some distribution has `X'p = a t`."""

    def bounds(self, t: Floats) -> tuple[float, float]:
        """Return an interval that contains `extent(t)` and is cheap to compute."""
        return self.extent(t)

    def slope(self, theta: Floats, t: Floats) -> Floats:
        """Return `d theta / d gamma`. Past its first entry it is `F^-1 t`."""
        return linalg.Factoriser().factorise(self.gram(theta)).solve(np.append(0.0, t))

    @abstractmethod
    def margin(self, theta: Floats, axes: Sequence[int]) -> Floats:
        """Return the margin of `m` over `axes`, in that order."""

    @abstractmethod
    def cross(self, theta: Floats, axes: Sequence[int]) -> Matrix:
        """Return the Jacobian of the margin over sorted `axes` with respect to `theta[1:]`."""

    @abstractmethod
    def draw(self, theta: Floats, n: int, rng: np.random.Generator) -> Ints: ...

    @abstractmethod
    def estimable(self) -> "np.ndarray":
        """Return a mask of the `columns` whose parameters are identifiable."""


class ListedDesign(RelationalDesign):
    def __init__(self, problem: RelationalProblem, zeros: Ints) -> None:
        """Build the design from `problem.X`, leaving out the rows at the indices `zeros`."""
        assert problem.flat is not None
        assert problem.X is not None
        self.shape, X, self.n_allowed = problem.cells.shape, problem.X, len(problem.flat)
        self._gram, self.columns, self.constant = _analysed(sums := RowSums(X))
        self.dimension, self.has_overall_effect = len(self.columns), self.constant is not None
        self.flat = np.delete(problem.flat, zeros)
        if len(zeros):
            X = X[np.delete(np.arange(X.shape[0]), zeros)]
            self._gram, self.columns, self.constant = _analysed(sums := RowSums(X))
        self.X = X[:, self.columns] if len(self.columns) < X.shape[1] else X
        self.X.sort_indices()
        self._sums = sums if self.X is X else RowSums(self.X)
        self.n_cells = len(self.flat)

    def rows(self, codes: Ints) -> Matrix:
        return self.X[np.searchsorted(self.flat, sort_keys(self.shape, codes))]

    def start(self, target: Floats) -> Floats:
        """Return the `theta` of the uniform table, or of the nearest that the model allows."""
        level, theta = np.log(target[0] / self.n_cells), np.zeros(len(target))
        gram = self._gram[self.columns][:, self.columns]
        theta[1:] = level * linalg.Factoriser().factorise(gram).solve(self.margins(theta)[1:])
        return theta

    def margins(self, theta: Floats) -> Floats:
        return self._sums.margins(theta)

    def gram(self, theta: Floats) -> Matrix:
        return self._sums.gram(theta)

    def bounds(self, t: Floats) -> tuple[float, float]:
        shortest = (self.X @ np.ones(len(t))).min()
        return float(shortest / t.sum()), float((self._sums.largest / t).min())

    def extent(self, t: Floats) -> tuple[float, float]:
        return self._furthest(t, 1.0), self._furthest(t, -1.0)

    def margin(self, theta: Floats, axes: Sequence[int]) -> Floats:
        return self._cells(theta).margin(axes)

    def cross(self, theta: Floats, axes: Sequence[int]) -> Matrix:
        shape, cells = [self.shape[axis] for axis in axes], self._cells(theta)
        places = sort_keys(shape, cells.codes.take(np.array(axes, int), axis=1))
        return linalg.selection(places, cells.counts, prod(shape)).T.tocsr() @ self.X

    def draw(self, theta: Floats, n: int, rng: np.random.Generator) -> Ints:
        return StoredTable(self._cells(theta)).draw(n, rng)

    def estimable(self) -> "np.ndarray":
        return linalg.identifiable(self._gram)[self.columns]

    def _m(self, theta: Floats) -> Floats:
        return np.exp(theta[0] + self.X @ theta[1:])

    def _cells(self, theta: Floats) -> SparseCells:
        return SparseCells(self.shape, decode(self.shape, self.flat), self._m(theta))

    def _furthest(self, t: Floats, sign: float) -> float:
        """Return one end of `extent(t)`, by column generation from the point `t` alone."""
        listed = np.zeros(self.X.shape[0], bool)
        rows, b = sparse.csr_array(t[None]), np.append(1.0, np.zeros(len(t)))
        while True:
            A = sparse.block_array([[None, np.ones((1, rows.shape[0]))], [-t[:, None], rows.T]])
            result = minimise(np.append(sign, np.zeros(rows.shape[0])), A_eq=A, b_eq=b)
            gains = result.eqlin.marginals[0] + self.X @ result.eqlin.marginals[1:]
            # The tolerances hold after HiGHS's scaling, so a listed cell may still seem to gain.
            if not len(wanted := np.flatnonzero((gains > 1e-6) & ~listed)):
                return float(result.x[0])
            best = wanted[np.argsort(-gains[wanted], kind="stable")[: 500 + 5 * len(t)]]
            rows, listed[best] = sparse.vstack([rows, self.X[best]]), True


class BasketDesign(RelationalDesign):
    """The design over all non-empty sets of items. Its sums factorise, so no set is listed."""

    def __init__(self, n_items: int, bought: Ints) -> None:
        self.columns, self.n_cells = bought, 2 ** len(bought) - 1
        self.constant = np.ones(1) if len(bought) == 1 else None
        self.n_allowed, self.dimension = 2**n_items - 1, n_items
        self.has_overall_effect = n_items == 1

    def rows(self, codes: Ints) -> Matrix:
        return _Rows(codes, self.columns)

    def start(self, target: Floats) -> Floats:
        shares = np.minimum(target[1:] / target[0], 0.9)
        odds = shares / (1 - shares)
        for _ in range(200):  # shrunk until their total is not far too large
            if np.log1p(odds).sum() < np.log1p(2 * target[0]):
                break
            odds *= 0.8
        return np.append(0.0, np.log(odds))

    def margins(self, theta: Floats) -> Floats:
        shares, whole, some = self._sums(theta)
        return np.append(some, whole * shares)

    def gram(self, theta: Floats) -> Matrix:
        shares, whole, some = self._sums(theta)
        every = np.append(1.0, shares)
        gram = whole * np.outer(every, every)
        np.fill_diagonal(gram, np.append(some, whole * shares))
        return gram

    def extent(self, t: Floats) -> tuple[float, float]:
        return float(1 / t.sum()), float(1 / t.max())

    def margin(self, theta: Floats, axes: Sequence[int]) -> Floats:
        out, odds = self._with_empty(theta, axes), np.exp(theta[1:])
        others = np.log1p(odds[~np.isin(self.columns, axes)]).sum()
        out[(0,) * len(axes)] = np.exp(theta[0]) * np.expm1(others)
        return out

    def cross(self, theta: Floats, axes: Sequence[int]) -> Matrix:
        size, shares = 2 ** len(axes), self._sums(theta)[0]
        require(24 * size * len(shares), f"The variances of {in_figures(size)} cells", "use fewer")
        m, out = self._with_empty(theta, axes), np.empty((size, len(shares)))
        for j, (item, share) in enumerate(zip(self.columns.tolist(), shares)):
            out[:, j] = (m * (widen(np.arange(2), [item], axes) if item in axes else share)).ravel()
        return out

    def draw(self, theta: Floats, n: int, rng: np.random.Generator) -> Ints:
        """Draw `n` baskets: the first item of each, and then each later item independently."""
        shares, items = self._sums(theta)[0], np.arange(len(self.columns))
        first = shares * np.cumprod(np.append(1.0, 1 - shares[:-1]))
        chosen = rng.choice(items, n, p=first / first.sum())[:, None]
        codes = np.zeros((n, self.dimension), np.uint8)
        later = (items > chosen) & (rng.random((n, len(items))) < shares)
        codes[:, self.columns] = (items == chosen) | later
        return codes

    def estimable(self) -> "np.ndarray":
        return np.ones(len(self.columns), bool)

    def _sums(self, theta: Floats) -> tuple[Floats, float, float]:
        """Return each item's share, and the totals with and without the empty basket."""
        odds = np.exp(theta[1:])
        log = np.log1p(odds).sum()
        return odds / (1 + odds), np.exp(theta[0] + log), np.exp(theta[0]) * np.expm1(log)

    def _with_empty(self, theta: Floats, axes: Sequence[int]) -> Floats:
        shares = np.zeros(self.dimension)
        shares[self.columns], whole, _ = self._sums(theta)
        return reduce(
            np.multiply.outer, ([1 - shares[a], shares[a]] for a in axes), np.array(whole)
        )


class _Rows:
    """Some columns of the codes, as a matrix that is not copied to floats."""

    __array_ufunc__ = None

    def __init__(self, codes: Ints, columns: Ints) -> None:
        self._codes, self._columns = codes, columns

    def __matmul__(self, theta: Floats) -> Floats:
        every = np.zeros(self._codes.shape[1])
        every[self._columns] = theta
        return np.einsum("ij,j", self._codes, every)

    def __rmatmul__(self, weights: Floats) -> Floats:
        return np.einsum("i,ij", weights, self._codes)[self._columns]


def design_of(problem: RelationalProblem, zeros: Ints) -> RelationalDesign:
    if problem.X is not None:
        return ListedDesign(problem, zeros)
    return BasketDesign(len(problem.axes), np.delete(np.arange(len(problem.axes)), zeros))


def _analysed(sums: RowSums) -> tuple[Sparse, Ints, Floats | None]:
    """Return `X'X`, its independent columns, and the `c` with `X c = 1` on them, or `None`."""
    X, zero = sums.X, np.zeros(sums.X.shape[1] + 1)
    gram, totals = sparse.csr_array(sums.gram(zero)[1:, 1:]), sums.margins(zero)[1:]
    columns, c = linalg.independent_rows(gram), np.zeros(X.shape[1])
    solve = linalg.Factoriser().factorise(gram[columns][:, columns]).solve
    c[columns] = solve(totals[columns])
    if c @ totals < (1 - 1e-3) * X.shape[0]:  # the squared residuals are far from zero
        return gram, columns, None
    c[columns] += solve(((1 - X @ c) @ X)[columns])  # which removes rounding
    return gram, columns, c[columns] if np.abs(X @ c - 1).max() < 1e-9 else None
