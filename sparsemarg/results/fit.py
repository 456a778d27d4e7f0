"""The result of `fit`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sparsemarg_kernels.jit import Floats

from ..arguments import generator, one_of, whole_number
from ..atomic import FilePath
from ..errors import ModelError, collected, counted, warn
from ..inference.chisquare import ChiSquareTest, ModelTest, figures_text
from ..inference.covariance import standardised
from ..inference.intervals import CROWDED
from ..io.frames import Frame
from ..memory import require
from ..models.base import Model
from ..report.description import Description, Part, attributes
from ..report.layout import Section
from ..report.parts import Margins, MarginTable, ParameterTable, Tests, WorstMargins, criteria_text
from ..report.plots import plot_fit
from ..solutions.base import Solution
from ..solutions.certificate import Certificate
from ..solutions.notes import notes_on
from ..solutions.survey_criteria import aic_of, bic_of
from ..solutions.testing import (
    KINDS,
    default_test,
    df_difference,
    doubt_of_test,
    leading_kind,
    misfits,
    test_of_kind,
)
from ..tables.levels import Levels
from ..tables.weights import doubt_weights
from .base import Result, warning_text
from .estimates import Estimates
from .misfits import Misfits
from .records import completed_frame, log_probabilities_of, posterior_of
from .summary import (
    cheap_misfits,
    cheap_parameters,
    compared,
    facts_of,
    margins_of,
    table_to_report,
)
from .table import Table, as_table, crosstab_of

_KEYS = (
    "sampling method converged n_iter deviance df nominal_df n_parameters pearson loglik aic"
    " bic boundary mle_exists empty_mass maxima active_constraints certificate"
)

FEW_RECORDS = 200_000  # distinct ones; with more, a summary does not look for misfits
_ASK_FOR_MISFITS = "misfits() shows where the model fits worst."

# The bootstrap test fits again, so whoever makes a result hands it in.
Calibrate = Callable[[Solution], ModelTest]


class Fit(Result):
    """A maximum-likelihood fit, as `fit` returns it. Statistics are against the saturated table.

    Attributes:
        table: The data, with any empty levels that matching by label added.
        model: The model.
        sampling: "multinomial", "poisson" or "product-multinomial".
        method: The solver that ran.
        n_iter: Its iterations.
        converged: True only if every check of `certificate` passes.
        certificate: The evidence that this is the maximum.

    Examples:
        >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
        >>> round(fit.deviance, 2), fit.df, fit.converged
        (5.62, 1, True)
    """

    table: Table
    model: Model
    sampling: str
    method: str
    n_iter: int
    converged: bool
    certificate: Certificate
    _solution: Solution
    _calibrate: Calibrate

    def __init__(self, solution: Solution, table: Table, calibrate: Calibrate) -> None:
        problem, is_given = solution.problem, crosstab_of(table) is solution.table
        self._hold(
            _solution=solution,
            _calibrate=calibrate,
            table=table if is_given else as_table(solution.table),
            model=problem.model,
            sampling=problem.sampling.scheme,
            **attributes(solution.convergence, "method n_iter converged certificate"),
        )

    @property
    def levels(self) -> dict[str, Levels]:
        """The labels along each axis of `margin` and the other arrays."""
        return self.table.levels

    @property
    def deviance(self) -> float:
        """`2 sum(n log(n/m))`. With blanks it is NaN where the saturated fit is out of reach.

        Under a design the weights are scaled to add up to the number of records, as in `loglik`.
        """
        return self._solution.classical.deviance

    @property
    def nominal_df(self) -> int:
        """The number of independent constraints."""
        return self._solution.nominal_df

    @property
    def empty_mass(self) -> float:
        """The fitted count on cells where nothing was observed."""
        return self._solution.empty_mass * self._solution.table.scale

    @property
    def maxima(self) -> tuple[float, ...]:
        """The deviance that each of several `starts` reached, or NaN where it did not converge.

        A fit that has no deviance gives `-2 loglik`.
        """
        return self._solution.maxima

    @property
    def df(self) -> int:
        """The degrees of freedom: `nominal_df`, corrected for likelihood zeros or empty strata."""
        return self._solution.df

    @property
    def n_parameters(self) -> int:
        """The free parameters of the fitted distribution, not lowered for zeros in the data."""
        return self._solution.n_parameters

    @property
    def pvalue(self) -> float:
        """The chi-square p-value of the deviance, on `df`. It warns where `test` should be used.

        Under a design it is that of `test()`.
        """
        return self._leading_test().pvalue

    @property
    def log_pvalue(self) -> float:
        """The natural logarithm of `pvalue`, which does not underflow."""
        return self._leading_test().log_pvalue

    @property
    def pearson(self) -> float:
        """Pearson's `sum((n - m)^2 / m)`, over the empty cells too. NaN with missing answers."""
        return self._solution.pearson

    @property
    def loglik(self) -> float:
        """The log-likelihood `sum(n log pi)`; for relational intensities, `sum(n log m - m)`."""
        return self._solution.classical.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, `-2 loglik + 2 n_parameters`, less that of the saturated table.

        The offset is left out where it would cost the digits, or cannot be had. The difference of
        two fits' criteria is exact either way. Under a design it is Lumley and Scott's.
        """
        return aic_of(self._solution.classical)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, `-2 loglik + n_parameters log(total)`, with the offset of `aic`."""
        return bic_of(self._solution.classical)

    @property
    def boundary(self) -> bool:
        """Whether a modelled margin has a cell fitted as zero."""
        return self._solution.boundary

    @property
    def mle_exists(self) -> bool | None:
        """Whether the maximum is interior. `None` if that is not known."""
        return self._solution.mle_exists

    @property
    def active_constraints(self) -> list[str]:
        """The inequalities that hold as equalities. `df` counts them."""
        return self._solution.active_names

    def margin(self, *names: str) -> Floats:
        """Return the fitted counts of some variables, summed over all the others.

        Args:
            names: The variables.

        Returns:
            An array with an axis for each name, in the order asked. `levels` has its labels.

        Raises:
            ModelError: If a name is not that of a variable.
            TooLargeError: If the margin is too large to hold.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.margin("A").round(1).tolist()
            [55.5, 46.5]
        """
        solution = self._solution
        return solution.fitted.margin(solution.checked_axes(names, copies=3)) * solution.table.scale

    def to_array(self) -> Floats:
        """Return the fitted count of every cell.

        Returns:
            An array with an axis for each observed variable, in the order of the table.

        Raises:
            TooLargeError: If the cells are too many to hold; use `margin`.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.to_array().round(1).tolist()
            [[40.0, 15.5], [15.5, 31.0]]
        """
        return self.margin(*self._solution.manifest)

    def standard_errors(self, *names: str) -> Floats:
        """Return the standard errors of the fitted counts in a margin.

        It warns if a marginal model has so many constraints that they are too small.

        Args:
            names: The variables of the margin. The default is the whole table.

        Returns:
            An array of the shape of `margin(*names)`, from the expected information.

        Raises:
            ModelError: If a name is not that of a variable.
            TooLargeError: If the margin is too large to hold.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.standard_errors("A").round(2).tolist()
            [4.19, 4.19]
        """
        if self._solution.crowding > CROWDED:
            warn(
                "The normal approximation may be poor: with so many constraints for its records,"
                " this fit's errors are too small. The intervals of estimate() allow for that"
            )
        margin = self._compared(names)
        return margin.standard_errors.reshape(margin.shape)

    def residuals(self, *names: str, kind: str = "adjusted") -> Floats:
        """Return the observed less the fitted counts in a margin.

        Args:
            names: The variables of the margin. The default is the whole table.
            kind: "adjusted" divides by the standard error of the difference, "pearson" by the root
                of the fitted count, and "raw" by nothing. The result is NaN where that is zero.

        Returns:
            An array with an axis for each name, in the order asked.

        Raises:
            ModelError: If a name is not that of a variable.
            TooLargeError: If the margin is too large to hold.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.residuals("A", kind="raw").round(1).tolist()
            [6.5, -6.5]
        """
        if one_of("kind", kind, ("adjusted", "pearson", "raw")) == "adjusted":
            margin = self._compared(names)
            return margin.residuals.reshape(margin.shape)
        solution = self._solution
        axes = solution.checked_axes(names or solution.manifest, copies=5)
        fitted = solution.fitted.margin(axes)
        raw = solution.table.counts_in(axes) - fitted
        return raw * solution.table.scale if kind == "raw" else standardised(raw, fitted)

    def parameters(self, errors: str = "expected") -> Estimates:
        """Return what the model leaves free or is about, with standard errors.

        That is `beta` of a design, or the parameters or coefficients that the model names.
        Log-linear and graphical parameters are coded against the first levels, and those of a graph
        are of each conditional distribution. A relational fit has `theta`, by subset.

        Args:
            errors: Which information the errors are from: "expected" or "observed".

        Returns:
            The estimates by name, with their covariance.

        Raises:
            ModelError: If the model names no parameters; use `estimate`.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> sm.fit(table, "[A B]").parameters().estimates.round(2).tolist()
            [3.69, -1.49, -0.6, 1.83]
        """
        doubt_weights(self._solution.problem.data)
        return Estimates(self._solution.parameters(errors))

    def test(self, kind: str = "auto") -> ModelTest:
        """Test the model against the data.

        Args:
            kind: "auto" picks a test that holds its size for this table and model, and gives no
                number if there is none. "deviance", "pearson", "score" and "wald" are the classical
                tests, and "f" is Hotelling's form of Wald's; each warns where it does not hold.
                "margins" and "rao-scott" are Pearson's statistic on margins, with a matched
                chi-square. "bootstrap" calibrates the default test on 199 tables from the fit.
                Under a design each is design-based, and the default is Rao and Scott's F.

        Returns:
            The `statistic`, `df`, `denominator_df`, `pvalue`, `log_pvalue`, `kind` and `reason`.

        Raises:
            SparsemargError: If `kind` is none of these.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> round(fit.test().pvalue, 3)
            0.018
        """
        doubt_weights(self._solution.problem.data)
        if one_of("kind", kind, KINDS) == "auto":
            return default_test(self._solution)
        if kind == "bootstrap":
            return self._calibrate(self._solution)
        test = test_of_kind(self._solution, kind)
        if math.isnan(test.statistic):
            warn(test.reason.rstrip("."))
        elif kind not in ("margins", "rao-scott"):
            self._checked(kind, test)
        return test

    def misfits(self) -> Misfits:
        """Say where the model fails: the margins that fit worst, with adjusted p-values.

        Returns:
            The margins from the worst, each with its test and its worst cell.

        Raises:
            ModelError: If the fit has no margins to test, as with blanks or inequalities.

        Examples:
            >>> counts = [[[160, 40], [10, 40]], [[40, 10], [40, 160]]]
            >>> table = sm.Table.from_array(counts, ["A", "B", "C"])
            >>> sm.fit(table, "[A B][C]").misfits()
            <Misfits of 2 margins: worst B, C, adjusted p = 6e-41>
        """
        doubt_weights(self._solution.problem.data)
        if not (found := misfits(self._solution)):
            raise ModelError(f"The fit of '{self.model}' has no margins to test; see its residuals")
        return Misfits(found)

    def wald_test(self) -> ChiSquareTest:
        """Test the model's constraints at the observed table, against their variance there.

        Returns:
            The `statistic`, `df` and `pvalue`. The statistic is NaN, with a warning, where zeros in
            the data leave it undefined, and for the kinds of model that have no such test.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> round(fit.wald_test().statistic, 2)
            5.76
        """
        if self._solution.survey:
            return self.test("wald")
        if math.isnan((test := self._solution.wald_test).statistic):
            warn(
                "The Wald test is undefined, for this kind of model or with these zeros; use the"
                " deviance"
            )
            return test
        if difference := df_difference(self._solution):
            warn(difference)
        return self._checked("wald", test)

    def score_test(self) -> ChiSquareTest:
        """Test the model by its Lagrange multipliers. At a maximum that is Pearson's statistic.

        Under `method="gee"` it tests the estimating equations against their sandwich variance.

        Returns:
            The `statistic`, `df` and `pvalue`. Under a design it is Rao and Scott's test.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> round(fit.score_test().statistic, 2)
            5.45
        """
        if self._solution.survey:
            return self.test("rao-scott")
        return self._checked("score", self._solution.score_test)

    def to_frame(self, *names: str, backend: str = "pandas") -> Any:
        """Return a dataframe of observed and fitted counts, with a row for each cell of a margin.

        Args:
            names: The variables of the margin. The default is the whole table.
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            The labels, then `observed`, `fitted`, `standard_error` and the adjusted `residual`.

        Raises:
            ModelError: If a name is not that of a variable.
            TooLargeError: If the margin is too large to hold.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.to_frame("A")["observed"].tolist()
            [62.0, 40.0]
        """
        return self._compared(names).frame().native(backend)

    def to_csv(self, path: FilePath, *names: str) -> None:
        """Write observed and fitted counts as CSV, with the columns of `to_frame`.

        Args:
            path: The file.
            names: The variables of the margin. The default is the whole table.

        Raises:
            SparsemargError: If the file cannot be written, or a name is not that of a variable.

        Examples:
            >>> import pathlib, tempfile
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.to_csv(path := pathlib.Path(folder, "fit.csv"), "A")
            ...     path.read_text().splitlines()[0]
            'A,observed,fitted,standard_error,residual'
        """
        self._compared(names).frame().to_csv(path)

    def sample(self, n: int, seed: Any = None, *, backend: str = "pandas") -> Any:
        """Draw records independently from the fitted distribution, without forming the table.

        Args:
            n: The number of records.
            seed: An integer or a NumPy generator. Without it each call draws afresh.
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            A dataframe with a column for each variable.

        Raises:
            TooLargeError: If the records would not fit in memory.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.sample(5, seed=0).shape
            (5, 2)
        """
        needed = (n := whole_number("n", n, 0)) * (64 + 12 * len(self.table.shape))
        require(needed, f"Drawing {n:,} records", "draw them in several calls")
        return Frame(self.levels, self._solution.fitted.draw(n, generator(seed)), {}).native(
            backend
        )

    def conditional_probabilities(self, data: Any, *names: str) -> Floats:
        """Return, for each record, the distribution of some variables given its answers.

        Args:
            data: Records, as `Table.from_records` takes them. They may have blanks.
            names: The variables. One that a record has answered has all its mass on that answer.

        Returns:
            An array with an axis for the records, and then one for each name.

        Raises:
            DataError: If a record has a label that the table lacks, or has no probability.
            ModelError: If no variable is named.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.conditional_probabilities({"A": [0], "B": [None]}, "B").round(2).tolist()
            [[0.72, 0.28]]
        """
        if not names:
            raise ModelError("Name a variable, as in conditional_probabilities(data, 'income')")
        return posterior_of(self._solution, data, names)

    def log_probabilities(self, data: Any, *, smoothing: float = 0.0) -> Floats:
        """Return the log probability of each record, whose sum is their log-likelihood.

        Args:
            data: Records, as `Table.from_records` takes them, such as some that were held out. A
                blank is summed over.
            smoothing: For a log-linear model, a count to spread evenly over the cells of each
                clique first. Without it, a record in a cell fitted as zero has minus infinity.

        Returns:
            An array with the natural logarithm for each record, in order.

        Raises:
            DataError: If a record has a label that the table lacks.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[30, 10], [20, 40]], ["A", "B"]), "[A][B]")
            >>> np.exp(fit.log_probabilities({"A": [0, 1], "B": [0, None]})).round(2).tolist()
            [0.2, 0.6]
        """
        return log_probabilities_of(self._solution, data, smoothing)

    def most_likely(self, data: Any, *, backend: str = "pandas") -> Any:
        """Fill in records with the jointly most likely values of their unknowns.

        Those are the blanks and the latent variables, so a hidden chain gives Viterbi's path.

        Args:
            data: Records, as `Table.from_records` takes them. They may have blanks.
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            A dataframe of the completed records.

        Raises:
            DataError: If a record has a label that the table lacks, or has no probability.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.most_likely({"A": [0, 1], "B": [None, None]})["B"].tolist()
            [0, 1]
        """
        return completed_frame(self._solution, data, None).native(backend)

    def plot(self, kind: str = "all", *names: str) -> Any:
        """Draw the fit: its margins, its residuals, or how it converged.

        Args:
            kind: "margins", observed against fitted with intervals; "residuals", as a heat map;
                "convergence"; or "all".
            names: The margin to show, in place of those of the model.

        Returns:
            A matplotlib figure.

        Raises:
            SparsemargError: If matplotlib is not installed.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> len(fit.plot("convergence").axes)
            1
        """
        solution = self._solution
        chosen = tuple(solution.table.levels_of(solution.checked_axes(names, copies=4)))
        shown = margins_of(solution, [chosen] if chosen else solution.modelled_margins())

        def misfits() -> Margins:
            return shown if chosen else margins_of(solution, solution.residual_margins())

        return plot_fit(kind, str(self.model), shown, misfits, solution.convergence)

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain data, which is what `sparsemarg fit --json` prints.

        Its `test` is the one to act on. It warns where its `pvalue` is not.

        Returns:
            Dicts, lists, text and numbers. A figure that is undefined is `None`.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.to_dict()["test"]["df"]
            1
        """
        self._leading_test()
        return super().to_dict()

    def __repr__(self) -> str:
        if not self.converged and self._solution.survey:
            return f"<Fit of {self.model}{warning_text(False)}>"
        if not self.converged:
            name, classical = self._solution.leading_test
            name = name if math.isnan(self._solution.deviance) else "deviance"
            return f"<Fit of {self.model}: {name} {classical}{warning_text(False)}>"
        if (test := default_test(self._solution)).kind == "none":
            loglik = self._solution.loglik
            figure = f"loglik {loglik:.4f}; " * (not math.isnan(loglik))
            return f"<Fit of {self.model}: {figure}no test holds, see test()>"
        names = {"f": "F", "pearson": "Pearson", "wald": "Wald", "score": "Score (sandwich)"}
        name = names.get(test.kind, test.kind + " test" * (test.kind != "deviance"))
        return f"<Fit of {self.model}: {name} {figures_text(test)}>"

    def _leading_test(self) -> ChiSquareTest:
        """Return the test that `pvalue` is of, with a warning if its distribution does not hold."""
        doubt_weights(self._solution.problem.data)
        if self._solution.survey:
            return default_test(self._solution)
        solution = self._solution.classical
        test = solution.leading_test[1]
        if not math.isnan(test.statistic) and (
            doubt := doubt_of_test(solution, leading_kind(solution))
        ):
            warn(doubt)
        return test

    def _checked(self, kind: str, test: ChiSquareTest) -> ChiSquareTest:
        """Return a classical test, with a warning if its distribution does not hold."""
        doubt_weights(self._solution.problem.data)
        if not math.isnan(test.statistic) and (doubt := doubt_of_test(self._solution, kind)):
            warn(doubt)
        return test

    def _compared(self, names: Sequence[str]) -> MarginTable:
        solution = self._solution
        doubt_weights(solution.problem.data)
        return compared(solution, solution.checked_axes(names or solution.manifest, copies=40))

    def _describe(self) -> Description:
        solution, test = self._solution, default_test(self._solution)
        doubt_weights(solution.problem.data)
        criteria = (
            "" if math.isnan(solution.loglik) else criteria_text(self.loglik, self.aic, self.bic)
        )
        if criteria and solution.criteria_are_absolute:
            criteria += f" (from -2 loglik, with {counted(self.n_parameters, 'parameter')})"
        tests = {} if solution.survey else solution.tests()
        doubtful = [name for name in tests if doubt_of_test(solution, name.split()[0].lower())]
        parts: list[Part] = [Tests(tests, below=criteria, doubtful=doubtful)]
        if test.pvalue < 0.05 and solution.table.n_observed <= FEW_RECORDS:
            worst = WorstMargins(partial(cheap_misfits, solution))
            parts.append(worst if solution.misfits_are_cheap else Section(above=_ASK_FOR_MISFITS))
        parts += [*self._parts(), ParameterTable(cheap_parameters(solution))]
        parts.append(margins_of(solution, solution.modelled_margins()))
        return Description(facts_of(solution, test), parts, self._values, notes_on(solution))

    def _parts(self) -> list[Part]:
        """Return what one kind of fit adds to the summary."""
        return []

    def _values(self) -> dict[str, Any]:
        solution = self._solution
        table = table_to_report(solution)
        test, others = default_test(solution), dict[str, Any]()
        if solution.survey:
            with collected():
                others = {"wald_test": test_of_kind(solution, "wald"), "score_test": test}
            others["design"] = solution.survey.data() | attributes(test, "design_effect")
        leading = test if solution.survey else solution.classical.leading_test[1]
        return {
            "test": test,
            "model": str(self.model),
            **attributes(self, _KEYS),
            **attributes(leading, "pvalue log_pvalue"),
            "criteria_are_absolute": solution.classical.criteria_are_absolute,
            "strata": solution.problem.sampling.strata,
            **(others or attributes(solution, "wald_test score_test")),
            "table": attributes(table, "names shape n_cells n_observed")
            | {"total": table.total * table.scale, "dropped_rows": table.dropped},
        }


def solution_of(fit: Fit) -> Solution:
    """Return what a user's `Fit` holds."""
    return fit._solution  # noqa: SLF001 - the one way in to what the public class hides
