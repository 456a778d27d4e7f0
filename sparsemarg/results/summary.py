"""The parts of a fit's description that are worked out from its solution."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .. import linalg
from ..errors import TooLargeError, collected, in_figures
from ..inference.chisquare import ModelTest
from ..inference.covariance import standardised
from ..inference.parameters import ParameterVector
from ..margins.stack import Stack
from ..models.names import Names
from ..report.layout import WIDTH, shortened
from ..report.parts import Margins, MarginTable, certificate_text
from ..solutions.base import Solution
from ..solutions.incomplete import IncompleteSolution
from ..solutions.testing import Misfit, misfits
from ..tables.crosstab import Crosstab


def table_to_report(solution: Solution) -> Crosstab:
    """Return the table that a summary speaks of: incomplete data as they were given."""
    return solution.problem.data if isinstance(solution, IncompleteSolution) else solution.table


def facts_of(solution: Solution, test: ModelTest) -> dict[str, str]:
    """Return the head of a summary: the model, its test, the table, and how the solver ended."""
    table, ended, sampling = (
        table_to_report(solution),
        solution.convergence,
        solution.problem.sampling,
    )
    within = f" within {', '.join(sampling.strata)}" * bool(sampling.strata)
    reach = "a local" if ended.certificate.duality_gap is None else "the global"
    state = f"converged to {reach} maximum" if ended.certificate.local_maximum else "solved"
    state = state if ended.converged else "NOT CONVERGED"
    size = f"{in_figures(table.n_cells)} cells, {table.size_text()}"
    survey = solution.survey
    drawn = {"Table": size, "Design": survey.text()} if survey else {}
    return {
        "Model": shortened(solution.problem.model, 4 * WIDTH),
        "Test": str(test),
        "Table": f"{size}; {sampling.scheme} sampling{within}",
        **drawn,
        "Fit": f"{state}{f' in {ended.n_iter} iterations' * (ended.n_iter > 0)} ({ended.method})",
        "Certificate": certificate_text(ended.certificate),
    }


def cheap_parameters(solution: Solution) -> ParameterVector | None:
    """Return the parameters, if there are some and they can be had quickly."""
    if "parameters" not in solution.cache:
        found = None
        with suppress(TooLargeError, linalg.Breakdown), collected():
            if solution.errors_are_cheap and solution.has_few_parameters:
                found = solution.parameters("expected")
        solution.cache["parameters"] = found
    return solution.cache["parameters"]


def cheap_misfits(solution: Solution) -> list[Misfit]:
    """Return the margins that fit worst, or none if they are out of reach."""
    with suppress(TooLargeError, linalg.Breakdown):
        return misfits(solution)
    return []


def margins_of(solution: Solution, margins: Sequence[Names]) -> Margins:
    """Return these margins for a summary, with the errors that can be had quickly."""

    def load(names: Names, most: int | None, with_errors: bool) -> MarginTable:
        axes = solution.table.array_axes([names], copies=4)
        with suppress(TooLargeError):
            return compared(solution, axes, most, with_errors and solution.errors_are_cheap)
        return compared(solution, axes, most, with_errors=False)

    return Margins(solution.table, margins, load)


def compared(
    solution: Solution, axes: Sequence[int], most: int | None = None, with_errors: bool = True
) -> MarginTable:
    """Return the first cells of a margin, up to `most`, observed beside fitted."""
    table, ordered = solution.table, tuple(sorted(axes))
    observed, fitted = (of(axes).ravel()[:most] for of in (table.counts_in, solution.fitted.margin))
    of_fitted = of_residuals = np.full(len(observed), np.nan)
    if with_errors:
        cells = Stack(table.shape, [ordered]).places(axes).ravel()[:most]
        of_fitted, of_residuals = solution.variances(ordered, cells)
    residuals = standardised(observed - fitted, of_residuals)
    errors, scale = np.sqrt(of_fitted), solution.problem.data.scale
    return MarginTable(
        table.levels_of(axes), observed * scale, fitted * scale, errors * scale, residuals
    )
