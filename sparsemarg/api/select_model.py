"""`select_model`: search the decomposable log-linear models for one that suits a table."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from numbers import Real

from ..arguments import one_of, whole_number
from ..errors import ConvergenceWarning, ModelError, SparsemargError, warn
from ..factors.junction import JunctionTree
from ..models.loglinear import loglinear
from ..progress import out_of_time, watched
from ..results.selection import SearchSettings, Selection, Step
from ..results.table import Table, crosstab_of
from ..solvers.selection.scores import EdgeScores
from ..solvers.selection.stepwise import Move, Pair, Rules, Stepwise
from ..tables.crosstab import Crosstab
from ..tables.weights import doubt_weights
from .fit import fit


def select_model(
    table: Table,
    *,
    criterion: str = "bic",
    direction: str = "both",
    required: Iterable[Sequence[str]] = (),
    forbidden: Iterable[Sequence[str]] = (),
    max_clique: int | None = None,
    alpha: float = 0.05,
    time_limit: float | None = None,
) -> Selection:
    """Search the decomposable log-linear models, an edge at a time, for one that suits a table.

    With blanks, each edge is judged on the records that have its clique, and the model is then
    fitted to them all. Under a survey design a parameter's price is times its design effect.

    Args:
        table: The data. All of its variables take part.
        criterion: "bic" or "aic"; or "test", which keeps an edge if its deviance is significant at
            `alpha` divided by the number of pairs.
        direction: "forward" adds edges to independence, and "backward" removes them from the
            fullest model that the rules allow. "both" goes forward, and then adds, removes and
            exchanges edges until no step helps.
        required: Pairs of variables that must be joined. Any cycle among them is given chords.
        forbidden: Pairs of variables that must not be joined.
        max_clique: The most variables in a clique. With 2, the graph is Chow and Liu's forest.
        alpha: For "test", the chance of any edge at all among independent variables.
        time_limit: The most seconds for the search. The model so far is then fitted.

    Returns:
        The `model`, its `fit`, its `graph` and the `steps` that led there.

    Raises:
        ModelError: If the rules contradict each other, or name no variable of the table.

    Examples:
        >>> counts = [[[40, 10], [4, 16]], [[12, 3], [13, 52]]]
        >>> sm.select_model(sm.Table.from_array(counts, ["A", "B", "C"])).model
        <Model [A B][B C]>

    References:
        Frydenberg and Lauritzen (1989), Biometrika 76, 539-555.
    """
    data, level = crosstab_of(table), object() if isinstance(alpha, bool) else alpha
    one_of("criterion", criterion, ("bic", "aic", "test"))
    one_of("direction", direction, ("both", "forward", "backward"))
    if not isinstance(level, Real) or not 0 < alpha < 1:
        raise SparsemargError(f"alpha must be a number between 0 and 1, not {alpha!r}")
    most = len(data.names) if max_clique is None else whole_number("max_clique", max_clique, 1)
    rules = Rules(_pairs(data, "required", required), _pairs(data, "forbidden", forbidden), most)
    first = _start(data, rules)
    doubt_weights(data)
    with watched("Searching"):
        with watched("Searching", time_limit):
            search = Stepwise(scores := EdgeScores(data, criterion, alpha), rules, first)
            if direction == "backward":
                search.saturate()
            {"both": search.both_ways, "forward": search.forward, "backward": search.backward}[
                direction
            ]()
            is_complete = not out_of_time()
        if not is_complete:
            message = f"The search reached time_limit after {len(search.moves):,} steps"
            warn(message, ConvergenceWarning)
        model = loglinear(*(tuple(data.levels_of(axes)) for axes in search.graph.cliques()))
        steps = tuple(_step(move, scores) for move in search.moves)
        settings = SearchSettings(criterion, direction, float(alpha), is_complete)
        return Selection(fit(table, model), steps, settings)


def _pairs(data: Crosstab, name: str, given: Iterable[Sequence[str]]) -> frozenset[Pair]:
    found = set()
    for pair in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        names = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
        if len(names) != 2 or len(axes := set(data.axes(names))) != 2:
            raise ModelError(f"{name} takes pairs of variables, as in [('A', 'B')], not {pair!r}")
        found.add((min(axes), max(axes)))
    return frozenset(found)


def _start(data: Crosstab, rules: Rules) -> set[Pair]:
    """Return the required edges, with the chords that make their graph chordal."""
    required = sorted(rules.required)
    cliques = JunctionTree.covering(data.shape, required).cliques if required else []
    edges = {pair for clique in cliques for pair in combinations(clique, 2)}
    if barred := sorted(edges & rules.forbidden):
        a, b = data.levels_of(barred[0])
        why = "required" if barred[0] in rules.required else "the chord of a required cycle"
        raise ModelError(f"{a} - {b} is forbidden, and also {why}; drop one, or require a chord")
    if (largest := max(map(len, cliques), default=0)) > rules.max_clique:
        raise ModelError(f"The required edges need a clique of {largest}; raise max_clique")
    return edges


def _step(move: Move, scores: EdgeScores) -> Step:
    edge, names = move.edge, scores.table.names
    return Step(
        "add" if move.is_added else "remove",
        (names[edge.a], names[edge.b]),
        tuple(names[axis] for axis in edge.given),
        scores.deviances([edge])[0],
        scores.df(edge),
        move.gain if move.is_added else -move.gain,
    )
