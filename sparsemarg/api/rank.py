"""`rank`: order fits of one table by an information criterion."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..arguments import one_of
from ..errors import SparsemargError
from ..results.comparisons import Ranking
from ..results.fit import Fit, solution_of
from ..solutions.comparable import require_comparable


def rank(*fits: Fit, by: str = "bic") -> Ranking:
    """Order fits of one table, nested or not, from the best.

    Args:
        fits: Maximum-likelihood fits, one by one or as a list or a dict.
        by: "bic" or "aic".

    Returns:
        The `fits` in order and the `best`, with log-likelihoods and differences in AIC and BIC.

    Raises:
        DataError: If the fits are of different tables.
    """
    one_of("by", by, ("bic", "aic"))
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    fits = tuple(given.values() if isinstance(given, Mapping) else given)
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise SparsemargError("rank takes fits from `fit`, as in rank(fit1, fit2)")
    require_comparable([solution_of(fit).classical for fit in fits])
    return Ranking(tuple(sorted(fits, key=lambda fit: getattr(fit, by))), by)
