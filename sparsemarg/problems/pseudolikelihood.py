"""Besag's pseudo-likelihood of a log-linear model, from the observed cells alone.

It is the sum over variables of `log p(variable | the others)`, so it needs no normalising constant.
An effect has one set of parameters, which the conditionals of all its variables share. Its features
are the products of its variables' contrasts. Records are columns throughout.
"""

from functools import partial, reduce
from itertools import chain, combinations
from math import comb

import numpy as np

from sparsemarg_kernels import conditionals
from sparsemarg_kernels.jit import Floats, Ints
from sparsemarg_kernels.threads import accumulate

from .. import linalg
from ..errors import in_figures
from ..margins.cells import SparseCells
from ..margins.stack import Axes
from ..memory import require

_FEWER = "leave some variables out, merge levels, or lower the order"
_HIGHER = "pass penalties that stop higher"


class Candidates:
    """Every effect of up to `order` variables, numbered by order and then lexicographically.

    Levels that are never observed are left out, and so are variables with only one that is.

    Attributes:
        axes: The table's axis of each variable.
        seen: The numbers of each variable's observed levels.
        contrasts: For each variable, a matrix of contrasts by observed levels.
        features: Each contrast at each record.
        members: A row of variables for each effect, filled out with -1.
        orders: The number of variables of each effect.
        sizes: The number of parameters of each effect.
    """

    def __init__(self, cells: SparseCells, order: int) -> None:
        self.counts = cells.counts
        margins = [np.bincount(column, self.counts) for column in cells.codes.T]
        self.axes = [axis for axis, own in enumerate(margins) if np.count_nonzero(own) > 1]
        self.seen = [np.flatnonzero(margins[axis]) for axis in self.axes]
        self.widths = np.array([len(own) - 1 for own in self.seen], np.int64)
        self.starts, p, n = _ends(self.widths), len(self.axes), len(self.counts)
        self.order = min(order, p)
        count, width = sum(comb(p, k + 1) for k in range(self.order)), int(self.starts[-1])
        prefix = int(self.widths.max(initial=1)) ** max(self.order - 2, 0)
        needed = (80 + 12 * self.order) * count + 8 * width * prefix * (12 * n + 4 * width)
        require(needed, f"A lasso among {in_figures(count)} effects", _FEWER)
        self.contrasts = [_contrasts(margins[a][own]) for a, own in zip(self.axes, self.seen)]
        self.codes, self.features = np.empty((p, n), np.int32), np.empty((width, n))
        for v, axis in enumerate(self.axes):
            self.codes[v] = np.searchsorted(self.seen[v], cells.codes[:, axis])
            self.features[self.rows(v)] = self.contrasts[v][:, self.codes[v]]
        self.members, at = np.full((count, self.order), -1, np.int32), 0
        for k in range(1, self.order + 1):
            own = np.fromiter(chain.from_iterable(combinations(range(p), k)), np.int32)
            self.members[at : at + comb(p, k), :k] = own.reshape(-1, k)
            at += comb(p, k)
        self.orders = (self.members >= 0).sum(axis=1)
        self.sizes = np.append(self.widths, 1)[self.members].prod(axis=1)

    def rows(self, v: int) -> slice:
        """Return where a variable's contrasts are among the features."""
        return slice(self.starts[v], self.starts[v + 1])

    def variables(self, effect: int) -> Axes:
        return tuple(self.members[effect, : self.orders[effect]].tolist())

    def number(self, variables: Axes) -> int:
        """Return the number of the effect of some sorted variables."""
        p, k = len(self.axes), len(variables)
        later = sum(comb(p - 1 - v, k - i) for i, v in enumerate(variables))
        return sum(comb(p, j + 1) for j in range(k)) - 1 - later

    def score_lengths(self, residuals: Floats) -> Floats:
        """Return the length of every effect's score, from the weighted residuals of contrasts."""
        squares = [np.add.reduceat(residuals.sum(axis=1) ** 2, self.starts[:-1])]
        for k in range(self.order - 1):
            prefixes = combinations(range(len(self.axes) - 2), k)
            squares += [self._with_each_pair(prefix, residuals) for prefix in prefixes]
        return np.sqrt(np.concatenate(squares))

    def _with_each_pair(self, prefix: Axes, residuals: Floats) -> Floats:
        """Return the squared scores of the effects that add two later variables to `prefix`.

        A score is a sum of products of contrasts, with a residual in the place of each in turn.
        """
        starts = self.starts[prefix[-1] + 1 if prefix else 0 : -1]
        Z, R, cuts = self.features[starts[0] :], residuals[starts[0] :], starts - starts[0]
        plain, replaced = np.ones((1, Z.shape[1])), np.zeros((1, Z.shape[1]))
        for own in map(self.rows, prefix):
            replaced = _crossed(replaced, self.features[own]) + _crossed(plain, residuals[own])
            plain = _crossed(plain, self.features[own])
        squares = np.zeros((len(Z), len(Z)))
        for f, t in zip(plain, replaced):
            half = linalg.inner_products(f * R + t / 2 * Z if prefix else R, Z)
            squares += (half + half.T) ** 2
        if len(cuts) < len(Z):
            squares = np.add.reduceat(np.add.reduceat(squares, cuts), cuts, axis=1)
        return squares[np.triu_indices(len(cuts), 1)]


class PseudoLikelihood:
    """The pseudo-likelihood in the parameters of some `effects`, which include the main effects.

    Attributes:
        ends: Where each effect's parameters end.
        places: The parameters of each variable's conditional in turn, which end at `cuts`.
    """

    def __init__(self, candidates: Candidates, effects: Ints) -> None:
        self._candidates, self.ends = candidates, _ends(candidates.sizes[effects])
        widths, (height, n) = candidates.widths, candidates.features.shape
        p = len(widths)
        rows_of: dict[Axes, Ints] = {(v,): np.arange(height)[candidates.rows(v)] for v in range(p)}
        rows: list[list[Ints]] = [[] for _ in range(p)]
        places: list[list[Ints]] = [[] for _ in range(p)]
        for effect, first, last in zip(effects, self.ends, self.ends[1:]):
            variables = candidates.variables(effect)
            own, before = np.arange(first, last), 1
            for i, v in enumerate(variables):
                others, d = variables[:i] + variables[i + 1 :], widths[v]
                if others not in rows_of:
                    rows_of[others] = np.arange(height, height := height + len(own) // d)
                rows[v].append(rows_of[others])
                places[v].append(own.reshape(before, d, -1).swapaxes(0, 1).reshape(d, -1))
                before *= d
        self._rows = [np.concatenate(own) for own in rows]
        self.places = np.concatenate([np.hstack(own).ravel() for own in places])
        depths = np.array([len(own) for own in self._rows])
        self.cuts = _ends(sizes := widths * depths)
        needed = 8 * (
            int(sizes @ sizes)
            + 3 * int(sizes.max()) ** 2
            + n * (int(height) + 2 * int(sizes.max()))
        )
        require(needed, f"The pseudo-likelihood in {self.ends[-1]:,} parameters", _HIGHER)
        self._features = np.empty((height, n))
        for variables, own in rows_of.items():
            factors = [candidates.features[candidates.rows(v)] for v in variables]
            self._features[own] = reduce(_crossed, factors) if factors else 1.0
        self._probabilities = np.empty_like(candidates.features)
        runs = np.column_stack([candidates.starts, _ends(depths), self.cuts])
        self._layout = np.concatenate(self._rows), runs, self._probabilities
        # By variable, the map from parameters of contrasts to those of logits on the first level.
        self._to_logits = [
            np.ascontiguousarray((C[:, 1:] - C[:, :1]).T) for C in candidates.contrasts
        ]

    def evaluate(self, beta: Floats, counts: Floats) -> tuple[float, Floats]:
        """Return the log pseudo-likelihood of `counts` at `beta`, and its score."""
        slopes = self._mapped(beta[self.places], self._to_logits)
        data = slopes, self._features, self._candidates.codes, counts, *self._layout
        task = partial(conditionals.evaluate, *data)
        out = accumulate(task, len(counts), len(slopes), len(slopes) + 1)
        scores = self._mapped(out[:-1], [D.T for D in self._to_logits])
        return float(out[-1]), np.bincount(self.places, scores).astype(float)

    def residuals(self, counts: Floats) -> Floats:
        """Return each contrast less its conditional mean at the last `evaluate`, times `counts`."""
        candidates, left = self._candidates, self._candidates.features.copy()
        for v, (C, D) in enumerate(zip(candidates.contrasts, self._to_logits)):
            own = candidates.rows(v)
            left[own] -= C[:, :1] + linalg.transposed_product(D, self._probabilities[own])
        left *= counts
        return left

    def information(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return minus the Hessian at the last `evaluate`, as flat blocks, and its diagonal.

        It is the sum of a block for each variable, on that variable's `places`.
        """
        sizes = np.diff(self.cuts)
        blocks, diagonal = np.empty(sizes @ sizes), np.zeros(self.ends[-1])
        for v, (block, size) in enumerate(zip(np.split(blocks, (sizes**2).cumsum()), sizes)):
            D, p = self._to_logits[v], self._probabilities[self._candidates.rows(v)]
            H = _logit_information(self._features[self._rows[v]], p, counts)
            for _ in range(2):  # on the left, and on the right
                H = linalg.transposed_product(D, H.reshape(len(D), -1)).reshape(size, size).T
            block[:] = H.ravel()
            diagonal[self.places[self.cuts[v] : self.cuts[v + 1]]] += H.diagonal()
        return blocks, diagonal

    def _mapped(self, flat: Floats, maps: list[Floats]) -> Floats:
        """Multiply each variable's matrix, of those that lie end to end in `flat`, by its map."""
        parts = zip(maps, np.split(flat, self.cuts[1:-1]))
        return np.concatenate([linalg.product(D, x.reshape(len(D), -1)).ravel() for D, x in parts])


def _logit_information(X: Floats, p: Floats, counts: Floats) -> Floats:
    """Return the information of a multinomial regression on `X`. `p` lacks the first level."""
    if len(p) == 1:
        return linalg.gram((X * np.sqrt(counts * p[0] * (1 - p[0]))).T)
    X = X * np.sqrt(counts)
    means, d, m = _crossed(p, X), len(p), len(X)
    H, levels = np.ascontiguousarray(-linalg.gram(means.T)), np.arange(d)
    H.reshape(d, m, d, m)[levels, :, levels] += linalg.inner_products(means, X).reshape(d, m, m)
    return H


def _contrasts(margin: Floats) -> Floats:
    """Return contrasts of the levels that have mean 0, are uncorrelated, and average variance 1.

    Before centring they are orthogonal and equally long, so that the length of an effect does not
    depend on the order of the levels, and a rare level gets no more weight than a common one.
    """
    p = margin / margin.sum()
    # The constant is given the largest eigenvalue, to tell it from a very rare level.
    variances, vectors = linalg.spectrum(np.diag(p) - np.outer(p, p) + 2 / len(p))
    C = vectors[:, :-1].T / np.sqrt(max(variances[:-1].mean(), 1e-15))
    return np.ascontiguousarray(C - (C @ p)[:, None])


def _crossed(a: Floats, b: Floats) -> Floats:
    """Return the product of each row of `a` with each row of `b`."""
    return (a[:, None] * b).reshape(-1, a.shape[1])


def _ends(sizes: Ints) -> Ints:
    return np.append(0, np.cumsum(sizes))
