"""A fit as plain data that is valid JSON. These keys are public."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from .chisquare import ChiSquareTest
from .margins import compared, modelled_margins, size
from .notes import notes

if TYPE_CHECKING:
    from .fit import Fit

_ATTRIBUTES = (
    *("sampling", "method", "converged", "n_iter", "deviance", "df", "nominal_df", "pvalue"),
    *("log_pvalue", "pearson", "loglik", "aic", "bic", "boundary", "mle_exists", "empty_mass"),
    *("maxima", "active_constraints"),
)
_MOST_WITH_ERRORS = 5000  # margin cells; each takes a solve


def to_dict(fit: "Fit") -> dict[str, Any]:
    table, parameters = fit._reported, fit._shown_parameters()
    n_cells = sum(size(fit, names) for names in modelled_margins(fit))
    margins = [
        {
            "names": margin.names,
            "levels": [fit.levels[name] for name in margin.names],
            **{
                key: getattr(margin, key).reshape(margin.shape).tolist()
                for key in ("observed", "fitted", "standard_errors", "residuals")
            },
        }
        for margin in compared(fit, None, n_cells <= _MOST_WITH_ERRORS)
    ]
    return plain_data(
        {
            "model": str(fit.model),
            **{name: getattr(fit, name) for name in _ATTRIBUTES},
            "strata": fit._strata,
            "certificate": asdict(fit.certificate),
            "wald_test": test_dict(fit._wald),
            "score_test": test_dict(fit.score_test()),
            "table": {
                "names": table.names,
                "shape": table.shape,
                "n_cells": table.n_cells,
                "n_observed": table._n_observed,
                "total": table.total,
                "dropped_rows": table._dropped,
            },
            "margins": margins,
            "parameters": parameters._to_dict() if parameters else None,
            **fit._details(),
            "notes": notes(fit),
        }
    )


def test_dict(test: ChiSquareTest) -> dict[str, Any]:
    return {key: getattr(test, key) for key in ("statistic", "df", "pvalue", "log_pvalue")}


def plain_data(value: Any) -> Any:
    """Lists for tuples, `None` for what is not finite, and text for labels that JSON lacks."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    return value if isinstance(value, int | str | None) else str(value)
