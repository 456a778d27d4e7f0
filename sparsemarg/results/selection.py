"""The result of `select_model`."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..errors import counted, in_figures
from ..inference.chisquare import as_float
from ..models.base import Model, terms_of
from ..models.loglinear import Loglinear
from ..models.names import Names
from ..report.description import Description, attributes
from ..report.graph import plot_graph
from ..report.layout import WIDTH, Section, figure, label_text, shortened
from ..report.parts import criteria_text, more
from ..tables.crosstab import IncompleteCrosstab
from .base import Result
from .fit import Fit, solution_of
from .rows import frame_of

_MOST_SHOWN = 20


class Step(NamedTuple):
    """One step of `select_model`.

    Attributes:
        action: "add" or "remove".
        edge: The two variables.
        given: Their common neighbours.
        deviance: That of the independence of the two, given those.
        df: Its degrees of freedom.
        gain: By how much the step betters the criterion. In an exchange, a loss precedes a gain.

    Examples:
        >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
        >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
        >>> sm.select_model(table).steps[0].action
        'add'
    """

    action: str
    edge: tuple[str, str]
    given: Names
    deviance: float
    df: int
    gain: float


class SearchSettings(NamedTuple):
    """What a search was asked for, and whether it ended before any time limit."""

    criterion: str
    direction: str
    alpha: float
    is_complete: bool


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """The decomposable model that `select_model` chose.

    Attributes:
        fit: The fit of the model to the table.
        steps: The edges that were added and removed, in order.

    Examples:
        >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
        >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
        >>> sm.select_model(table)
        <Selection of [A B][B C]: 2 edges>
    """

    fit: Fit
    steps: tuple[Step, ...]
    _settings: SearchSettings

    @property
    def model(self) -> Model:
        """The log-linear model, whose generators are the cliques."""
        return self.fit.model

    @property
    def converged(self) -> bool:
        """Whether the search ended before any time limit, and the fit passed its certificate."""
        return self._settings.is_complete and self.fit.converged

    @property
    def cliques(self) -> list[Names]:
        """The maximal sets of variables that are all joined."""
        (term,) = terms_of(self.model)
        assert isinstance(term, Loglinear)
        return list(term.generators)

    @property
    def graph(self) -> Any:
        """A new `networkx.Graph` of the variables. An edge has the `gain` of its last step."""
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from(self.fit.table.names)
        gains = {step.edge: {"gain": step.gain} for step in self.steps if step.action == "add"}
        graph.add_edges_from((*edge, gains.get(edge, {})) for edge in self._edges)
        return graph

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return a dataframe with a row for each step of the search.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            The `action`, the `first` and `second` variables of the edge, those `given`, and the
            `deviance`, `df` and `gain`.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> sm.select_model(table).to_frame()["action"].tolist()
            ['add', 'add']
        """
        rows = [(s.action, *s.edge, ", ".join(s.given)) for s in self.steps]
        texts = {
            key: [row[i] for row in rows]
            for i, key in enumerate(["action", "first", "second", "given"])
        }
        numbers = np.reshape([(s.deviance, as_float(s.df), s.gain) for s in self.steps], (-1, 3))
        return frame_of(texts, dict(zip(["deviance", "df", "gain"], numbers.T)), backend)

    def plot(self) -> Any:
        """Draw the chosen graph, beside the gain in the criterion over the steps.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> len(sm.select_model(table).plot().axes)
            2
        """
        name = {"test": "Deviance past the critical values"}.get(self._settings.criterion)
        gains = np.cumsum([0.0, *(step.gain for step in self.steps)])
        return plot_graph(self.graph, name or f"Fall in {self._settings.criterion.upper()}", gains)

    def __repr__(self) -> str:
        end = "" if self.converged else ", NOT CONVERGED"
        return (
            f"<Selection of {shortened(self.model, 60)}: {counted(len(self._edges), 'edge')}{end}>"
        )

    @cached_property
    def _edges(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(x for clique in self.cliques for x in combinations(clique, 2)))

    def _describe(self) -> Description:
        fit, (criterion, direction, alpha, _) = self.fit, self._settings
        by = f"tests at {alpha:g} over all pairs" if criterion == "test" else criterion.upper()
        way = "forward and backward" if direction == "both" else direction
        sizes = counted(len(self._edges), "edge"), counted(len(self.cliques), "clique")
        criteria = criteria_text(fit.loglik, fit.aic, fit.bic)
        facts = {
            "Model": shortened(self.model, 4 * WIDTH),
            "Graph": f"{sizes[0]} in {sizes[1]}, of up to {max(map(len, self.cliques))} variables",
            "Search": f"{counted(len(self.steps), 'step')}, {way}, by {by}",
            "Fit": f"{criteria}; {counted(fit.n_parameters, 'parameter')}",
        }
        rows = [("Step", "Edge", "Given", "Deviance", "df", "Gain")]
        for s in self.steps[:_MOST_SHOWN]:
            edge, given = " - ".join(map(label_text, s.edge)), ", ".join(map(label_text, s.given))
            figures = figure(s.deviance, 1), in_figures(s.df), figure(s.gain, 1)
            rows.append((s.action, edge, shortened(given, 24), *figures))
        steps = Section(rows * bool(self.steps), 3, below=more(len(self.steps) - _MOST_SHOWN))
        return Description(facts, [steps], self._values, self._notes())

    def _values(self) -> dict[str, Any]:
        return {
            "model": str(self.model),
            **attributes(self._settings, "criterion direction"),
            **attributes(self, "converged cliques"),
            **attributes(self.fit, "loglik aic bic n_parameters"),
            "edges": self._edges,
            "steps": [step._asdict() for step in self.steps],
        }

    def _notes(self) -> list[str]:
        data = solution_of(self.fit).problem.data
        notes = [
            "The model was chosen on these data, so its tests and intervals on them are optimistic."
            " Check it on other records."
        ]
        if not self.converged:
            why = solution_of(self.fit).convergence.failure or "the search reached time_limit"
            notes.append(f"NOT CONVERGED: {why}.")
        if isinstance(data, IncompleteCrosstab):
            notes.append(
                "Each edge was judged on the records that have its clique, which can mislead if"
                " blanks depend on other answers. The fit uses every record."
            )
        if data.survey:
            notes.append("Each edge's price was multiplied by the design effect of its parameters.")
        return notes
