"""The coefficients that users call.

With `given`, each has a value within each stratum of those variables. `scores` are numbers for the
levels, in order or in a dict by label; or a dict of those by variable. The default is the labels.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ...errors import ModelError
from ...tables.levels import plain
from ..logits import kinds_of
from ..names import Margin, Names, as_given, as_margin, margin_text, require_distinct
from .base import Coefficient
from .kinds import Event, Measure, OddsRatios, Probability


def mean(a: str, *, scores: Any = None, given: Margin = ()) -> Coefficient:
    """Return the mean score of a variable.

    Args:
        a: The variable.
        scores: A number for each level, in order or in a dict by label. The default is the labels.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice, or the scores are not numbers.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.mean("A", scores=[0, 5, 10])).estimates.round(3).tolist()
        [5.102]
    """
    return _measure("mean", [a], given, scores)


def variance(a: str, *, scores: Any = None, given: Margin = ()) -> Coefficient:
    """Return the variance of the scores of a variable.

    Args:
        a: The variable.
        scores: A number for each level, in order or in a dict by label. The default is the labels.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice, or the scores are not numbers.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.variance("A")).estimates.round(3).tolist()
        [0.591]
    """
    return _measure("variance", [a], given, scores)


def covariance(a: str, b: str, *, scores: Any = None, given: Margin = ()) -> Coefficient:
    """Return the covariance of the scores of two variables.

    Args:
        a: One variable.
        b: The other.
        scores: A number for each level, in order or in a dict by label; or a dict of those by
            variable. The default is the labels.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice, or the scores are not numbers.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.covariance("A", "B")).estimates.round(3).tolist()
        [0.249]
    """
    return _measure("covariance", [a, b], given, scores)


def correlation(a: str, b: str, *, scores: Any = None, given: Margin = ()) -> Coefficient:
    """Return Pearson's correlation of the scores of two variables.

    Args:
        a: One variable.
        b: The other.
        scores: A number for each level, in order or in a dict by label; or a dict of those by
            variable. The default is the labels.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice, or the scores are not numbers.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.correlation("A", "B")).estimates.round(3).tolist()
        [0.441]
    """
    return _measure("correlation", [a, b], given, scores)


def entropy(*variables: Margin, given: Margin = ()) -> Coefficient:
    """Return the entropy `-sum(p log p)` of a margin, in nats.

    Args:
        variables: The variables of the margin, one by one or as a list.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If there is no variable, or one is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.entropy("A", "B")).estimates.round(3).tolist()
        [1.892]

    References:
        Shannon (1948), A mathematical theory of communication.
    """
    return _measure("entropy", _loose(variables, "entropy", 1), given)


def kappa(
    a: str, b: str, *, weights: str | None = None, scores: Any = None, given: Margin = ()
) -> Coefficient:
    """Return Cohen's kappa, the agreement beyond chance between two ratings.

    Args:
        a: One rating.
        b: The other. Their levels match by label.
        weights: "linear" or "quadratic", to weight a disagreement by the distance between the two
            levels' scores. By default all disagreements count alike.
        scores: With `weights`, a number for each level. The default is the levels' positions.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If `weights` is unknown, or there are `scores` without it.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> found = sm.estimate(table, sm.kappa("A", "B"), sm.kappa("A", "B", weights="linear"))
        >>> found.estimates.round(3).tolist()
        [0.488, 0.458]

    References:
        Cohen (1960), A coefficient of agreement for nominal scales.
    """
    if not isinstance(weights, str | None) or weights not in (None, "linear", "quadratic"):
        raise ModelError(f"weights must be 'linear' or 'quadratic', not {weights!r}")
    if scores is not None and weights is None:
        raise ModelError(
            "scores space the levels for weights; give weights='linear' or 'quadratic'"
        )
    return _measure("kappa", [a, b], given, scores, weights=weights)


def gamma(a: str, b: str, *, given: Margin = ()) -> Coefficient:
    """Return Goodman and Kruskal's gamma, the association of two ordinal variables.

    It is the share of concordant pairs less that of discordant ones, among pairs with no tie. The
    levels are taken in their order.

    Args:
        a: One variable.
        b: The other.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.gamma("A", "B")).estimates.round(3).tolist()
        [0.562]

    References:
        Goodman and Kruskal (1954), Measures of association for cross classifications.
    """
    return _measure("gamma", [a, b], given)


def kendall_tau(a: str, b: str, *, given: Margin = ()) -> Coefficient:
    """Return Kendall's tau-b, the rank correlation of two ordinal variables, allowing for ties.

    The levels are taken in their order.

    Args:
        a: One variable.
        b: The other.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.kendall_tau("A", "B")).estimates.round(3).tolist()
        [0.414]

    References:
        Kendall (1945), The treatment of ties in ranking problems.
    """
    return _measure("kendall_tau", [a, b], given)


def goodman_kruskal_tau(a: str, b: str, *, given: Margin = ()) -> Coefficient:
    """Return Goodman and Kruskal's tau: the share of the variation of `b` that `a` explains.

    Args:
        a: The explanatory variable.
        b: The response.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.goodman_kruskal_tau("A", "B")).estimates.round(3).tolist()
        [0.251]

    References:
        Goodman and Kruskal (1954), Measures of association for cross classifications.
    """
    return _measure("goodman_kruskal_tau", [a, b], given)


def cronbach_alpha(*items: Margin, scores: Any = None, given: Margin = ()) -> Coefficient:
    """Return Cronbach's alpha, the reliability of the total score of two or more items.

    Args:
        items: The variables, one by one or as a list.
        scores: A number for each level, in order or in a dict by label; or a dict of those by
            variable. The default is the labels.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If there are fewer than two items, or the scores are not numbers.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> sm.estimate(table, sm.cronbach_alpha("A", "B", "C")).estimates.round(3).tolist()
        [0.506]

    References:
        Cronbach (1951), Coefficient alpha and the internal structure of tests.
    """
    return _measure("cronbach_alpha", _loose(items, "cronbach_alpha", 2), given, scores)


def mokken_h(
    *items: Margin, item: str | None = None, scores: Any = None, given: Margin = ()
) -> Coefficient:
    """Return Mokken's scalability coefficient H of the items, or of one `item` among them.

    H is the sum of the items' covariances, over the largest sum that their margins allow.

    Args:
        items: Two or more variables, one by one or as a list.
        item: The item whose H is wanted. The default is that of the whole scale.
        scores: A number for each level, in order or in a dict by label; or a dict of those by
            variable. The default is the labels.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If there are fewer than two items, or `item` is not among them.

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> sm.estimate(table, sm.mokken_h("A", "B", "C")).estimates.round(3).tolist()
        [0.27]

    References:
        Mokken (1971), A Theory and Procedure of Scale Analysis.
    """
    names = _loose(items, "mokken_h", 2)
    if (item := None if item is None else str(item)) is not None and item not in names:
        raise ModelError(f"{item} is not among the items {margin_text(names)}")
    return _measure("mokken_h", names, given, scores, item=item)


def probability(
    event: Margin | Mapping[str, Any], given: Margin | Mapping[str, Any] = ()
) -> Coefficient:
    """Return the probability of an event, perhaps given another.

    Args:
        event: A dict from each variable to a label or a list of labels, such as `{"T2": "yes"}`. Or
            a margin, for a value in each of its cells.
        given: The event or the margin to condition on.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If a variable is named twice.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> found = sm.estimate(table, sm.probability({"B": [1, 2]}, given={"A": 0}))
        >>> found.estimates.round(3).tolist()
        [0.286]
    """
    found = Probability(_event(event, as_margin), _event(given, as_given))
    require_distinct(found.margins()[0], str(found))
    return Coefficient(found)


def log_odds_ratios(a: str, b: str, logits: Any = "local", *, given: Margin = ()) -> Coefficient:
    """Return the log odds ratios of two variables.

    Args:
        a: One variable.
        b: The other.
        logits: "local", "global" or another kind that `Parameterization` takes; or a dict of kinds
            by variable.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, with a value for each pair of a logit of `a` and a logit of `b`.

    Raises:
        ModelError: If a variable is named twice, or the kind of logit is unknown.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.estimate(table, sm.log_odds_ratios("A", "B", "global")).estimates.round(3).tolist()
        [2.053, 0.904, 0.715, 2.773]

    References:
        Bartolucci, Colombi and Forcina (2007), An extended class of marginal link functions for
        modelling contingency tables by equality and inequality constraints.
    """
    pair = _variables("log_odds_ratios", [a, b])
    found = OddsRatios(pair, tuple(kinds_of(logits, pair).values()), as_given(given))
    require_distinct(found.margins()[0], str(found))
    return Coefficient(found)


def coefficient(
    function: Callable[..., Any], *margins: Margin, name: str | None = None, given: Margin = ()
) -> Coefficient:
    """Return a coefficient from your own function of margins, which is differentiated exactly.

    Args:
        function: It takes an array of probabilities for each margin, and returns a number or
            several. It may use arithmetic, indexing, sums and products, and NumPy's `log`, `exp`
            and `sqrt`.
        margins: Each is a variable or a list of them.
        name: What to call it in results. The default is the function's name.
        given: The variable, or list of variables, in each of whose strata it has a value.

    Returns:
        A `Coefficient`, to `estimate` or to constrain.

    Raises:
        ModelError: If `function` cannot be called, or there is no margin.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> diversity = sm.coefficient(lambda p: 1 - (p * p).sum(), "A", name="diversity")
        >>> sm.estimate(table, diversity).estimates.round(3).tolist()
        [0.658]
    """
    if not callable(function) or not margins:
        raise ModelError("coefficient takes a function, and then the margins that it is of")
    named, own = tuple(map(as_margin, margins)), getattr(function, "__name__", "")
    name = str(name or (own if own.isidentifier() else "coefficient"))
    return _checked(
        Measure("coefficient", named, as_given(given), (("function", function), ("name", name)))
    )


def _measure(
    kind: str, variables: Any, given: Margin, scores: Any = None, **more: Any
) -> Coefficient:
    names = _variables(kind, variables)
    more["scores"] = None if scores is None else _scores(scores, names)
    options = tuple((key, value) for key, value in more.items() if value is not None)
    return _checked(Measure(kind, (names,), as_given(given), options))


def _checked(measure: Measure) -> Coefficient:
    require_distinct(measure.variables + measure.given, str(measure))
    return Coefficient(measure)


def _variables(kind: str, variables: Any) -> Names:
    margins = list(map(as_margin, variables))
    for margin in margins:
        if len(margin) > 1:
            raise ModelError(
                f"{kind} takes single variables, and {margin_text(margin)} is a margin of"
                f" {len(margin)}; give them one by one"
            )
    return as_margin([name for (name,) in margins])


def _loose(variables: tuple[Any, ...], kind: str, least: int) -> Names:
    """Return the names of at least `least` variables, given one by one or as one list."""
    names = as_given(variables[0] if len(variables) == 1 else variables)
    if len(names) < least:
        raise ModelError(f"{kind} needs at least {least} variable{'s' * (least > 1)}")
    return names


def _scores(given: Any, names: Names) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    """Return each variable's scores, as numbers in order or as pairs of a label and a number."""
    by_variable = isinstance(given, Mapping) and all(
        str(key) in names and isinstance(value, Iterable) for key, value in given.items()
    )
    found = []
    for name, scores in given.items() if by_variable else ((name, given) for name in names):
        by_label = isinstance(scores, Mapping)
        try:
            numbers = np.array(list(scores.values()) if by_label else scores, np.float64)
        except (TypeError, ValueError):
            numbers = np.empty(0)
        if numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
            raise ModelError(f"The scores of {name} must be a number for each level: {scores!r}")
        values = numbers.tolist()
        found.append((str(name), tuple(zip(map(plain, scores), values) if by_label else values)))
    return tuple(found)


def _event(given: Any, as_names: Callable[[Any], Names]) -> Event:
    if not isinstance(given, Mapping):
        return tuple((name, None) for name in as_names(given))
    sets = (x if isinstance(x, list | set | range | np.ndarray) else [x] for x in given.values())
    labels = (tuple(dict.fromkeys(map(plain, one))) for one in sets)
    return tuple(zip(as_names(list(given)), labels))
