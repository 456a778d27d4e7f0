"""`Parameterization`: marginal log-linear parameters, and the models that are linear in them."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemarg_kernels.jit import Floats

from .. import linalg
from ..arguments import checked_matrix, checked_value
from ..errors import DataError, ModelError, in_figures, listing
from ..linalg import Sparse
from ..models.base import Model
from ..models.coefficients.base import Coefficient
from ..models.effects import Effects, Restricted
from ..models.mll import MLLParameterization
from ..models.names import Margin, Names, margin_text
from ..results.fit import Fit
from ..results.table import Table, crosstab_of
from ..solvers.inversion import probabilities_of


class Parameterization:
    """Complete and hierarchical marginal log-linear parameters of a table's distribution.

    Each effect is defined in the first of `margins` that holds it, with that margin's other
    variables at their first levels. An effect is a list of names, or text such as "A:B". Nothing
    is listed until it is asked for, so the table may be of any size.

    Args:
        table: It gives the variables and their levels. Its counts are not kept.
        margins: In order, none within an earlier one. The whole table is added if it is not last.
        logits: "baseline", "local", "global", "continuation", "reverse-continuation" or "effect";
            or a dict of those by variable. Recursive logits are a list of pairs: the labels above
            the line, and those below.

    Raises:
        ModelError: If a margin names an unknown variable or lies within an earlier one, or a kind
            of logit is unknown.

    Examples:
        >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
        >>> link = sm.Parameterization(table, ["A"])
        >>> link.margins
        [('A',), ('A', 'B')]
        >>> sm.fit(table, link.zero("A:B")).df
        1

    References:
        Bergsma and Rudas (2002), Marginal models for categorical data.
        Bartolucci, Colombi and Forcina (2007), An extended class of marginal link functions for
        modelling contingency tables by equality and inequality constraints.
    """

    def __init__(self, table: Table, margins: Sequence[Margin], logits: Any = "local") -> None:
        self._mll = MLLParameterization.checked(crosstab_of(table).levels, margins, logits)

    @property
    def margins(self) -> list[Names]:
        """The margins in order, the whole table last."""
        return list(map(self._mll.named, self._mll.margins))

    @property
    def effects(self) -> list[Names]:
        """Every effect, in the order of the parameters."""
        return list(map(self._mll.named, self._mll.effects()))

    @property
    def names(self) -> list[str]:
        """The name of every parameter, in order."""
        return self._mll.parameter_names(self._mll.effects())

    @property
    def n_parameters(self) -> int:
        """The number of parameters, which is one fewer than the cells."""
        return prod(self._mll.shape) - 1

    @property
    def is_ordered_decomposable(self) -> bool:
        """Whether the margins are ordered decomposable.

        If so, and no logit is global, any values of the parameters are those of some table.
        """
        return self._mll.is_ordered_decomposable()

    def margin_of(self, effect: Margin) -> Names:
        """Return the margin in which an effect is defined.

        Args:
            effect: A list of names, or text such as "A:B".

        Returns:
            The variables of the first margin that holds the effect.

        Raises:
            ModelError: If a variable is unknown.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> link = sm.Parameterization(table, ["A"])
            >>> link.margin_of("A"), link.margin_of("B")
            (('A',), ('A', 'B'))
        """
        return self._mll.named(self._mll.home(self._mll.axes(effect)))

    def effect(self, *names: str) -> Coefficient:
        """Return one effect's parameters, to estimate, equate or bound.

        Args:
            names: The variables of the effect.

        Returns:
            A coefficient with a value for each of the effect's parameters.

        Raises:
            ModelError: If a variable is unknown.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> link = sm.Parameterization(table, ["A"])
            >>> sm.estimate(table, link.effect("A", "B")).estimates.round(2).tolist()
            [1.83]
        """
        return Coefficient(self._chosen([names[0] if len(names) == 1 else names]))

    def zero(self, *effects: Margin) -> Model:
        """Return the model in which some effects are zero.

        Args:
            effects: Each is a list of names, or text such as "A:B". With none, the model is
                saturated.

        Returns:
            A model for `fit`. The fit's `parameters()` are the other effects'.

        Raises:
            ModelError: If a variable is unknown.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> link = sm.Parameterization(table, ["A"])
            >>> sm.fit(table, link.zero("A:B")).parameters().names
            ['A', 'B']
        """
        held = self._chosen(effects)
        title = f"zero({held})" if effects else "saturated"
        return Model(Restricted(held, np.zeros(1), replace(held, all_but=True), title))

    def constrain(
        self, K: Any, *, value: ArrayLike = 0, effects: Sequence[Margin] | None = None
    ) -> Model:
        """Return the model `K eta = value`.

        Args:
            K: A dense or sparse matrix, with a row for each constraint and a column for each
                parameter. Its transpose is taken too, where the shape tells.
            value: One number, or one for each constraint.
            effects: `eta` is the parameters of just these, in this order.

        Returns:
            A model for `fit`.

        Raises:
            ModelError: If `K` or `value` has the wrong shape.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> link = sm.Parameterization(table, ["A"])
            >>> fit = sm.fit(table, link.constrain([[1]], value=1.5, effects=["A:B"]))
            >>> round(fit.deviance, 2), fit.df
            (0.54, 1)
        """
        about, matrix = self._chosen(effects), checked_matrix(K, "K")
        if matrix.shape[1] != about.size() == matrix.shape[0]:
            matrix = matrix.T.tocsr()
        self._require_size(about, matrix.shape[1], "K", "columns")
        rows = matrix.shape[0]
        title = f"{rows} constraint{'s' * (rows != 1)} on {about}"
        held = replace(about, mix=matrix)
        return Model(Restricted(held, checked_value(value, rows), about, title, full_rank=False))

    def design(
        self, X: Any, *, names: Sequence[str] | None = None, effects: Sequence[Margin] | None = None
    ) -> Model:
        """Return the model `eta = X beta`.

        Args:
            X: A dense or sparse matrix, with a row for each parameter.
            names: Names for `beta`. The default is a dataframe's columns, or beta[0], beta[1], ...
            effects: `eta` is the parameters of just these, in this order. The others are free.

        Returns:
            A model for `fit`. The fit's `parameters()` are `beta`.

        Raises:
            ModelError: If `X` lacks a row for each parameter, or `names` one for each column.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> link = sm.Parameterization(table, ["A"])
            >>> model = link.design([[1], [1]], names=["common"], effects=["A", "B"])
            >>> round(sm.fit(table, model).parameters()["common"].estimate, 2)
            -0.5
        """
        about, matrix = self._chosen(effects), checked_matrix(X, "X")
        matrix = matrix.T.tocsr() if np.ndim(X) == 1 else matrix
        self._require_size(about, matrix.shape[0], "X", "rows")
        labels = _column_names(matrix, getattr(X, "columns", None) if names is None else names)
        complement, inverse = linalg.complement_and_inverse(matrix)
        title = f"a design of {len(labels)} for {about}"
        beta = replace(about, mix=inverse, labels=labels)
        return Model(Restricted(replace(about, mix=complement), np.zeros(1), beta, title))

    def parameters(self, pi: Table | Fit | ArrayLike) -> Floats:
        """Return the marginal log-linear parameters of a distribution.

        Args:
            pi: A table, a fit, or an array of probabilities or counts.

        Returns:
            The values, in the order of `names`. One that takes the logarithm of zero is infinite or
            NaN.

        Raises:
            DataError: If `pi` has other variables, other levels or another shape.
            TooLargeError: If the cells are too many to list.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> link = sm.Parameterization(table, ["A"])
            >>> link.parameters(table).round(2).tolist()
            [-0.44, -0.6, 1.83]
        """
        mll = self._mll
        mll.require_listable(80)
        if isinstance(pi, Table | Fit):
            if any(pi.levels.get(name) != levels for name, levels in mll.levels.items()):
                raise DataError("The table must have the variables and levels that were given")
            return mll.parameters_of(pi.margin(*mll.names))
        if np.shape(pi) not in (mll.shape, (prod(mll.shape),)):
            raise DataError(f"pi has shape {np.shape(pi)}, and the table {mll.shape}")
        return mll.parameters_of(Table.from_array(np.reshape(pi, mll.shape)).to_array())

    def probabilities(self, eta: ArrayLike) -> Floats:
        """Return the distribution that has given marginal log-linear parameters.

        Args:
            eta: A value for each parameter, in the order of `names`.

        Returns:
            The probabilities, with an axis for each variable.

        Raises:
            ModelError: If `eta` has the wrong length, or no distribution has these values. The
                message then names the margin.
            TooLargeError: If the cells are too many to list.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> link = sm.Parameterization(table, ["A"])
            >>> link.probabilities([0, 0, np.log(4)]).round(2).tolist()
            [[0.25, 0.25], [0.1, 0.4]]
        """
        self._mll.require_listable(400)
        if np.shape(eta) != (self.n_parameters,):
            raise ModelError(
                f"eta has shape {np.shape(eta)}; it needs {self.n_parameters:,} values"
            )
        return probabilities_of(self._mll, checked_value(eta, self.n_parameters, "eta"))

    def __repr__(self) -> str:
        margins = listing(map(margin_text, self.margins))
        return f"<Parameterization in {margins}: {in_figures(self.n_parameters)} parameters>"

    def _chosen(self, effects: Sequence[Margin] | None) -> Effects:
        if effects is None:
            return Effects(self._mll, (), all_but=True)
        return Effects(self._mll, tuple(dict.fromkeys(self._mll.several(effects))))

    @staticmethod
    def _require_size(about: Effects, size: int, matrix: str, along: str) -> None:
        if size != about.size():
            raise ModelError(
                f"{matrix} has {size:,} {along}, but {about} has {in_figures(about.size())}"
                " parameters; effects= says which it is about"
            )


def mll_of(given: object) -> MLLParameterization:
    """Return what a user's `Parameterization` holds. Raises `ModelError` for anything else."""
    if not isinstance(given, Parameterization):
        raise ModelError(f"Expected a Parameterization, not {given!r}")
    return given._mll  # noqa: SLF001 - the one way in to what the public class hides


def _column_names(X: Sparse, given: Any) -> tuple[str, ...]:
    """Return the names of the columns of `X`. Raises `ModelError` if the columns are collinear."""
    size = X.shape[1]
    names = tuple(map(str, [f"beta[{i}]" for i in range(size)] if given is None else given))
    if len(set(names)) != size or len(names) != size:
        raise ModelError(f"X has {size} columns, so it needs as many names, all different")
    if len(tied := linalg.first_dependence(X.T @ X)):
        raise ModelError(f"In X, {listing(names[i] for i in tied)}: the columns are collinear")
    return names
