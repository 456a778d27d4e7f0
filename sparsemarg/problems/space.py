"""The stacked margins that tables can have: a centre, and a sparse basis of directions from it."""

from functools import reduce
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..linalg import Sparse, Triplets
from ..margins.stack import Axes, narrow, widen
from ..memory import require
from ..models.constraints import Constraints
from .marginal import MarginalProblem

CONFLICT = 1e-9  # a relative violation that rounding does not explain
_MOST_STEPS = 100


class MarginSpace:
    """Margins that agree wherever they overlap, and that have the sampling totals."""

    def __init__(self, problem: MarginalProblem) -> None:
        self._problem, stack = problem, problem.stack
        self._strata = tuple(sorted(problem.layout.axis[name] for name in problem.sampling.strata))
        totals = np.array(problem.table.total)
        if self._strata:
            totals = stack.part(problem.observed, self._strata)
        self.centre = self._uniform_within(totals)
        # The same, but with something in the strata that were not sampled.
        self.interior = self._uniform_within(np.where(totals > 0, totals, 1e-3 * totals.mean()))
        self.uniform = np.repeat(problem.table.total / np.array(stack.sizes), stack.sizes)
        self.directions = self._basis()

    def along(self, rows: Sparse) -> Sparse:
        """Return `rows @ directions`, in which entries that cancel are exactly zero."""
        return linalg.without_rounding(rows, self.directions)

    def errors(self, constraints: Constraints, point: Floats) -> Floats:
        """Return the relative violations of `constraints` at a positive point."""
        errors = constraints.violations(point)
        errors /= constraints.scales(point + 1e-3 * self.interior, 0.0)
        errors[: self._problem.n_fixed] = 0.0
        return errors

    def meets(self, constraints: Constraints, point: Floats) -> bool:
        return bool(np.abs(self.errors(constraints, point)).max() <= CONFLICT)

    def general_point(self, constraints: Constraints) -> Floats:
        """Return positive margins that satisfy `constraints`, or the nearest that were found.

        Levenberg-Marquardt steps from a random point end at one that has no special structure.
        """
        point = self.interior
        if not self.directions.shape[1]:
            return point
        noise = np.random.default_rng(0).uniform(-1.0, 1.0, self.directions.shape[1])
        shift = self.directions @ (self._room(point) * noise)
        point = point + 0.5 * shift / np.abs(shift / point).max()
        factoriser = linalg.Factoriser()
        for _ in range(_MOST_STEPS):
            worst = np.abs(self.errors(constraints, point)).max()
            if worst < 1e-13 or (point < 1e-30 * self.interior).any():
                break
            room, h = self._room(point), constraints.violations(point)
            live = np.setdiff1d(np.arange(len(h)), constraints.bounded[h[constraints.bounded] == 0])
            rows = self.along(constraints.jacobian(point)[live]) @ sparse.diags_array(room)
            gram = rows @ rows.T
            gram += sparse.diags_array(gram.diagonal() * np.clip(1e-2 * worst**2, 1e-12, 1e-2))
            multipliers = factoriser.factorise(gram).solve(-h[live])
            step = self.directions @ (room * (rows.T @ multipliers))
            if np.abs(step / point).max() < 1e-6 * worst:
                break  # a least-squares point
            point = point + step * 0.7 / max((-step / point).max(), 0.7)
        return point

    def _room(self, point: Floats) -> Floats:
        """Return, for each direction, the smallest cell of `point` that it moves."""
        by_direction = self.directions.tocsc()
        return np.minimum.reduceat(point[by_direction.indices], by_direction.indptr[:-1])

    def _uniform_within(self, totals: Floats) -> Floats:
        stack, parts = self._problem.stack, []
        for axes, size in zip(stack.margins, stack.sizes):
            sums = narrow(totals, self._strata, axes)
            shared = [axis for axis in self._strata if axis in axes]
            spread = widen(sums * (sums.size / size), shared, axes)
            parts.append(np.broadcast_to(spread, stack.shape_of(axes)).ravel())
        return np.concatenate(parts)

    def _basis(self) -> Sparse:
        """Return a sparse basis of the directions in which the stacked margins can move.

        The coordinates are the counts of each subset of a margin, at all but its last levels.
        Margins share the coordinates of the variables that they share. Inclusion and exclusion, one
        axis at a time, gives a margin back from them.
        """
        stack = self._problem.stack
        entries = sum(prod(2 * n - 1 for n in stack.shape_of(axes)) for axes in stack.margins)
        require(200 * entries, "Finding the rank of the constraints", "use smaller margins")
        starts: dict[Axes, int] = {}
        width, blocks = 0, []
        for axes in stack.margins:
            coordinate = np.full(stack.shape_of(axes), -1)
            for keeps in product((False, True), repeat=len(axes)):
                subset = tuple(axis for axis, keep in zip(axes, keeps) if keep)
                if not set(subset) <= set(self._strata):
                    part = coordinate[
                        tuple(slice(-1) if keep else slice(-1, None) for keep in keeps)
                    ]
                    if subset not in starts:
                        starts[subset], width = width, width + part.size
                    part[...] = starts[subset] + np.arange(part.size).reshape(part.shape)
            blocks.append((axes, coordinate.ravel()))

        rows, columns, signs = [], [], []
        for (axes, coordinate), start in zip(blocks, stack.starts):
            block = reduce(Triplets.kronecker, map(_inclusion_exclusion, stack.shape_of(axes)))
            free = coordinate[block.columns] >= 0
            rows.append(start + block.rows[free])
            columns.append(coordinate[block.columns[free]])
            signs.append(block.entries[free])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(signs), places), shape=(stack.size, width))


def _inclusion_exclusion(levels: int) -> Triplets:
    """Return the map from the counts at all levels but the last, and their total, to all counts."""
    every, others = np.arange(levels), np.arange(levels - 1)
    rows = np.concatenate([every, np.full(levels - 1, levels - 1)])
    signs = np.repeat([1.0, -1.0], [levels, levels - 1])
    return Triplets((levels, levels), rows, np.concatenate([every, others]), signs)
