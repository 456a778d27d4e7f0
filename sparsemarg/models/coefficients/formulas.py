"""Each coefficient as a formula in as few expectations as it can have.

A recipe is given the places of its margins' cells within one stratum, and returns the statistics
whose expectations it needs, with its formula. A formula of `None` means the expectation itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ...errors import ModelError, warn
from ...tables.levels import Levels, extended, numbers_in, shown
from ..ordinal import check_codes, check_order, check_spacing, is_uneven
from .curves import Formula, Statistic

Recipe = tuple[Sequence[Statistic], Formula | None]


@dataclass(frozen=True)
class RecipeInputs:
    """The inputs to a recipe: its variables' levels, its margins' places, and its options."""

    title: str
    levels: Mapping[str, Levels]  # of its variables, in order
    margins: Sequence[Ints]
    options: Mapping[str, Any]

    def scores(self, varying: bool = False) -> list[Floats]:
        """Return each variable's scores: those that were given, or else its labels."""
        given, found = dict(self.options.get("scores", ())), []
        for name, levels in self.levels.items():
            scores = given.get(name, levels)
            if isinstance(scores[0], tuple) and name in given:
                scores = [dict(scores).get(label) for label in levels]
            if len(scores) != len(levels) or not all(isinstance(x, Real) for x in scores):
                raise ModelError(
                    f"{self.title} needs a number for each level of {name}, whose labels are"
                    f" {shown(levels)}; give them as scores="
                )
            if name not in given:
                check_codes(name, levels)
            found.append(np.array(scores, np.float64))
            if varying and not np.ptp(found[-1]):
                raise ModelError(f"{self.title} is undefined, since {name} has only one score")
        return found

    def centred(self, varying: bool = False) -> list[Floats]:
        """Return centred scores, so that a variance is no difference of large numbers."""
        return [x - x.mean() for x in self.scores(varying)]

    def square(self) -> Ints:
        """Return the places of the two-way margin, refusing a variable with only one level."""
        for name, levels in self.levels.items():
            if len(levels) < 2:
                raise ModelError(f"{self.title} is undefined, since {name} has only one level")
        return self.margins[0]

    def ordered(self) -> Ints:
        """Return `square`, for a coefficient that goes by the order of the levels."""
        for name, levels in self.levels.items():
            check_order(name, levels, least=2)
        return self.square()


def mean(on: RecipeInputs) -> Recipe:
    return [(on.margins[0], on.scores()[0])], None


def variance(on: RecipeInputs) -> Recipe:
    (cells,), (x,) = on.margins, on.centred()
    return [(cells, x), (cells, x), (cells, x * x)], _covariance


def covariance(on: RecipeInputs) -> Recipe:
    return _moments(on, varying=False)[:3], _covariance


def correlation(on: RecipeInputs) -> Recipe:
    return _moments(on, varying=True), _correlation


def entropy(on: RecipeInputs) -> Recipe:
    return _each(on.margins[0]), _entropy


def kappa(on: RecipeInputs) -> Recipe:
    rows, columns = on.levels.values()
    cells = on.margins[0] if len({*rows, *columns}) > 1 else on.square()
    if set(rows).isdisjoint(columns):
        raise ModelError(
            f"{on.title} is agreement on the same labels, and these variables have none in common:"
            f" {shown(rows)} against {shown(columns)}"
        )
    if power := {None: 0, "linear": 1, "quadratic": 2}[on.options.get("weights")]:
        apart = np.abs(np.subtract.outer(*on.scores())) if "scores" in on.options else _steps(on)
        if not apart.any():
            raise ModelError(f"{on.title} is undefined, since all its scores are equal")
        agreement = 1 - (apart / apart.max()) ** power
    else:
        agreement = 1.0 * np.equal.outer(numbers_in(columns, rows), np.arange(len(columns)))
    by_chance = [(cells[:, row > 0], row[row > 0]) for row in agreement]
    return [(cells, agreement), *((row, 1.0) for row in cells), *by_chance], _kappa


def gamma(on: RecipeInputs) -> Recipe:
    return _of_table(on.ordered(), _gamma)


def kendall_tau(on: RecipeInputs) -> Recipe:
    return _of_table(on.ordered(), _kendall_tau)


def goodman_kruskal_tau(on: RecipeInputs) -> Recipe:
    return _of_table(on.square(), _goodman_kruskal_tau)


def cronbach_alpha(on: RecipeInputs) -> Recipe:
    scores = on.centred()
    items = list(zip(_items(on), scores))
    squares = _summed([(cells, x**2) for cells, x in items])
    return [*items, squares, _products(on, scores, lambda *_: True)], _alpha


def mokken_h(on: RecipeInputs) -> Recipe:
    """Return the recipe for H. Two items' greatest covariance is a sum over the events `X >= x`."""
    scores, names, item = on.scores(varying=True), list(on.levels), on.options.get("item")
    counted = np.array([[a != b and item in (None, a, b) for b in names] for a in names])
    steps = [
        (i, (cells, x >= upper), upper - lower)
        for i, (cells, x) in enumerate(zip(_items(on), scores))
        for lower, upper in zip(np.unique(x), np.unique(x)[1:])
    ]
    owners, events, heights = zip(*steps)
    above = [x - x.min() for x in scores]
    products = _products(on, above, lambda i, j: counted[i, j])
    formula = partial(_mokken_h, counted, np.array(owners), np.array(heights))
    return [*events, *zip(_items(on), above), products], formula


def of_user(on: RecipeInputs) -> Recipe:
    shapes = [cells.shape for cells in on.margins]
    statistics = [one for cells in on.margins for one in _each(cells)]
    return statistics, partial(_on_tables, on.options["function"], shapes)


RECIPES: dict[str, Callable[[RecipeInputs], Recipe]] = {
    "coefficient": of_user,
    **{
        recipe.__name__: recipe
        for recipe in (
            *(mean, variance, covariance, correlation, entropy, kappa, gamma, kendall_tau),
            *(goodman_kruskal_tau, cronbach_alpha, mokken_h),
        )
    },
}


def range_of(kind: str, on: RecipeInputs) -> tuple[float, float]:
    """Return the least and the greatest value that a coefficient of this kind can have."""
    if kind == "mean":
        return on.scores()[0].min(), on.scores()[0].max()
    if kind in ("variance", "covariance"):
        most = float(np.ptp(on.scores()[0]) * np.ptp(on.scores()[-1])) / 4
        return -most * (kind == "covariance"), most
    if kind == "entropy":
        return 0.0, np.log(on.margins[0].size)
    least = {"goodman_kruskal_tau": 0.0, "cronbach_alpha": -np.inf, "mokken_h": -np.inf}
    return (-np.inf, np.inf) if kind == "coefficient" else (least.get(kind, -1.0), 1.0)


def _steps(on: RecipeInputs) -> Ints:
    """Return how many levels lie between each label of one rater and each of the other."""
    (a, rows), (b, columns) = on.levels.items()
    unions = sorted([extended(rows, [columns]), extended(columns, [rows])], key=str)
    steps, others = (
        np.abs(np.subtract.outer(numbers_in(union, rows), numbers_in(union, columns)))
        for union in unions
    )
    if not np.array_equal(steps, others):
        warn(
            f"The levels of {a} and {b} do not settle one order for {on.title}, which takes"
            f" {shown(unions[0])}; give both the same levels, or give scores="
        )
    check_order(a, unions[0])
    check_spacing(a, rows)
    check_spacing(b, columns)
    if is_uneven(unions[0]):
        warn(
            f"{on.title} takes the labels {shown(unions[0])} as equally spaced; to space them by"
            " their values or otherwise, give scores="
        )
    return steps


def _each(cells: Ints) -> list[Statistic]:
    return [(cell, 1.0) for cell in cells.reshape(-1, 1)]


def _of_table(cells: Ints, formula: Formula) -> Recipe:
    return _each(cells), partial(_on_tables, formula, [cells.shape])


def _moments(on: RecipeInputs, varying: bool) -> list[Statistic]:
    x, y = on.centred(varying)
    x = x[:, None]
    return [(on.margins[0], weights) for weights in (x, y, x * y, x * x, y * y)]


def _items(on: RecipeInputs) -> list[Ints]:
    """Return, for each item, the places of a two-way margin with that item's axis last."""
    return [on.margins[0].T, *on.margins[: len(on.levels) - 1]]


def _products(
    on: RecipeInputs, scores: list[Floats], counted: Callable[[int, int], bool]
) -> Statistic:
    pairs = zip(on.margins, combinations(range(len(scores)), 2))
    return _summed([(at, np.outer(scores[i], scores[j])) for at, (i, j) in pairs if counted(i, j)])


def _summed(parts: Sequence[Statistic]) -> Statistic:
    weights = [np.broadcast_to(w, places.shape).ravel() for places, w in parts]
    return np.concatenate([places.ravel() for places, _ in parts]), np.concatenate(weights)


def _on_tables(function: Callable[..., Any], shapes: list[tuple[int, ...]], flat: Any) -> Any:
    parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return function(*(part.reshape(shape) for part, shape in zip(parts, shapes)))


def _covariance(e: Any) -> Any:
    return e[2] - e[0] * e[1]


def _correlation(e: Any) -> Any:
    return _covariance(e) / np.sqrt((e[3] - e[0] ** 2) * (e[4] - e[1] ** 2))


def _entropy(p: Any) -> Any:
    return -(p * np.log(p)).sum()


def _kappa(e: Any) -> Any:
    rows, columns = np.split(e[1:], 2)
    by_chance = rows @ columns
    return (e[0] - by_chance) / (1 - by_chance)


def _concordance(p: Any) -> Any:
    """Return the probability that two draws are concordant, less that they are discordant."""
    signed = p
    for axis in (0, 1):
        signed = 2 * signed.cumsum(axis) - signed - signed.sum(axis, keepdims=True)
    return (p * signed).sum()


def _untied(p: Any) -> Any:
    return 1 - (p**2).sum()


def _gamma(p: Any) -> Any:
    return _concordance(p) / (_untied(p.sum(0)) + _untied(p.sum(1)) - _untied(p))


def _kendall_tau(p: Any) -> Any:
    return _concordance(p) / np.sqrt(_untied(p.sum(0)) * _untied(p.sum(1)))


def _goodman_kruskal_tau(p: Any) -> Any:
    return 1 - (1 - ((p**2).sum(1) / p.sum(1)).sum()) / _untied(p.sum(0))


def _alpha(e: Any) -> Any:
    means, (squares, products) = e[:-2], e[-2:]
    of_items, of_total = squares - means @ means, squares + 2 * products - means.sum() ** 2
    return len(means) / (len(means) - 1) * (1 - of_items / of_total)


def _mokken_h(counted: Any, owners: Ints, heights: Floats, e: Any) -> Any:
    steps, means = e[: len(owners)], e[len(owners) : -1]
    by_chance = sum(means[i] * means[:i][row[:i]].sum() for i, row in enumerate(counted))
    # Two steps go together at most as often as the rarer of them occurs.
    rank = np.argsort(np.argsort(steps, kind="stable"))
    is_rarer = counted[np.ix_(owners, owners)] & (rank[:, None] < rank)
    return (e[-1] - by_chance) / (steps @ (heights * (is_rarer @ heights)) - by_chance)
