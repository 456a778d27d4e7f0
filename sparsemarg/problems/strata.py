"""The likelihood of `regress`: a table of the responses for each value of the covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsemarg_kernels import cellwise
from sparsemarg_kernels import strata as kernels
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.threads import accumulate

from .. import linalg
from ..errors import ModelError
from ..margins.stack import narrow
from ..memory import require
from ..models.mll import MLLParameterization
from ..models.predictor import Predictor
from ..progress import out_of_time
from .link import DenseLink
from .margin_sweep import SCORE, MarginSweep
from .triangular import TriangularLink

EXACT = 1e-11  # in any `eta`

_FEW_CELLS = 32  # up to which a dense Jacobian is the quicker
_DENSE_CELLS = 1024  # up to which it is there to fall back on
_TINY = -25.0  # logarithm of a cell that differences of cumulative probabilities may lose
_COSTLY = 20  # free parameters, past which the information costs several scores
_GROUP = 16  # strata that share a table in the rough information
_BATCH = 1 << 21  # numbers held at once


@dataclass(frozen=True, eq=False)
class Point:
    beta: Floats
    theta: Floats
    loglik: float
    residual: float  # in `eta`
    score: Floats
    expected: Floats
    observed: Floats | None


class Strata:
    """The likelihood of a regression, over strata of equal covariates.

    `Z` has a row of covariates for each stratum, and `counts` a row of cells.
    """

    def __init__(
        self, mll: MLLParameterization, predictor: Predictor, Z: Floats, counts: Floats
    ) -> None:
        self.mll, self.predictor, self.Z, self.counts = mll, predictor, Z, counts
        size = len(predictor.terms)
        require(300 * size**2, f"The information of {size:,} terms", "zero some effects")

    def at(
        self,
        beta: Floats,
        start: Floats,
        work: int,
        extra: float = 0.0,
        tol: float = 0.0,
        may_stop: bool = True,
    ) -> Point | None:
        """Evaluate the likelihood at `beta`; `None` if a stratum's parameters are incompatible.

        If it `may_stop`, it is also `None` when time runs out on the way.
        """
        if may_stop and out_of_time():
            return None
        out, theta = self._sweep(beta, self.Z, self.counts, start, work, extra, tol, may_stop)
        if out[kernels.FAILURES] or not np.isfinite(out).all():
            return None
        predictor, size = self.predictor, len(self.predictor.terms)
        score, expected, observed = np.split(out[kernels.HEAD :], [size, size + size * size])
        return Point(
            beta,
            theta,
            float(out[kernels.LOGLIK]),
            float(np.sqrt(out[kernels.RESIDUAL])),
            score @ predictor.shares,
            predictor.information(expected * np.nan if work == SCORE else expected),
            predictor.information(observed) if work == kernels.OBSERVED else None,
        )

    def tables(self, beta: Floats, Z: Floats, start: Floats) -> Floats:
        """Return log probabilities at the covariates `Z`, from one `start`; NaN if none exist."""
        start = np.tile(start, (len(Z), 1))
        return self._sweep(beta, Z, start, start, kernels.INVERT, 0.0, EXACT)[1]

    def scores(self, at: Point, stratum: Ints, cell: Ints) -> Floats:
        """Return the score vector of one observation in each given `stratum` and `cell`."""
        used, position = np.unique(stratum, return_inverse=True)
        (j, c), t, margins = self.predictor.terms.T, self.counts.shape[1], self._by_margins
        found = np.empty((len(cell), len(j)))
        step, order = (
            margins.batch(kernels.EXPECTED) if margins else _BATCH // t**2 + 1,
            np.argsort(position),
        )
        cuts = np.searchsorted(position[order], range(step, len(used), step))
        for first, rows in zip(range(0, len(used), step), np.split(order, cuts)):
            some, within = used[first : first + step], position[rows] - first
            Z, theta = self.Z[some], at.theta[some]
            eta = Z @ self.predictor.slopes(at.beta).T
            if (
                margins
                and (tables := margins.invert(eta, theta, kernels.EXPECTED, EXACT)).are_solved
            ):
                columns = np.searchsorted(margins.free, j)
                found[rows] = margins.inverses(tables)[cell[rows], within][:, columns]
                continue
            R = np.full((len(Z), t, t), np.nan)
            self._dense_sweep(at.beta, Z, self.counts[some], theta, kernels.EXPECTED, 0.0, EXACT, R)
            found[rows] = R[within, cell[rows]][:, j]
        return (found * self.Z[stratum][:, c]) @ self.predictor.shares

    def first_point(self, extra: float, work: int = kernels.EXPECTED) -> Point:
        """Return a start near the pooled table; failing that, independence; or else uniformity."""
        shape, pooled = self.mll.shape, self.counts.sum(axis=0)
        pooled = (pooled / pooled.sum() + 0.02 / len(pooled)).reshape(shape) / 1.02
        apart = np.ones(())
        for axis in range(len(shape)):
            apart = np.multiply.outer(apart, narrow(pooled, range(len(shape)), [axis]))
        (j, c), shares = self.predictor.terms.T, self.predictor.shares
        some = self.Z[:: 1 + len(self.Z) // 2000]
        gram = (some.T @ some)[np.ix_(c, c)] * (j[:, None] == j)
        for table in (pooled, apart, np.full(shape, 1 / pooled.size)):
            wanted = (self.mll.parameters_of(table)[j] * some.sum(axis=0)[c]) @ shares
            beta = linalg.least_squares(shares.T @ (shares.T @ gram).T, wanted)
            # A pooled table of many cells is rough, and Newton's method strays from it.
            origin = apart if self._by_margins else table
            start = self.tables(beta, some.mean(axis=0)[None], np.log(origin).ravel())
            if self._by_margins and np.isnan(start).any():
                continue
            start = np.repeat(np.nan_to_num(start), len(self.Z), axis=0)
            if point := self.at(beta, start, work, extra, 1e-8, may_stop=False):
                return point
        raise ModelError(
            "No coefficients were found that give every stratum a table; global logits need an"
            " intercept in their formula"
        )

    @property
    def has_costly_information(self) -> bool:
        """Whether it pays to climb by the score alone, with `rough_information` for curvature."""
        margins = self._by_margins
        return margins is not None and len(margins.free) > _COSTLY and len(self.Z) >= 2 * _GROUP

    def rough_information(self, at: Point, observed: bool) -> list[Floats]:
        """Return the observed information if asked, and the expected, with like strata grouped.

        A group has one table, at its mean covariates. The list is empty if some group has none.
        """
        margins, totals, (j, c) = self._by_margins, self.counts.sum(axis=1), self.predictor.terms.T
        assert margins is not None
        work, j = kernels.OBSERVED if observed else kernels.EXPECTED, margins.free.searchsorted(j)
        sums, slopes = np.zeros((1 + observed, len(j), len(j))), self.predictor.slopes(at.beta)
        for rows in _groups(self.Z, totals, min(max(len(self.Z) // _GROUP, 4), 64)):
            shares, Z = totals[rows] / totals[rows].sum(), self.Z[rows]
            eta, start = slopes @ (shares @ Z), np.einsum("i,ij", shares, at.theta[rows])
            tables = margins.invert(eta[None], start[None], work, 1e-2)
            if not tables.are_solved or out_of_time():
                return []
            each = margins.derivatives(tables, self.counts[rows].sum(axis=0)[:, None], work)[1]
            sums += np.array(each)[:, 0, j[:, None], j] * (Z.T * shares @ Z)[c[:, None], c]
        return [self.predictor.information(np.tril(one)) for one in sums[::-1]]

    def reach(self, change: Floats) -> float:
        """Return a bound on how far a `change` in `beta` moves any `eta`."""
        return float((np.abs(self.predictor.slopes(change)) @ self.extent).max())

    @cached_property
    def extent(self) -> Floats:
        return np.array([max(column.max(), -column.min()) for column in self.Z.T])

    def deviance(self, theta: Floats) -> float:
        m = np.exp(theta) * self.counts.sum(axis=1, keepdims=True)
        return float(sum(cellwise.each(cellwise.deviance, (self.counts.ravel(), m.ravel()))))

    @cached_property
    def _dense_link(self) -> kernels.Link:
        link = DenseLink(self.mll, bytes_each=1000)
        indices = link.M.indptr, link.M.indices, link.C.indptr, link.C.indices
        return kernels.Link._make([*(x.astype(np.int64) for x in indices), link.C.data])

    @cached_property
    def _by_margins(self) -> MarginSweep | None:
        if self.counts.shape[1] <= _FEW_CELLS:
            return None
        pooled, every = self.counts.sum(axis=0).reshape(self.mll.shape), range(len(self.mll.shape))
        modes = [int(narrow(pooled, every, [axis]).argmax()) for axis in every]
        return MarginSweep(TriangularLink(self.mll, modes), self.predictor.terms)

    def __getstate__(self) -> dict[str, object]:
        return {key: x for key, x in vars(self).items() if key != "_by_margins"}

    def _sweep(
        self,
        beta: Floats,
        Z: Floats,
        counts: Floats,
        start: Floats,
        work: int,
        extra: float,
        tol: float,
        may_stop: bool = False,
    ) -> tuple[Floats, Floats]:
        """Return the sums that `work` asks for, laid out as the kernel's, and the tables."""
        if not (margins := self._by_margins):
            return self._dense_sweep(beta, Z, counts, start, work, extra, tol)
        size, slopes = len(self.predictor.terms), self.predictor.slopes(beta)
        out, theta = np.zeros(kernels.HEAD + size * (1 + 2 * size)), np.empty_like(start)
        is_extreme = np.minimum(start.min(axis=1), -np.abs(Z @ slopes.T).max(axis=1)) < _TINY
        for rows in _batches(Z, is_extreme, margins.batch(work)):
            z, y, old, eta = Z[rows], counts[rows], start[rows], Z[rows] @ slopes.T
            with np.errstate(all="ignore"):  # incompatible parameters send cells to zero
                tables = margins.invert(eta, old, work, tol)
            theta[rows] = tables.theta.T
            if tables.are_solved:
                if work != kernels.INVERT:
                    margins.add_up(tables, z, y, extra, work, out)
            elif start.shape[1] <= _DENSE_CELLS and is_extreme[rows[0]]:
                old = np.where(np.isnan(theta[rows]), old, theta[rows])
                sums, theta[rows] = self._dense_sweep(beta, z, y, old, work, extra, tol)
                out += sums
            else:
                out[kernels.FAILURES] += 1
            out[kernels.FAILURES] += may_stop and out_of_time()
            if out[kernels.FAILURES] and work != kernels.INVERT:
                break
        return out, theta

    def _dense_sweep(
        self,
        beta: Floats,
        Z: Floats,
        counts: Floats,
        start: Floats,
        work: int,
        extra: float,
        tol: float,
        inverses: Floats | None = None,
    ) -> tuple[Floats, Floats]:
        slopes, terms, theta = (
            self.predictor.slopes(beta),
            self.predictor.terms,
            np.empty_like(start),
        )
        link, R = self._dense_link, np.empty((0, 0, 0)) if inverses is None else inverses

        def task(first: int, last: int, out: Floats) -> None:
            z, y, old, new, inverse = (x[first:last] for x in (Z, counts, start, theta, R))
            kernels.sweep(link, slopes, terms, z, y, extra, old, new, inverse, tol, work, out)

        cost, length = 10 * start.shape[1] ** 3 + len(terms) ** 2, len(terms) * (1 + 2 * len(terms))
        return accumulate(task, len(Z), cost, kernels.HEAD + length), theta


def _batches(Z: Floats, is_extreme: "np.ndarray", most: int) -> Iterator[Ints]:
    """Yield batches of like rows, which can share a table's factors. Extreme rows keep apart."""
    variety = [-len(np.unique(column[:200])) for column in Z.T]
    order = np.lexsort(Z.T[np.argsort(variety)])
    for rows in (order[~is_extreme[order]], order[is_extreme[order]]):
        if len(rows):
            yield from np.array_split(rows, -(-len(rows) // most))


def _groups(Z: Floats, weights: Floats, n: int) -> list[Ints]:
    """Return `n` groups of like rows, by splitting the widest in its widest column each time."""

    def widest(rows: Ints) -> tuple[float, Ints, "np.ndarray"]:
        centred = unit[rows] - np.average(unit[rows], axis=0, weights=weights[rows])
        squares = weights[rows] @ centred**2
        is_above = centred[:, squares.argmax()] > 0
        return float(squares.max()) * (0 < is_above.sum() < len(rows)), rows, is_above

    spread = Z.std(axis=0)
    unit = Z / np.where(spread > 0, spread, np.inf)
    groups = [widest(np.arange(len(Z)))]
    while len(groups) < n and groups[-1][0]:
        _, rows, is_above = groups.pop()
        groups += widest(rows[is_above]), widest(rows[~is_above])
        groups.sort(key=lambda group: group[0])
    return [rows for _, rows, _ in groups]
