"""The result of `lasso_path`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from ..extras import optional
from ..io.frames import Frame
from ..linalg import selection
from ..models.base import Model
from ..models.effects import Effects, Restricted
from ..models.mll import MLLParameterization
from ..report.description import Description, attributes
from ..report.layout import Section, figure, label_text
from ..report.parts import more
from ..report.plots import plot_path
from .base import Result, warning_text
from .fit import Fit

_MOST_SHOWN = 40


@dataclass(frozen=True, eq=False, repr=False)
class LassoPath(Result):
    """The result of `lasso_path` on a parameterization: estimates at each of a run of penalties.

    Its arrays have an entry, or a row, for each penalty.

    Attributes:
        penalties: The penalties, from the largest.
        names: The parameters.
        estimates: A column for each parameter, with exact zeros.
        deviances: The deviances of the penalised estimates.
        df: The number of parameters that are zero.
        bic: `deviances - df log(total)`.
        cv: The held-out deviance, or `None` without cross-validation.
        residuals: How far the optimality conditions are from holding, per observation.
        converged: Whether every residual is within `tol`, and `time_limit` cut nothing short.
        best: The position of the chosen penalty.

    Examples:
        >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
        >>> path = sm.lasso_path(table, sm.Parameterization(table, ["A", "B"]), penalties=5)
        >>> path
        <Lasso path of 5 penalties: BIC keeps 3 of 3 parameters>
    """

    penalties: Floats
    names: list[str]
    estimates: Floats
    deviances: Floats
    df: Ints
    bic: Floats
    cv: Floats | None
    residuals: Floats
    converged: bool
    best: int
    _mll: MLLParameterization
    _fit: Callable[..., Fit]  # `fit`, given the table

    @property
    def model(self) -> Model:
        """The model in which the parameters that are zero at `best` are zero."""
        is_zero, every = self.estimates[self.best] == 0, Effects(self._mll, (), all_but=True)

        def only(which: "np.ndarray") -> Effects:
            rows = np.flatnonzero(which)
            mix, names = selection(rows, np.ones(len(rows)), len(which)), np.array(self.names)
            return Effects(every.mll, (), True, mix, tuple(names[rows].tolist()))

        title = f"zero({is_zero.sum():,} of {len(is_zero):,} parameters, as the lasso chose)"
        return Model(Restricted(only(is_zero), np.zeros(1), only(~is_zero), title))

    @property
    def selected(self) -> dict[str, float]:
        """The estimates at `best` that are not zero, by name."""
        row = self.estimates[self.best]
        return {self.names[j]: float(row[j]) for j in np.flatnonzero(row)}

    def to_frame(self, *, backend: str = "pandas") -> Any:
        """Return the lasso path as a dataframe.

        Args:
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            For each `penalty`, the `deviance`, `df`, `bic`, any `cv`, and then each estimate.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> path = sm.lasso_path(table, sm.Parameterization(table, ["A", "B"]), penalties=5)
            >>> len(path.to_frame())
            5
        """
        figures: dict[str, Any] = {"penalty": self.penalties, "deviance": self.deviances}
        figures["df"] = self.df
        figures |= {"bic": self.bic} if self.cv is None else {"bic": self.bic, "cv": self.cv}
        names, no_labels = [x + "_" * (x in figures) for x in self.names], np.empty((0, 0), int)
        if backend != "pandas":
            return Frame({}, no_labels, figures | dict(zip(names, self.estimates.T))).native(
                backend
            )
        # One block, since pandas is slow to take many columns one by one.
        pandas = optional("pandas", "A pandas frame")
        estimates = pandas.DataFrame(self.estimates, columns=names, copy=True)
        return pandas.concat([pandas.DataFrame(figures), estimates], axis=1)

    def refit(self, **options: Any) -> Fit:
        """Fit the chosen `model` by maximum likelihood. Its tests do not allow for the choice.

        Args:
            options: Passed to `fit`.

        Returns:
            The fit, without the penalty.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> path = sm.lasso_path(table, sm.Parameterization(table, ["A", "B"]), penalties=5)
            >>> path.refit().df
            0
        """
        return self._fit(self.model, **options)

    def plot(self) -> Any:
        """Draw the estimates, and the criterion, by the penalty.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> path = sm.lasso_path(table, sm.Parameterization(table, ["A", "B"]), penalties=5)
            >>> len(path.plot().axes)
            2
        """
        return plot_path(self.penalties, self.estimates, self.names, self._criterion, self.best)

    def __repr__(self) -> str:
        return (
            f"<Lasso path of {len(self.df)} penalties: {self._criterion[0]} keeps"
            f" {len(self.selected)} of {len(self.names):,} parameters"
            f"{warning_text(self.converged)}>"
        )

    @property
    def _criterion(self) -> tuple[str, Floats]:
        return ("BIC", self.bic) if self.cv is None else ("CV", self.cv)

    def _describe(self) -> Description:
        best, kept = self.best, list(self.selected.items())
        state = "converged" if self.converged else "NOT CONVERGED"
        facts = {
            "Path": f"{len(self.df)} penalties, {state}; worst residual {self.residuals.max():.0e}",
            "Chosen": f"penalty {self.penalties[best]:.4g}, by {self._criterion[0]}",
            "Fit": f"deviance {self.deviances[best]:,.4f}, with {self.df[best]:,} of"
            f" {len(self.names):,} parameters zero",
        }
        rows = [(label_text(name), figure(x, 4)) for name, x in kept[:_MOST_SHOWN]]
        table = Section([("Parameter", "Estimate"), *rows], below=more(len(kept) - _MOST_SHOWN))
        keys = "penalties names estimates deviances df bic cv residuals converged best"
        return Description(facts, [table], partial(attributes, self, keys))
