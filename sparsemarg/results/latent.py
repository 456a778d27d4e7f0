"""The fit of a parametric model with latent variables or missing answers, or of a chain."""

import math
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..arguments import as_names
from ..errors import ModelError, unknown
from ..models.markov import HiddenMarkov
from ..models.names import Names
from ..report.description import Part, attributes
from ..report.profile import Profile, plot_profile
from ..solutions.latent import LatentSolution
from ..tables.levels import Levels
from .fit import FEW_RECORDS, Fit
from .records import posterior_of


class LatentFit(Fit):
    """A fit with latent variables, of a Markov chain, or of a log-linear model with blanks.

    Examples:
        >>> counts = [[[220, 60], [60, 60]], [[60, 60], [60, 220]]]
        >>> fit = sm.fit(sm.Table.from_array(counts, ["A", "B", "C"]), sm.latent_class(2))
        >>> fit.identified
        True
    """

    _solution: LatentSolution

    @property
    def n_identified(self) -> int:
        """How many combinations of the parameters the data determine, near the fit."""
        return self._solution.n_identified

    @property
    def identified(self) -> bool:
        """Whether no other parameters nearby give the observed variables the same distribution."""
        return self.n_identified == self.n_parameters

    @property
    def entropy(self) -> float:
        """How well the records tell the classes apart: 1 if perfectly, and 0 if not at all.

        It is one less the mean entropy of a record's classes over its greatest value, as in Mplus.
        """
        return 1 - self._solution.entropy

    def conditional(self, name: str) -> Floats:
        """Return the fitted distribution of a variable given its parents, whose axes come first.

        That is the sizes of the classes for a latent class variable, the response probabilities
        for an item, and the transition matrix for a wave of a chain or for its state.

        Args:
            name: The variable, observed or latent.

        Returns:
            An array whose last axis is the variable's, and adds up to one.

        Raises:
            ModelError: If `name` is not that of one variable.

        Examples:
            >>> counts = [[[220, 60], [60, 60]], [[60, 60], [60, 220]]]
            >>> fit = sm.fit(sm.Table.from_array(counts, ["A", "B", "C"]), sm.latent_class(2))
            >>> sorted(fit.conditional("class").round(2).tolist())
            [0.5, 0.5]
        """
        table = self._solution.table
        if len(names := as_names(name)) != 1:
            raise ModelError(f"conditional takes the name of one variable, not {name!r}")
        family = table.array_axes([*self._solution.parents_of(names[0]), *names], copies=4)
        joint = self._solution.fitted.margin(family)
        return joint / joint.sum(axis=-1, keepdims=True)

    def class_probabilities(self, data: Any, *names: str) -> Floats:
        """Return, for each record, the probabilities of the latent classes given its answers.

        Args:
            data: Records, as `Table.from_records` takes them. They may have blanks.
            names: The latent variables. The default is all of them.

        Returns:
            An array with an axis for the records, and then one for each latent variable. With no
            name, a hidden Markov chain has an axis for the waves, and then one for the states.

        Raises:
            DataError: If a record has a label that the table lacks, or has no probability.
            ModelError: If the model has no latent variable, or none of that name.

        Examples:
            >>> counts = [[[220, 60], [60, 60]], [[60, 60], [60, 220]]]
            >>> fit = sm.fit(sm.Table.from_array(counts, ["A", "B", "C"]), sm.latent_class(2))
            >>> fit.class_probabilities({"A": [1], "B": [1], "C": [None]}).max().round(2).item()
            0.95
        """
        latent, terms = self._latent(), self._solution.problem.terms
        for name in map(str, names):
            if name not in latent:
                raise ModelError(unknown(name, latent, "latent variable"))
        if not names and any(isinstance(term, HiddenMarkov) for term in terms):
            return np.stack([posterior_of(self._solution, data, [x]) for x in latent], axis=1)
        return posterior_of(self._solution, data, names or latent)

    def plot(self, kind: str = "all", *names: str) -> Any:
        """Draw the profile of the latent classes, or any picture of `Fit.plot`.

        Args:
            kind: "profile", each item's distribution within each class; "margins", "residuals" or
                "convergence", as in `Fit.plot`; or "all", which is the profile if there is one.
            names: The items of the profile, or the margin to show.

        Returns:
            A matplotlib figure.

        Raises:
            ModelError: If a profile is asked of a model with no latent variable.
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> counts = [[[220, 60], [60, 60]], [[60, 60], [60, 220]]]
            >>> fit = sm.fit(sm.Table.from_array(counts, ["A", "B", "C"]), sm.latent_class(2))
            >>> len(fit.plot("profile").axes) > 0
            True
        """
        if kind == "profile" or (kind == "all" and not names and self._profile.items):
            self._latent()
            self._solution.table.axes(names)
            return plot_profile(str(self.model), self._profile.of(names))
        return super().plot(kind, *names)

    def _latent(self) -> Names:
        if not (latent := self._solution.problem.latent):
            raise ModelError(f"'{self.model}' has no latent variable")
        return latent

    @property
    def _profile(self) -> Profile:
        solution, table = self._solution, self._solution.table
        latent, items = solution.problem.latent, dict[str, tuple[Levels, Floats]]()
        for name in solution.indicators:
            if solution.parents_of(name) == latent[:1]:
                items[name] = table.levels[name], LatentFit.conditional(self, name)
        if not latent:
            return Profile("", (), np.empty(0), items, math.nan)
        sizes = solution.fitted.margin(table.axes(latent[:1])) / table.total
        entropy = self.entropy if table.n_observed <= FEW_RECORDS else math.nan
        return Profile(latent[0], table.levels[latent[0]], sizes, items, entropy)

    def _parts(self) -> list[Part]:
        return [self._profile] if self._solution.problem.latent else []

    def _values(self) -> dict[str, Any]:
        return super()._values() | attributes(self, "identified n_identified")
