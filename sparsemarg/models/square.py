"""Ready-made log-linear models for the margin of two variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ..errors import ModelError
from ..linalg import Sparse
from ..tables.levels import numbers_in
from .base import Model
from .loglinear import Loglinear
from .names import Names, as_margin, margin_text
from .ordinal import check_order, check_spacing
from .pieces import AllLevels, Columns


def quasi_independence(a: str, b: str) -> Model:
    """Return the model of independence of `a` and `b` off the diagonal, which is fitted exactly.

    Args:
        a: One variable.
        b: The other.

    Returns:
        A log-linear model for `fit`.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.quasi_independence("A", "B"))
        >>> round(fit.deviance, 2), fit.df
        (1.39, 1)

    References:
        Agresti (2013), Categorical Data Analysis, third edition, chapter 11.
    """
    return _model("quasi_independence", Diagonal(as_margin([a, b])))


def symmetry(a: str, b: str) -> Model:
    """Return the model of a symmetric square table: `P(a = i, b = j) = P(a = j, b = i)`.

    Args:
        a: One variable.
        b: The other.

    Returns:
        A log-linear model for `fit`.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.symmetry("A", "B"))
        >>> round(fit.deviance, 2), fit.df
        (8.58, 3)

    References:
        Bowker (1948), A test for symmetry in contingency tables.
    """
    return _model("symmetry", Pairs(as_margin([a, b]), least=0), main_effects=False)


def quasi_symmetry(a: str, b: str) -> Model:
    """Return the model in which `a` and `b` have a symmetric association and free margins.

    Args:
        a: One variable.
        b: The other.

    Returns:
        A log-linear model for `fit`.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.quasi_symmetry("A", "B"))
        >>> round(fit.deviance, 2), fit.df
        (1.39, 1)

    References:
        Agresti (2013), Categorical Data Analysis, third edition, chapter 11.
    """
    return _model("quasi_symmetry", Pairs(as_margin([a, b]), least=1))


def linear_by_linear(a: str, b: str, scores: Mapping[str, Sequence[float]] | None = None) -> Model:
    """Return the model whose association is one parameter times the scores of two variables.

    Args:
        a: One variable.
        b: The other.
        scores: A dict from a variable to a score for each level. The default is its labels if they
            are all numbers, and otherwise 1, 2, 3, ...

    Returns:
        A log-linear model for `fit`.

    Raises:
        ModelError: If `scores` is not a dict by `a` or `b`.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.linear_by_linear("A", "B"))
        >>> round(fit.deviance, 2), fit.df
        (26.97, 3)

    References:
        Goodman (1979), Simple models for the analysis of association in cross-classifications
        having ordered categories.
    """
    if not isinstance(scores, Mapping | None) or not set(scores or {}) <= {a, b}:
        raise ModelError(f"scores must be a dict from {a} or {b} to a score for each of its levels")
    given = {name: np.asarray(values).tolist() for name, values in (scores or {}).items()}
    return _model("linear_by_linear", Scores(as_margin([a, b]), given))


def _model(kind: str, piece: Columns, main_effects: bool = True) -> Model:
    names = piece.names or ()
    generators = tuple((name,) for name in names) if main_effects else ()
    return Model(Loglinear(generators, names, (piece,), f"{kind}{margin_text(names)}"))


class _Square(Columns):
    """Design columns for two variables with the same labels, perhaps in different orders."""

    matches_labels = True

    def grid(self, levels: AllLevels) -> tuple[Names, Ints, Ints]:
        """Return the labels and each cell's two levels, all in the first variable's order."""
        a, b = self.names or ()
        rows, columns = np.meshgrid(
            np.arange(len(levels[a])), numbers_in(levels[a], levels[b]), indexing="ij"
        )
        return tuple(map(str, levels[a])), rows.ravel(), columns.ravel()


class Diagonal(_Square):
    def columns(self, levels: AllLevels) -> tuple[Sparse, list[str]]:
        labels, i, j = self.grid(levels)
        return _indicators(i == j, i)[0], [f"diagonal[{label}]" for label in labels]


@dataclass(frozen=True, eq=False)
class Pairs(_Square):
    least: int  # 1 leaves the first level to the main effects

    def columns(self, levels: AllLevels) -> tuple[Sparse, list[str]]:
        labels, i, j = self.grid(levels)
        low, high = np.minimum(i, j), np.maximum(i, j)
        matrix, pairs = _indicators((low >= self.least) & (high > 0), low * len(labels) + high)
        named = [divmod(pair, len(labels)) for pair in pairs.tolist()]
        return matrix, [f"pair[{labels[first]},{labels[second]}]" for first, second in named]


@dataclass(frozen=True, eq=False)
class Scores(Columns):
    scores: dict[str, Sequence[float]]

    def columns(self, levels: AllLevels) -> tuple[Sparse, list[str]]:
        a, b = self.names or ()
        product = np.outer(self._centred(a, levels), self._centred(b, levels))
        return sparse.csr_array(product.reshape(-1, 1)), [f"{a}:{b}"]

    def _centred(self, name: str, levels: AllLevels) -> Floats:
        """Return a variable's scores less the first, which keeps the first level the baseline."""
        labels = levels[name]
        numeric = all(isinstance(label, Real) for label in labels)
        if name not in self.scores:
            check_order(name, labels)
            check_spacing(name, labels)
        given = self.scores.get(name, labels if numeric else range(len(labels)))
        try:
            scores = np.array(given, np.float64)
        except (TypeError, ValueError):
            scores = np.empty(0)
        if scores.shape != (len(labels),) or not np.isfinite(scores).all():
            raise ModelError(f"{name} needs {len(labels)} finite scores, not {given!r}")
        return scores - scores[0]


def _indicators(used: "np.ndarray", keys: Ints) -> tuple[Sparse, Ints]:
    """Return an indicator column for each distinct key among the `used` cells, and those keys."""
    distinct, column = np.unique(keys[used], return_inverse=True)
    entries = np.ones(len(column)), (np.flatnonzero(used), column)
    return sparse.csr_array(entries, shape=(len(keys), len(distinct))), distinct
