"""The result of `lasso_path` without a parameterization."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..arguments import as_names
from ..errors import ModelError, unknown
from ..io.frames import Frame
from ..models.base import Model
from ..models.loglinear import loglinear
from ..models.names import Names
from ..report.description import Description, attributes
from ..report.layout import Section, figure, label_text
from ..report.parts import more
from ..report.plots import plot_path
from .base import Result, warning_text
from .fit import Fit

_MOST_SHOWN = 20
_PSEUDO = (
    "This maximises a pseudo-likelihood, the product of each variable's probability given the"
    " others. Its criteria compare the models of this path, and not those of a fit."
)
_OPTIMISTIC = "Tests and intervals after a search are optimistic: they do not allow for the choice."


@dataclass(frozen=True, eq=False, repr=False)
class InteractionPath(Result):
    """The interactions that the lasso keeps, by pseudo-likelihood, at each of a run of penalties.

    `lasso_path` returns it when given no parameterization. Its arrays have an entry, or a row, for
    each penalty.

    Attributes:
        penalties: The penalties, from the largest.
        effects: The variables of each interaction that is ever kept, in order of entry.
        strengths: A column for each of `effects`: the length of its standardised parameters, with
            exact zeros. For a weak pair of binary variables it is near their partial correlation.
        pseudo_loglik: The log pseudo-likelihood of the penalised estimates.
        n_parameters: The parameters of the main effects and of the interactions that are kept.
        aic: The sum of the AICs of each variable's regression on the others, with the kept effects
            fitted again without the penalty.
        bic: The same sum of BICs.
        ebic: The same sum of extended BICs, which also charge for the number of candidates.
        cv: Minus twice the held-out log pseudo-likelihood, or `None` without cross-validation.
        residuals: How far the optimality conditions are from holding, per observation, over every
            candidate.
        converged: Whether every residual is within `tol`, every refit and fold converged, and
            `time_limit` cut nothing short.
        criterion: The name of the criterion that chose.
        best: The position of the chosen penalty.
        n_candidates: The number of interactions that were chosen among.

    Examples:
        >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
        >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
        >>> sorted(sm.lasso_path(table).selected)
        [('A', 'B'), ('B', 'C')]
    """

    penalties: Floats
    effects: list[Names]
    strengths: Floats
    pseudo_loglik: Floats
    n_parameters: Ints
    aic: Floats
    bic: Floats
    ebic: Floats
    cv: Floats | None
    residuals: Floats
    converged: bool
    criterion: str
    best: int
    n_candidates: int
    _shape: Mapping[str, int]
    _terms: Mapping[Names, Floats]  # at `best`
    _notes: tuple[str, ...]
    _fit: Callable[..., Fit]  # `fit`, given the table

    @property
    def selected(self) -> dict[Names, float]:
        """The strength of each interaction that is kept at `best`, from the strongest."""
        row = self.strengths[self.best]
        return {self.effects[j]: float(row[j]) for j in np.argsort(-row, kind="stable") if row[j]}

    @property
    def model(self) -> Model:
        """The least hierarchical log-linear model with every main effect and those `selected`."""
        effects = [*self.selected, *((name,) for name in self._shape)]
        within = {part for e in effects for k in range(len(e)) for part in combinations(e, k)}
        place = {name: axis for axis, name in enumerate(self._shape)}
        return loglinear(*sorted(set(effects) - within, key=lambda e: [place[x] for x in e]))

    @property
    def graph(self) -> Any:
        """A networkx graph of the variables, with an edge where two share a selected interaction.

        An edge's `weight` is the strength of the strongest such interaction.
        """
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from(self._shape)
        for effect, strength in reversed(self.selected.items()):
            graph.add_edges_from(combinations(effect, 2), weight=strength)
        return graph

    def effect(self, *names: str) -> Floats:
        """Return what one effect adds to the logarithm of each cell, as estimated at `best`.

        Args:
            names: The variables of a main effect or of an interaction.

        Returns:
            An array with an axis for each name. Along each axis its mean is zero, when weighted by
            the variable's observed margin. A level that is never observed has zeros.

        Raises:
            ModelError: If a name is not that of a variable.

        Examples:
            >>> table = sm.Table.from_array([[40, 10], [10, 40]], ["A", "B"])
            >>> sm.lasso_path(table, penalties=[0]).effect("A", "B").round(3).tolist()
            [[0.693, -0.693], [-0.693, 0.693]]
        """
        names = as_names(names[0] if len(names) == 1 else names)
        if odd := [name for name in names if name not in self._shape]:
            raise ModelError(unknown(odd[0], tuple(self._shape), "variable"))
        ordered = tuple(name for name in self._shape if name in names)
        if ordered not in self._terms:
            return np.zeros([self._shape[name] for name in names])
        return self._terms[ordered].transpose([ordered.index(name) for name in names]).copy()

    def refit(self, **options: Any) -> Fit:
        """Fit `model` by maximum likelihood. Its tests do not allow for its having been chosen.

        Args:
            options: Passed to `fit`.

        Returns:
            The fit, with the exact likelihood.

        Raises:
            TooLargeError: If the cliques of the triangulated graph are too large to hold.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> sm.lasso_path(sm.Table.from_array(counts, ["A", "B", "C"])).refit().df
            2
        """
        return self._fit(self.model, **options)

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return the path as a dataframe.

        Args:
            backend: The dataframe library, such as "pandas" or "polars".

        Returns:
            A row for each `penalty`, with `n_effects` (the interactions kept), `n_parameters`,
            `pseudo_loglik`, `aic`, `bic`, `ebic`, any `cv`, and `residual`.

        Examples:
            >>> table = sm.Table.from_array([[40, 10], [10, 40]], ["A", "B"])
            >>> sm.lasso_path(table, penalties=3).to_frame()["n_effects"].tolist()
            [0, 1, 1]
        """
        columns = {"penalty": self.penalties, "n_effects": np.count_nonzero(self.strengths, axis=1)}
        columns |= attributes(self, "n_parameters pseudo_loglik aic bic ebic")
        columns |= {} if self.cv is None else {"cv": self.cv}
        return Frame({}, np.empty((0, 0), int), columns | {"residual": self.residuals}).native(
            backend
        )

    def plot(self) -> Any:
        """Draw the strengths of the interactions, and the criterion, by the penalty.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> table = sm.Table.from_array([[40, 10], [10, 40]], ["A", "B"])
            >>> len(sm.lasso_path(table).plot().axes)
            2
        """
        names, scores = list(map(":".join, self.effects)), getattr(self, self.criterion)
        criterion, words = (self.criterion.upper(), scores), ("Strength", "interactions")
        return plot_path(self.penalties, self.strengths, names, criterion, self.best, words)

    def __repr__(self) -> str:
        return (
            f"<Lasso path of {len(self.penalties)} penalties, by pseudo-likelihood:"
            f" {self.criterion.upper()} keeps {len(self.selected):,} of {self.n_candidates:,}"
            f" interactions{warning_text(self.converged)}>"
        )

    def _describe(self) -> Description:
        best, kept = self.best, list(self.selected.items())
        state = "converged" if self.converged else "NOT CONVERGED"
        facts = {
            "Method": f"group lasso by pseudo-likelihood, on {len(self._shape):,} variables",
            "Path": f"{len(self.penalties)} penalties, {state};"
            f" worst residual {self.residuals.max():.0e}",
            "Chosen": f"penalty {self.penalties[best]:.4g}, by {self.criterion.upper()}"
            f" {getattr(self, self.criterion)[best]:,.2f}",
            "Model": f"{len(kept):,} of {self.n_candidates:,} interactions;"
            f" {self.n_parameters[best]:,} parameters with the main effects",
        }
        rows = [(label_text(":".join(names)), figure(x, 4)) for names, x in kept[:_MOST_SHOWN]]
        table = Section([("Interaction", "Strength"), *rows], below=more(len(kept) - _MOST_SHOWN))
        keys = "penalties effects strengths pseudo_loglik n_parameters aic bic ebic cv residuals"
        values = partial(attributes, self, keys + " converged criterion best n_candidates")
        notes = [_PSEUDO, _OPTIMISTIC, *self._notes]
        return Description(facts, [table] if kept else [], values, notes)
