"""The residuals on which a model is tested when its table is too sparse for the deviance.

A marginal model is tested on the margins that it constrains. A model for the whole distribution is
tested on low-order margins that it leaves free (Maydeu-Olivares and Joe, 2006).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations, islice, pairwise
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels import scatter
from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..factors.distribution import Distribution, StoredTable
from ..factors.factor import ratio
from ..linalg import Matrix, Sparse
from ..margins.cells import SparseCells, sort_keys
from ..margins.stack import Axes, Stack, project
from ..memory import require
from ..models.constraints import Rows
from ..models.names import Names
from ..problems.base import Problem
from ..problems.loglinear import JointProblem, LoglinearProblem
from ..problems.marginal import MarginalProblem
from .linearisation import Linearisation
from .projection import Projection
from .quadratic import Residuals
from .survey import totals_of

_MOST_DENSE = 2500  # margin cells; past this, constraints are weighted one by one
_MOST_CELLS = 12_000  # of the margins that are tested
_MOST_MARGINS = 500
_MOST_WORK = 3 * 10**7  # records times margins, or cells times parameters
_SPARSE = 0.06  # share of a matrix's entries, past which a dense product is quicker
_CLOSE = 2.0  # the weight of two variables with a common neighbour, where misfit is likeliest
_ANSWERING = 0.7  # of the records that have a block's nearest pair
_PRIOR = 1.0  # added to an expected count in its weight, so that no one rare cell decides


def constraint_residuals(problem: MarginalProblem, rows: Ints, mu: Floats) -> Residuals:
    """Return the residuals from the nearest margins that meet these constraints.

    Nearness is in Pearson's distance, and the constraints are linearised at `mu`. Unlike those of
    the maximum-likelihood fit, these weights do not depend on how the margins covary in the data.
    """
    mu = np.where(mu < 0, np.abs(problem.observed) / 2, mu)  # as estimating equations may leave it
    found = _linear_residuals(problem, rows, mu)
    if problem.constraints.is_linear:
        return found
    # On a wide table `mu` is far from those margins, and the tangent there misses the constraints.
    return _linear_residuals(problem, rows, np.maximum(found.expected, mu / 4) * (mu > 0))


def _linear_residuals(problem: MarginalProblem, rows: Ints, mu: Floats) -> Residuals:
    stack, y, records = problem.stack, problem.observed, problem.cells.listed()
    given = problem.constraints.take(rows).as_equalities()
    linear = Rows.joined([given.linear, _agreements(stack)], stack.size)
    D = sparse.diags_array(mu, format="csr")
    projection = Projection(replace(given, linear=linear), mu, mu == 0, D)
    J, is_large = projection.J, stack.size > _MOST_DENSE
    if is_large:
        spread = sparse.diags_array(1 / (J.power(2) @ mu)) @ J @ D
    else:
        spread = projection.solved(projection.VJ).T

    # A record's share of a constraint is measured from what the fit expects in its stratum.
    n, at_zero = problem.table.total, projection.h - J @ mu
    is_total = projection.rows < problem.n_fixed
    spread = sparse.diags_array(1.0 - is_total) @ spread
    stratum, means = _stratum_means(problem, records, J, at_zero * ~is_total / n)
    across = sparse.csr_array(J.T @ sparse.diags_array(1.0 - is_total))
    per_cell = None if is_large else across @ spread

    def contributions(which: Ints) -> Matrix:
        cells = problem.indicators(records, which)
        if not is_sparse:
            require(48 * len(which) * stack.size, "Testing this model", "use smaller margins")
        found = cells @ across @ spread if per_cell is None else cells @ per_cell
        if means is not None:
            found = linalg.as_dense(found) - means[stratum[which]] @ spread
        return found if is_sparse else linalg.as_dense(found)

    is_plain = means is None and isinstance(problem.sample, StoredTable)
    is_sparse = is_large and is_plain and _seldom_meet(stack, records, across, spread)
    expected = y - (at_zero + J @ y) @ spread
    names = _names(problem, stack.margins)
    scale = ratio(np.ones(1), np.sqrt(mu))
    labelled, totals = partial(problem.labelled, records.codes), None
    if per_cell is not None and not problem.strata:
        totals = totals_of(partial(problem.indicators, records), per_cell)
    found = Residuals(
        names, stack.sizes, y, expected, scale, records.counts, contributions, labelled
    )
    return replace(found, is_sparse=is_sparse, totals=totals)


def parametric_residuals(
    problem: Problem,
    at: Linearisation,
    table: Distribution,
    records: SparseCells,
    margins: list[Axes],
    unknown: "np.ndarray | None" = None,
) -> Iterator[Residuals]:
    """Yield the residuals of a parametric fit in as many of these margins as is quick.

    `table`, `records` and `margins` are over the axes of the problem. A record adds its own cells
    to the residuals, less what its scores add to the fitted counts.

    `unknown` marks the blanks in `records`. Each margin is then taken on the records that have it,
    which is sound if the blanks are completely at random.
    """
    assert at.scores_of is not None
    strata = problem.inner(at.strata or ())
    of_strata = linalg.as_dense(at.jacobian(at.strata or ()))
    most = min(_MOST_CELLS, _MOST_WORK // of_strata.shape[1])
    if not (chosen := _within(margins, [prod(table.shape[a] for a in x) for x in margins], most)):
        return
    stack, scores_of = Stack(table.shape, chosen), at.scores_of
    jacobian = at.jacobian_of(problem.outer(stack).margins)

    @cache
    def influence() -> Floats:
        return np.ascontiguousarray(at.information.influence(jacobian).T)

    def added(scores: Matrix) -> Floats:
        """Return what each row of scores adds to the fitted counts, by the quickest route."""
        if not isinstance(scores, np.ndarray) and scores.nnz < _SPARSE * prod(scores.shape):
            return scores @ influence()
        if isinstance(jacobian, np.ndarray) and 2 * scores.shape[0] < len(jacobian):
            moves = at.information.influence(linalg.as_dense(scores))
            return linalg.inner_products(moves, jacobian)
        return linalg.product(linalg.as_dense(scores), influence())

    by_stratum = table.cross(strata, stack).toarray() if strata else table.stacked(chosen)[None]
    totals = by_stratum[:, stack.span(0)].sum(axis=1, keepdims=True)
    means, centres = (ratio(x, totals) for x in (by_stratum, added(of_strata)))
    observed = []
    for axes in chosen:
        counts = records.counts * (1 if unknown is None else ~unknown[:, axes].any(axis=1))
        observed.append(replace(records, counts=counts).margin(axes).ravel())
    answering = np.repeat([x.sum() for x in observed], stack.sizes) / totals.sum()
    answering = np.ones(1) if unknown is None else answering

    def shares(codes: Ints, blanks: "np.ndarray | None") -> Floats:
        scores = scores_of(codes if blanks is None else np.where(blanks, table.shape, codes))
        group, fitted = _groups(table.shape, codes, strata), added(scores)
        cells = np.arange(len(codes))[:, None], stack.locate(codes)
        if blanks is None:
            np.subtract((centres - means)[group if strata else 0], fitted, out=fitted)
            fitted[cells] += 1.0
            return fitted
        own = -means[group]
        own[cells] += 1.0
        has = np.column_stack([~blanks[:, axes].any(axis=1) for axes in chosen])
        return own * np.repeat(has, stack.sizes, axis=1) - answering * (fitted - centres[group])

    def draws(n: int, rng: np.random.Generator) -> Floats:
        codes, chances = table.draw(n, rng), records.counts / records.counts.sum()
        return shares(
            codes, None if unknown is None else unknown[rng.choice(len(chances), n, p=chances)]
        )

    own = totals_of(lambda which: stack.incidence(records.codes[which]), width=stack.size)

    def totals_less_fitted(weights: Sparse) -> Floats:
        fitted = totals_of(lambda which: scores_of(records.codes[which]), influence())
        return own(weights) - fitted(weights)

    expected = by_stratum.sum(axis=0) * answering
    yield Residuals(
        _names(problem, chosen),
        stack.sizes,
        np.concatenate(observed),
        expected,
        (expected > 0) / np.sqrt(expected + _PRIOR),
        records.counts,
        lambda which: shares(records.codes[which], None if unknown is None else unknown[which]),
        partial(problem.labelled, records.codes, unknown),
        draws,
        len(margins) - len(chosen),
        totals=None if strata or unknown is not None else totals_less_fitted,
    )


def design_residuals(
    problem: LoglinearProblem, at: Linearisation, table: Distribution
) -> Iterator[Residuals]:
    """Yield the residuals of a log-linear fit: in any constrained margins, and in free ones."""
    margins = free_margins(len(problem.axes), problem.family.generators)
    if isinstance(problem, JointProblem):
        margins = list(dict.fromkeys([*problem.constrained, *margins]))
    return parametric_residuals(problem, at, table, problem.cells.listed(), margins)


def independence_residuals(
    problem: Problem, families: Sequence[tuple[Axes, Axes]], unknown: "np.ndarray | None" = None
) -> Iterator[Residuals]:
    """Yield the residuals of each block of variables against earlier ones, given its parents.

    `families` has each block with its parents, and then the parents alone, parents first. The
    expected counts are Mantel and Haenszel's, so they need no parameters and no summing out.

    `unknown` marks the blanks in the problem's cells. A block is then tested on the records that
    have all that its test needs, which is sound if blanks depend only on earlier answers.
    """
    records, before = problem.cells.listed(), list[int]()
    shape, near = records.shape, dict[int, set[int]]()
    most = min(4 * _MOST_MARGINS, _MOST_WORK // records.n_observed) // len(families) + 2
    for family, parents in families:
        new = [axis for axis in family if axis not in parents]
        close = set().union(*(near.get(axis, ()) for axis in parents))
        earlier = sorted(before, key=close.__contains__)[::-1]
        pairs = [(b, c) for b in earlier if b not in parents for c in new]
        chosen = _within(pairs[:most], [shape[b] * shape[c] for b, c in pairs[:most]], _MOST_CELLS)
        some, blanks = records, None
        if unknown is not None and unknown.any():
            has, chosen = _answering(records, unknown, family, chosen)
            some, blanks = SparseCells(shape, records.codes[has], records.counts[has]), unknown[has]
        if chosen:
            found = _partial(problem, some, blanks, chosen, parents)
            weights = np.repeat([_CLOSE if b in close else 1.0 for b, _ in chosen], found.sizes)
            scale = found.scale * np.sqrt(weights)
            yield replace(found, scale=scale, n_left_out=len(pairs) - len(chosen))
        for axis in family:
            near.setdefault(axis, set()).update(family)
        before += new


def pair_residuals(problem: Problem, pairs: Sequence[Axes]) -> Iterator[Residuals]:
    """Yield the residuals of pairs that are each independent, in as many of them as is quick.

    Nothing is assumed of how one pair goes with another, so the records give the covariance.
    """
    records, shape = problem.cells.listed(), problem.cells.shape
    if chosen := _within(pairs, [shape[a] * shape[b] for a, b in pairs], _MOST_CELLS):
        found = _partial(problem, records, None, chosen, ())
        yield replace(found, draws=None, n_left_out=len(pairs) - len(chosen))


def free_margins(n_axes: int, fitted: Sequence[Axes]) -> list[Axes]:
    """Return the margins of lowest order, from pairs up, that lie within none of the `fitted`.

    Those whose variables the model puts near each other come first.
    """
    holders = [{i for i, axes in enumerate(fitted) if axis in axes} for axis in range(n_axes)]
    near = [set().union(*(fitted[i] for i in own)) for own in holders]
    for order in range(min(2, n_axes), n_axes + 1):
        every = islice(combinations(range(n_axes), order), 100 * _MOST_MARGINS)
        if free := [x for x in every if not set.intersection(*(holders[a] for a in x))]:
            return sorted(free, key=lambda x: (near[x[0]].isdisjoint(near[x[-1]]), x[-1] - x[0]))
    return []


def _answering(
    records: SparseCells, unknown: "np.ndarray", family: Axes, pairs: list[Axes]
) -> tuple["np.ndarray", list[Axes]]:
    """Return which records have a family and the first of these pairs, and which pairs.

    After the first, a pair is passed over if it would leave too few of the records.
    """
    has, kept, least = ~unknown[:, family].any(axis=1), list[Axes](), 0.0
    for pair in pairs:
        if (left := records.counts @ (fewer := has & ~unknown[:, pair[0]])) > max(least, 1):
            has, kept, least = fewer, [*kept, pair], least or _ANSWERING * left
    return np.asarray(has), kept


def _partial(
    problem: Problem,
    records: SparseCells,
    blanks: "np.ndarray | None",
    pairs: list[Axes],
    given: Axes,
) -> Residuals:
    """Return the residuals of some pairs from independence within each stratum of `given`."""
    shape, codes, counts = records.shape, records.codes, records.counts
    stratum = np.unique(_groups(shape, codes, given), return_inverse=True)[1]
    totals = np.bincount(stratum, counts).astype(np.float64)
    used = Stack(shape, ([axis] for pair in pairs for axis in pair))
    require(16 * len(totals) * used.size, "Testing this model", "merge levels")
    places = used.locate(codes)
    cells = places + (stratum * used.size)[:, None]
    by_stratum = scatter.sums(cells, counts, len(totals) * used.size).reshape(len(totals), -1)
    by_stratum /= totals[:, None]  # the share of each level of each variable
    grids = [np.meshgrid(used.places([b]), used.places([c]), indexing="ij") for b, c in pairs]
    left, right = (np.concatenate([grid[i].ravel() for grid in grids]) for i in (0, 1))
    unbiased = np.sqrt(ratio(totals, totals - 1))  # deviations from a stratum's own mean are short

    def products(first: Ints, second: Ints) -> Floats:
        """Multiply the earlier variables' deviations in `first` by the later ones' in `second`."""
        own, out = stratum[first], np.empty((len(first), len(left)))
        cells = places[first], places[second]
        scatter.deviation_products(*cells, own, by_stratum, unbiased, left, right, out)
        return out

    def draws(n: int, rng: np.random.Generator) -> Floats:
        order = np.argsort(stratum, kind="stable")
        ends = np.cumsum(counts[order])
        first = order[np.searchsorted(ends, rng.random(n) * ends[-1]).clip(max=len(ends) - 1)]
        points = np.cumsum(totals)[stratum[first]] - rng.random(n) * totals[stratum[first]]
        return products(first, order[np.searchsorted(ends, points).clip(max=len(ends) - 1)])

    expected = linalg.gram(by_stratum * np.sqrt(totals[:, None]))[left, right]
    starts = np.cumsum([0, *(shape[b] * shape[c] for b, c in pairs)]).tolist()
    observed = scatter.sums(scatter.locate(codes, shape, pairs, starts[:-1]), counts, starts[-1])
    return Residuals(
        _names(problem, pairs),
        [shape[b] * shape[c] for b, c in pairs],
        observed,
        expected,
        1 / np.sqrt(expected + _PRIOR),
        counts,
        lambda which: products(which, which),
        partial(problem.labelled, codes, blanks),
        draws,
    )


def _agreements(stack: Stack) -> Rows:
    """Return rows that make each margin agree with the next on the variables that they share."""
    rows, columns, signs, height = [], [], [], 0
    for pair in pairwise(stack.margins):
        shared = tuple(axis for axis in pair[0] if axis in pair[1])
        for axes, sign in zip(pair, (1.0, -1.0)):
            rows.append(height + project(stack.shape, axes, shared))
            columns.append(stack.places(axes).ravel())
            signs.append(np.full(len(rows[-1]), sign))
        height += prod(stack.shape_of(shared))
    if not height:
        return Rows.none(stack.size)
    places = np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32)
    matrix = sparse.csr_array((np.concatenate(signs), places), shape=(height, stack.size))
    return Rows(matrix, np.zeros(height))


def _seldom_meet(stack: Stack, records: SparseCells, across: Sparse, spread: Sparse) -> bool:
    """Return whether a record adds to few residuals, and two records seldom to the same one."""
    some = np.random.default_rng(0).integers(records.n_observed, size=200)
    touched = (stack.incidence(records.codes[some]) @ across != 0).astype(np.float64)
    width = (touched @ np.diff(sparse.csr_array(spread).indptr)).mean()
    if width * records.n_observed > _MOST_WORK:
        return False
    rows = touched @ abs(spread)
    return bool((rows @ rows.T).nnz < 3 * len(some))


def _stratum_means(
    problem: MarginalProblem, records: SparseCells, J: Sparse, at_zero: Floats
) -> tuple[Ints, Floats | None]:
    """Return each record's stratum, and the mean of `J x` in each under the model, unless zero.

    Constraints that do not hold within strata leave those means free, but for their average.
    """
    strata, stack = problem.inner(problem.strata or ()), problem.stack
    stratum = _groups(records.shape, records.codes, strata)
    if all(set(problem.sampling.strata) <= set(term.given) for term, _ in problem.blocks):
        is_zero = np.abs(at_zero) <= 1e-9 * (abs(J) @ problem.observed) / problem.table.total
        return 0 * stratum, None if is_zero.all() else -at_zero[None]
    sums = (problem.sample.cross(strata, stack) @ J.T).toarray()
    means = ratio(sums, records.margin(strata).reshape(-1, 1))
    return stratum, means - sums.sum(axis=0) / problem.table.total - at_zero


def _within(margins: Sequence[Axes], sizes: list[int], most: int) -> list[Axes]:
    """Return the first margins with at most `most` cells in all, passing over any too large."""
    chosen: list[Axes] = []
    for axes, size in zip(margins, sizes):
        if size <= most and len(chosen) < _MOST_MARGINS:
            chosen.append(axes)
            most -= size
    return chosen


def _groups(shape: Sequence[int], codes: Ints, axes: Axes) -> Ints:
    return sort_keys([shape[axis] for axis in axes], codes.take(np.array(axes, int), axis=1))


def _names(problem: Problem, margins: Sequence[Axes]) -> list[Names]:
    return [tuple(problem.table.names[problem.axes[axis]] for axis in axes) for axes in margins]
