"""`rank`: order fits of the same data by an information criterion."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..arguments import one_of
from ..errors import SparsemargError
from ..results.comparisons import Ranking
from ..results.fit import Fit, solution_of
from ..results.gee import GEE, GeeRanking
from ..solutions.comparable import require_comparable


def rank(*fits: Fit | GEE, by: str = "bic") -> Ranking:
    """Order fits of the same data, nested or not, from the best.

    Args:
        fits: Maximum-likelihood fits, or fits from `gee`; one by one or as a list or a dict.
        by: "bic" or "aic". Fits from `gee` have neither, and go by "qic" unless this is "qicu",
            for choosing covariates, or "cic", for choosing the association.

    Returns:
        The `fits` in order and the `best`, with log-likelihoods and differences in AIC and BIC;
        or with QIC, QICu and CIC.

    Raises:
        DataError: If the fits are of different tables or rows.
    """
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    given = tuple(given.values() if isinstance(given, Mapping) else given)
    if given and all(isinstance(fit, GEE) for fit in given):
        by = "qic" if by in ("bic", "aic") else by
        return GeeRanking(given, one_of("by", by, ("qic", "qicu", "cic")))
    one_of("by", by, ("bic", "aic"))
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise SparsemargError(
            "rank takes fits from `fit`, as in rank(fit1, fit2), or else fits from `gee`"
        )
    require_comparable([solution_of(fit).classical for fit in given])
    return Ranking(tuple(sorted(given, key=lambda fit: getattr(fit, by))), by)
