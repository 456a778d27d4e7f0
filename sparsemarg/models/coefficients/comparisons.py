"""Models that equate coefficients, or bound them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise, product
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats, Ints

from ...errors import ModelError
from ...tables.crosstab import Crosstab
from ...tables.levels import Levels
from ..base import Block, Functional, Layout, Lowered, Model, Term
from ..constraints import Rows
from ..forms import SmoothFunction
from ..homogeneity import homogeneous
from ..names import Margin, Names, as_given, as_margin, given_text, name_text
from ..ordinal import check_order
from .base import Sum, as_rows, combination
from .curves import MomentFunction, joined, rows_of
from .kinds import OddsRatios, UsedOddsRatios
from .named import log_odds_ratios

_ORDINAL = "local", "global", "continuation", "reverse-continuation"


def equal(*terms: Any) -> Model:
    """Return the model in which coefficients are equal to each other, or to a number.

    Args:
        terms: Coefficients or numbers. Those with several values are equal value by value, and one
            such term alone has all its values equal.

    Returns:
        A model for `fit`. The text form is `kappa(A,B) = kappa(C,D) = 0.7`.

    Raises:
        ModelError: If no term is a coefficient.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.equal(sm.mean("A"), sm.mean("B")))
        >>> round(fit.deviance, 2), fit.df
        (6.15, 1)

    References:
        Bergsma, Croon and Hagenaars (2009), Marginal Models for Dependent, Clustered, and
        Longitudinal Categorical Data.
    """
    return _comparison("=", terms)


def at_least(term: Any, bound: Any) -> Model:
    """Return the model in which each value of `term` is at least `bound`.

    Args:
        term: A coefficient, a number, or several numbers.
        bound: The lower bound, which may be any of those too.

    Returns:
        A model for `fit`, whose fit `chi_bar_square` tests. The text form is `mean(A) >= mean(B)`.

    Raises:
        ModelError: If neither side is a coefficient.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.at_least(sm.kappa("A", "B"), 0.6))
        >>> round(fit.deviance, 2), len(fit.active_constraints)
        (2.69, 1)

    References:
        Bartolucci, Colombi and Forcina (2007), An extended class of marginal link functions for
        modelling contingency tables by equality and inequality constraints.
    """
    return _comparison(">=", (term, bound))


def at_most(term: Any, bound: Any) -> Model:
    """Return the model in which each value of `term` is at most `bound`.

    Args:
        term: A coefficient, a number, or several numbers.
        bound: The upper bound, which may be any of those too.

    Returns:
        A model for `fit`, whose fit `chi_bar_square` tests. The text form is `mean(A) <= mean(B)`.

    Raises:
        ModelError: If neither side is a coefficient.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> fit = sm.fit(table, sm.at_most(sm.mean("A"), sm.mean("B")))
        >>> round(fit.deviance, 2), len(fit.active_constraints)
        (6.15, 1)

    References:
        Bartolucci, Colombi and Forcina (2007), An extended class of marginal link functions for
        modelling contingency tables by equality and inequality constraints.
    """
    return _comparison("<=", (term, bound))


def positive_dependence(a: str, b: str, logits: Any = "global", *, given: Margin = ()) -> Model:
    """Return the model in which no log odds ratio of two ordinal variables is negative.

    Args:
        a: One variable.
        b: The other.
        logits: "global" for quadrant dependence, "local" for total positivity, or any other kind
            that `Parameterization` takes.
        given: The variable, or list of variables, in each of whose strata it holds.

    Returns:
        A model for `fit`, whose fit `chi_bar_square` tests.

    Raises:
        ModelError: If a variable is named twice, or the kind of logit is unknown.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> round(sm.fit(table, sm.positive_dependence("A", "B", "local")).deviance, 2)
        10.28

    References:
        Bartolucci, Colombi and Forcina (2007), An extended class of marginal link functions for
        modelling contingency tables by equality and inequality constraints.
    """
    return at_least(log_odds_ratios(a, b, logits, given=given), 0)


def stochastic_order(*variables: str, given: Margin = ()) -> Model:
    """Return the model in which each variable tends to lie above the one before it.

    For `A` and then `B`, `P(B <= x) <= P(A <= x)` at every `x`. Levels match by label, and are in
    the order of the first variable's.

    Args:
        variables: Two or more ordinal variables, the lowest first.
        given: The variable, or list of variables, in each of whose strata it holds.

    Returns:
        A model for `fit`, whose fit `chi_bar_square` tests.

    Raises:
        ModelError: If there are fewer than two variables.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> round(sm.fit(table, sm.stochastic_order("A", "B")).deviance, 2)
        6.98

    References:
        Bartolucci, Colombi and Forcina (2007), An extended class of marginal link functions for
        modelling contingency tables by equality and inequality constraints.
    """
    if len(variables) < 2 or not all(isinstance(name, str | Integral) for name in variables):
        raise ModelError("stochastic_order takes two or more variables, the lowest first")
    homogeneous(*variables, given=given)  # which checks the names
    return Model(StochasticOrder(as_margin(variables), as_given(given)))


@dataclass(frozen=True, eq=False)
class Relation(Term):
    relation: str
    terms: tuple[Sum, ...]

    @property
    def is_inequality(self) -> bool:  # type: ignore[override]
        return self.relation != "="

    def margins(self) -> Sequence[Names]:
        return [names for term in self.terms for names in term.margins()]

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return [names for term in self.terms for names in term.matched(levels)]

    def parameters(self, table: Crosstab) -> Sequence[Functional]:
        return [inner for term in self.terms for inner in term.inner()]

    def alone(self) -> Term:
        """Leave unused levels out of a bound of zero on ordinal odds ratios.

        Merging neighbouring levels keeps the sign of these, so the maximum leaves such levels
        empty. Their odds ratios would be 0/0, which a solver approaches very slowly.
        """
        first, bound = self.terms[0], self.terms[-1]
        if not self.is_inequality or bound.terms or first.constant.any() or len(first.terms) != 1:
            return self
        weight, ratios = first.terms[0]
        if not isinstance(ratios, OddsRatios) or bound.constant.tolist() != [0.0]:
            return self
        if not all(kind in _ORDINAL for kind in ratios.kinds):
            return self
        used = UsedOddsRatios(ratios.pair, ratios.kinds, ratios.given)
        return replace(self, terms=(replace(first, terms=((weight, used),)), bound))

    def lower(self, layout: Layout) -> Block:
        skipped: list[Ints] = []
        form, names = self._differences(layout, skipped)
        if not len(form):
            raise ModelError(
                f"'{self}' has nothing to compare; give it a second term, or strata that were"
                f" observed"
            )
        if (block := as_rows(form, layout)) is not None:
            assert isinstance(block.rows, Rows)
            rows = block.rows if block.log else block.rows.centred(layout.stack, layout.total)
            return replace(block, rows=rows.normalised(), names=names)
        # A violation must mean the same whatever the units are.
        steepest = abs(form.jacobian(_general_margins(layout))).max(axis=1).toarray().ravel()
        units = np.where(np.isfinite(steepest) & (steepest > 0), steepest * layout.total, 1.0)
        return Block(
            form.mixed(sparse.diags_array(1 / units, format="csr")), names=names, skipped=skipped
        )

    def __str__(self) -> str:
        text = f" {self.relation} ".join(map(str, self.terms))
        return text if len(self.terms) > 1 else f"equal({text})"

    def _differences(self, layout: Layout, skipped: list[Ints]) -> tuple[SmoothFunction, list[str]]:
        def defined(term: Functional) -> Lowered:
            return _in_observed_strata(term.lower(layout), layout, skipped)

        if len(self.terms) == 1:
            form = defined(self.terms[0]).form
            shape = max(len(form) - 1, 0), len(form)
            steps = sparse.eye_array(*shape, k=1) - sparse.eye_array(*shape)
            return form.mixed(steps.tocsr()), []
        if self.relation != "=":
            high, low = self.terms if self.relation == ">=" else self.terms[::-1]
            lowered = defined(combination((1.0, high), (-1.0, low)))
            return lowered.form, [f"{name} >= 0" for name in lowered.names]
        terms = sorted(self.terms, key=lambda term: not term.terms)  # numbers last
        pairs = list(pairwise(terms))
        if len(terms) > 2 and not layout.observed.all():
            pairs = list(pairwise([t for t in terms if not t.terms or defined(t).names])) or pairs
        first = pairs[0][0] if pairs[0][0].terms else terms[0]
        gaps = (combination((1.0, a if a.terms else first), (-1.0, b)) for a, b in pairs)
        return joined([defined(gap).form for gap in gaps]), []


@dataclass(frozen=True)
class StochasticOrder(Term):
    variables: Names
    given: Names = ()
    is_inequality = True

    def margins(self) -> Sequence[Names]:
        return [(name, *self.given) for name in self.variables]

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return [self.variables]

    def lower(self, layout: Layout) -> Block:
        """Return rows linear in the counts, since the variables share each stratum's total."""
        levels = layout.levels[self.variables[0]]
        if len(levels) < 2:
            raise ModelError(f"'{self}' has nothing to compare, with only one level")
        check_order(self.variables[0], levels, least=2)
        places = [
            layout.places(m, self.variables[:1]).reshape(len(levels), -1) for m in self.margins()
        ]
        strata = product(*([f"{name}={x}" for x in layout.levels[name]] for name in self.given))
        suffixes = ["|" * bool(self.given) + ",".join(labels) for labels in strata]
        rows, names = [], []
        for (a, low), (b, high) in pairwise(zip(self.variables, places)):
            for (s, given), j in product(enumerate(suffixes), range(len(levels) - 1)):
                rows.append((np.stack([low[: j + 1, s], high[: j + 1, s]]), [[1.0], [-1.0]]))
                names.append(f"P({a}<={levels[j]}{given}) >= P({b}<={levels[j]}{given})")
        return Block(Rows(rows_of(rows, layout.stack.size), np.zeros(len(rows))), names=names)

    def __str__(self) -> str:
        names = ",".join(map(name_text, self.variables))
        return f"stochastic_order({names}{given_text(self.given)})"


@dataclass(frozen=True)
class Binding(Term):
    """An inequality that holds as an equality."""

    inequality: Term

    def margins(self) -> Sequence[Names]:
        return self.inequality.margins()

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return self.inequality.matched(levels)

    def alone(self) -> Term:
        return Binding(self.inequality.alone())

    def lower(self, layout: Layout) -> Block:
        return self.inequality.lower(layout)

    def __str__(self) -> str:
        return f"{self.inequality}, exactly"


def _comparison(relation: str, terms: Sequence[Any]) -> Model:
    sums = tuple(combination((1.0, term)) for term in terms)
    if not any(term.terms for term in sums):
        raise ModelError("A comparison needs a coefficient, such as mean('A') or kappa('A', 'B')")
    return Model(Relation(relation, sums))


def _in_observed_strata(lowered: Lowered, layout: Layout, skipped: list[Ints]) -> Lowered:
    """Drop the values that are ratios within a stratum with no data; add its cells to `skipped`."""
    form, is_void = lowered.form, np.zeros(len(lowered.form), bool)
    parts, is_changed = [], False
    for mix, part in form.parts:
        totals = part.sums(layout.observed)[:, -1] if isinstance(part, MomentFunction) else [1]
        if not isinstance(part, MomentFunction) or np.all(totals):
            parts.append((mix, part))
            continue
        is_changed, is_seen = True, np.repeat(np.greater(totals, 0), part.size)
        is_void |= abs(mix) @ ~is_seen > 0
        used = np.unique(mix.indices[~is_seen[mix.indices]] // part.size)
        skipped += [np.unique(part.members(one).A.indices) for one in used[:, None]]
        if is_seen.any():
            parts.append((mix[:, np.flatnonzero(is_seen)], part.members(np.flatnonzero(totals))))
    if not is_changed:
        return lowered
    kept = np.flatnonzero(~is_void)
    return Lowered(
        [lowered.names[i] for i in kept], SmoothFunction(form.constant, parts).take(kept)
    )


def _general_margins(layout: Layout) -> Floats:
    """Return margins in general position: those of a mixture of two tables of independence."""
    stack = layout.stack

    def margin(axes: Sequence[int], phase: float) -> Floats:
        shares = [2 + np.cos(phase + axis + np.arange(stack.shape[axis]) * 1.7) for axis in axes]
        return reduce(np.multiply.outer, [x / x.sum() for x in shares]).ravel()

    halves = [margin(axes, 0.0) + margin(axes, 2.0) for axes in stack.margins]
    return np.concatenate(halves) * layout.total / 2
