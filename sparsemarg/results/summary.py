"""The summary of a fit."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from typing import TYPE_CHECKING

from ..memory import in_figures
from .chisquare import ChiSquareTest, pvalue_text
from .layout import WIDTH, Report, Section, figure, label_text
from .margins import Compared, compared, modelled_margins
from .notes import notes

if TYPE_CHECKING:
    from .fit import Fit

_MOST_MARGINS = 12
_MOST_CELLS = 50


def report(fit: "Fit") -> Report:
    sections = [_tests(fit), *fit._sections()]
    if parameters := fit._shown_parameters():
        sections.append(parameters._section())
    for margin in islice(compared(fit, _MOST_CELLS, with_errors=True), _MOST_MARGINS):
        sections.append(_margin(fit, margin))
    if (others := len(modelled_margins(fit)) - _MOST_MARGINS) > 0:
        sections.append(Section(below=f"... and {others:,} more margins"))
    return Report(_facts(fit), sections, notes(fit))


def _facts(fit: "Fit") -> dict[str, str]:
    table, c, strata = fit._reported, fit.certificate, fit._strata
    sampling = f"{fit.sampling} sampling" + (f" within {', '.join(strata)}" if strata else "")
    reach = "a local" if c.duality_gap is None else "the global"
    state = f"converged to {reach} maximum" if c.local_maximum else "solved"
    state = state if fit.converged else "NOT CONVERGED"
    checks = [
        f"violation {c.constraint_violation:.0e}",
        f"stationarity {c.stationarity:.0e}",
        *([] if c.least_z is None else [f"least z {c.least_z:.2g}"]),
        *([] if c.duality_gap is None else [f"duality gap {c.duality_gap:.0e}"]),
    ]
    return {
        "Model": textwrap.shorten(str(fit.model), 4 * WIDTH, placeholder=" ..."),
        "Table": f"{in_figures(table.n_cells)} cells, {table._size_text()}; {sampling}",
        "Fit": f"{state}{f' in {fit.n_iter} iterations' * (fit.n_iter > 0)} ({fit.method})",
        "Certificate": ", ".join(checks),
    }


def test_rows(tests: Mapping[str, ChiSquareTest]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("Test", "Statistic", "df", "p-value")]
    for name, test in tests.items():
        pvalue = "-" if math.isnan(test.pvalue) else pvalue_text(test)
        rows.append((name, figure(test.statistic, 4), in_figures(test.df), pvalue))
    return rows


def _tests(fit: "Fit") -> Section:
    loglik, aic, bic = (figure(value, 2) for value in (fit.loglik, fit.aic, fit.bic))
    below = f"Log-likelihood {loglik}, AIC {aic}, BIC {bic}" * (not math.isnan(fit.loglik))
    return Section(test_rows(fit._tests()), below=below)


def _margin(fit: "Fit", margin: Compared) -> Section:
    digits = min(max(2, 3 - math.floor(math.log10(margin.observed.max() or 1))), 12)
    digits = digits if fit.table.total < fit.table._cells.n_observed else 2
    whole = not (margin.observed % 1).any()

    def rows() -> Iterator[Sequence[str]]:
        yield (*map(label_text, margin.names), "Observed", "Fitted", "Std. error", "Adj. residual")
        cells = product(*(fit.levels[name] for name in margin.names))
        columns = margin.observed, margin.fitted, margin.standard_errors, margin.residuals
        for labels, *figures in zip(cells, *columns):
            places = 0 if whole else digits, digits, digits, 2
            yield (*map(label_text, labels), *map(figure, figures, places))

    others = math.prod(margin.shape) - len(margin.observed)
    more = f"... and {others:,} more cells" if others else ""
    return Section(list(rows()), len(margin.names), below=more)
