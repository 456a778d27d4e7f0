"""The functionals behind named coefficients: measures, probabilities and log odds ratios."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, compress, product
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Ints

from ...errors import ModelError, SparsemargError
from ...linalg import Triplets
from ...tables.levels import Levels, numbers_in, shown
from ..base import Functional, Layout, Lowered
from ..forms import SmoothFunction
from ..logits import Contrasts, Kind, interaction, logits_of
from ..names import Names, name_text
from ..ordinal import check_order
from .base import of_logarithms, of_probabilities
from .curves import Formula, MomentFunction, joined, rows_of
from .formulas import RECIPES, RecipeInputs, range_of
from .jets import Trace

Event = tuple[tuple[str, Levels | None], ...]  # `None` stands for each level in turn


@dataclass(frozen=True, repr=False)
class Measure(Functional):
    """A coefficient with a recipe in `formulas`, evaluated within each stratum of `given`."""

    kind: str
    arguments: tuple[Names, ...]
    given: Names = ()
    options: tuple[tuple[str, Any], ...] = ()

    def margins(self) -> Sequence[Names]:
        if self.kind == "coefficient":
            return [names + self.given for names in self.arguments]
        if self.kind in ("cronbach_alpha", "mokken_h"):
            return [pair + self.given for pair in combinations(self.variables, 2)]
        return [self.variables + self.given]

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return [self.variables] * (self.kind == "kappa")

    def lower(self, layout: Layout) -> Lowered:
        levels = {name: layout.levels[name] for name in self.variables}
        margins, width = list(map(layout.places, self.margins())), layout.stack.size
        strata = list(_strata(self.given, layout))
        # A formula that compares its arguments, as a user's may, takes one stratum at a time.
        is_batch, forms = self.kind not in ("coefficient", "mokken_h"), []
        for stratum, _ in strata[: 1 if is_batch else None]:
            where: Any = (..., *stratum)
            cells = [places[where] for places in margins]
            inputs = RecipeInputs(str(self), levels, cells, dict(self.options))
            statistics, formula = RECIPES[self.kind](inputs)
            size = self._size(formula, len(statistics))
            if formula is None and not self.given:
                forms.append(of_probabilities(rows_of(statistics, width), layout))
                continue
            key = (self.kind, *(places.shape for places in cells)) if is_batch else None
            curve = MomentFunction.of(statistics, cells[0], formula or np.ravel, size, width, key)
            if is_batch and self.given:
                curve = curve.in_strata(np.hstack([x.reshape(-1, len(strata)).T for x in margins]))
            forms.append(SmoothFunction.of(curve))
        titles = (self._text("[]", suffix) for _, suffix in strata)
        names = [name + f"[{i}]" * (size > 1) for name in titles for i in range(size)]
        return Lowered(names, SmoothFunction.joined(forms), range_of(self.kind, inputs))

    def __str__(self) -> str:
        return self._text("()", _given_text(self.given))

    @property
    def variables(self) -> Names:
        return tuple(dict.fromkeys(name for names in self.arguments for name in names))

    def _text(self, brackets: str, given: str) -> str:
        options = dict(self.options)
        names = list(map(name_text, self.variables))
        names = [*names[:2], "...", names[-1]] if len(names) > 8 else names
        more = "".join(f"; {options[key]}" for key in ("weights", "item") if key in options)
        if self.kind == "kappa" and "scores" in options:
            more += "; scores" + f"={_scores_text(self, options['scores'])}" * (brackets == "()")
        inner = ",".join(names) + more + given
        return options.get("name", self.kind) + brackets[0] + inner + brackets[1]

    def _size(self, formula: Formula | None, n_statistics: int) -> int:
        """Return the number of values, trying a user's function so that it fails before any fit."""
        if self.kind != "coefficient" or formula is None:
            return 1
        try:
            with np.errstate(all="ignore"):
                point = (2 + np.cos(np.arange(n_statistics))) / (2 * n_statistics)
                size = np.asarray(formula(point), np.float64).size
                if size and Trace(formula, point[None]).jacobian().shape[1] == size:
                    return int(size)
            cause = "it returns no number"
        except SparsemargError:
            raise
        except (AttributeError, IndexError, TypeError, ValueError) as error:
            cause = f"{type(error).__name__}: {error}"
        raise ModelError(
            f"The function of {self} cannot be used ({cause}). It takes an array of probabilities"
            " for each margin, and may use arithmetic, indexing, sums, and NumPy's log, exp, sqrt"
        )


@dataclass(frozen=True, repr=False)
class Probability(Functional):
    event: Event
    condition: Event = ()

    def margins(self) -> Sequence[Names]:
        return [tuple(name for name, _ in self.condition + self.event)]

    def lower(self, layout: Layout) -> Lowered:
        places, forms, names = layout.places(self.margins()[0]), [], []
        events = list(self._boxes(self.event, layout))
        for condition, given in self._boxes(self.condition, layout):
            statistics = [(places[np.ix_(*condition, *box)], 1.0) for box, _ in events]
            if self.condition:
                total, size, width = places[np.ix_(*condition)], len(events), layout.stack.size
                curve = MomentFunction.of(statistics, total, np.ravel, size, width, ("P", size))
                forms.append(SmoothFunction.of(curve))
            else:
                forms.append(of_probabilities(rows_of(statistics, layout.stack.size), layout))
            names += [f"P({text}{'|' * bool(given)}{given})" for _, text in events]
        return Lowered(names, joined(forms), (0.0, 1.0))

    def __str__(self) -> str:
        event, condition = (
            ",".join(name if labels is None else _equals(name, labels) for name, labels in part)
            for part in (self.event, self.condition)
        )
        return f"probability({event}{' | ' * bool(condition)}{condition})"

    def _boxes(self, event: Event, layout: Layout) -> Iterator[tuple[list[Any], str]]:
        """Yield the level numbers and the name of each event that `event` stands for."""
        choices = []
        for name, labels in event:
            levels = layout.levels[name]
            if strays := [label for label in labels or () if label not in levels]:
                raise ModelError(f"{self} has {shown(strays)}, and {name} has {shown(levels)}")
            sets = [(label,) for label in levels] if labels is None else [labels]
            choices.append([(numbers_in(levels, one), _equals(name, one)) for one in sets])
        for chosen in product(*choices):
            yield [numbers for numbers, _ in chosen], ",".join(text for _, text in chosen)


@dataclass(frozen=True, repr=False)
class OddsRatios(Functional):
    pair: Names
    kinds: tuple[Kind, ...]
    given: Names = ()

    def margins(self) -> Sequence[Names]:
        return [self.given + self.pair]

    def lower(self, layout: Layout) -> Lowered:
        return self._lower(layout, layout.levels, layout.places(self.margins()[0]))

    def _lower(self, layout: Layout, levels: Mapping[str, Levels], places: Ints) -> Lowered:
        """Return the odds ratios between these `levels`, whose cells stand at `places`."""
        for name, kind in zip(self.pair, self.kinds):
            if kind == "local":  # `logits_of` checks the other ordinal kinds
                check_order(name, levels[name])
        logits = [logits_of(n, levels[n], kind) for n, kind in zip(self.pair, self.kinds)]
        if not all(one.tags for one in logits):
            raise ModelError(f"{self} is undefined, since one of its variables has only one level")
        each = [
            Contrasts([[i] for i in range(size)], sparse.eye_array(size, format="csr"))
            for size in (len(layout.levels[name]) for name in self.given)
        ]
        block = interaction(places, [*each, *(one.inside for one in logits)], layout.lumps)
        rows = Triplets.stacked([block], layout.stack.size + len(layout.lumps))
        names = [
            f"{self.pair[0]}{a}:{self.pair[1]}{b}{suffix}"
            for _, suffix in _strata(self.given, layout)
            for a, b in product(*(one.tags for one in logits))
        ]
        return Lowered(names, of_logarithms(rows, layout))

    def __str__(self) -> str:
        kinds = dict.fromkeys(k if isinstance(k, str) else "recursive" for k in self.kinds)
        more = f"; {', '.join(kinds)}" * (list(kinds) != ["local"])
        pair = ",".join(map(name_text, self.pair))
        return f"log_odds_ratios({pair}{more}{_given_text(self.given)})"


class UsedOddsRatios(OddsRatios):
    """The odds ratios between the levels that were observed, of a variable that has two such."""

    def lower(self, layout: Layout) -> Lowered:
        levels, places = dict(layout.levels), layout.places(self.margins()[0])
        for axis, name in enumerate(self.pair, len(self.given)):
            counts = np.moveaxis(layout.observed[places], axis, 0)
            is_used = counts.reshape(len(counts), -1).sum(axis=1) > 0
            if 1 < is_used.sum() < len(is_used):
                levels[name] = type(levels[name])(compress(levels[name], is_used))
                places = places.compress(is_used, axis)
        return self._lower(layout, levels, places)


def _strata(given: Names, layout: Layout) -> Iterator[tuple[tuple[int, ...], str]]:
    """Yield the level numbers of each stratum of `given`, and the suffix that it adds to a name."""
    for chosen in product(*(enumerate(layout.levels[name]) for name in given)):
        labels = ",".join(f"{name}={label}" for name, (_, label) in zip(given, chosen))
        yield tuple(i for i, _ in chosen), "|" * bool(given) + labels


def _scores_text(measure: Measure, by_variable: Sequence[tuple[str, tuple[Any, ...]]]) -> str:
    """Return scores as a model's text has them: once, if all the variables share them."""

    def text(value: Any) -> str:
        if isinstance(value, int | float):
            return repr(value).removesuffix(".0")
        if isinstance(value, str) and value.lstrip(".")[:1].isdecimal():
            return "`" + value.replace("`", "``") + "`"  # or it would be read as a number
        if not isinstance(value, tuple):
            return name_text(str(value))
        if not isinstance(value[0], tuple):
            return "[" + ",".join(map(text, value)) + "]"
        return "{" + ",".join(f"{text(key)}:{text(item)}" for key, item in value) + "}"

    each = [scores for _, scores in by_variable]
    return text(each[0] if each == each[:1] * len(measure.variables) else tuple(by_variable))


def _given_text(given: Names) -> str:
    return " | " * bool(given) + ",".join(map(name_text, given))


def _equals(name: str, labels: Levels) -> str:
    return f"{name}={'/'.join(map(str, labels))}"
