"""`impute`: fill in the blanks of records, several times over, from a fit."""

from typing import Any

from ..arguments import generator, whole_number
from ..errors import ConvergenceWarning, SparsemargError, warn
from ..problems.incomplete import records_of
from ..progress import watched
from ..results.fit import Fit, solution_of
from ..results.records import completed_frame
from ..solutions.simulation import with_blanks
from ..solvers.choose import solve_again
from ..tables.weights import refuse_design


def impute(
    fit: Fit,
    data: Any,
    imputations: int = 5,
    *,
    seed: int | None = 0,
    backend: str = "pandas",
    time_limit: float | None = None,
) -> list[Any]:
    """Return several copies of some records, each with its blanks drawn from a fit.

    For each copy the model is fitted again, to a Bayesian bootstrap of its table. The copies then
    vary as much as the fit is uncertain, which Rubin's rules for combining their results need.

    Args:
        fit: A fit that has a whole distribution, such as that of latent classes or a chain.
        data: Records, as `Table.from_records` takes them. They need not be those of the fit.
        imputations: The number of copies.
        seed: The seed of the draws.
        backend: "pandas", "polars" or "pyarrow".
        time_limit: The most seconds for the fits. It warns of those that have not then converged.

    Returns:
        A dataframe for each copy, with the records in order and a column for each variable that the
        fit is of.

    Raises:
        ModelError: If the fit is of a table with a survey design.

    Examples:
        >>> rows = {"A": [0, 0, 1, 1, 0, 1] * 9, "B": [0, 1, 0, 1, 0, None] * 9}
        >>> table = sm.Table.from_records(rows, missing="ignorable")
        >>> copies = sm.impute(sm.fit(table, sm.markov("A", "B")), rows, 2)
        >>> len(copies), copies[0].shape, int(copies[0]["B"].isna().sum())
        (2, (54, 2), 0)

    References:
        Rubin (1987), Multiple Imputation for Nonresponse in Surveys.
    """
    if not isinstance(fit, Fit):
        raise SparsemargError(f"impute takes a fit and then records, not a {type(fit).__name__}")
    solution, copies, n_failed = solution_of(fit), [], 0
    refuse_design(solution.problem.data, "impute", "fit with missing='ignorable', which does")
    streams = generator(seed).spawn(whole_number("imputations", imputations, 1))
    completed_frame(solution, data, None).native(backend)  # any fault shows before the fits
    records, levels = records_of(solution.problem.data), solution.problem.data.levels
    with watched("Imputing", time_limit):
        for rng in streams:
            weights = rng.gamma(records.counts) + 1e-6 * records.counts
            again = solve_again(solution, with_blanks(levels, records.codes, weights))
            n_failed += not again.convergence.converged
            copies.append(completed_frame(again, data, rng, with_latent=False).native(backend))
    if n_failed:
        warn(
            f"{n_failed:,} of the copies are from fits that have not converged", ConvergenceWarning
        )
    return copies
