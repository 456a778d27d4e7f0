"""`rank`: order fits of the same data by an information criterion."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, ValuesView
from typing import Any, TypeVar, overload

from ..arguments import one_of
from ..errors import SparsemargError
from ..results.comparisons import Ranking
from ..results.fit import Fit, solution_of
from ..results.gee import GEE, GeeRanking
from ..solutions.comparable import require_comparable

_T = TypeVar("_T")
# Not `Iterable`, which a dict of either kind of fit would match by its keys.
_Several = Sequence[_T] | Iterator[_T] | ValuesView[_T] | Mapping[Any, _T]


@overload
def rank(*fits: Fit | _Several[Fit], by: str = ...) -> Ranking: ...
@overload
def rank(*fits: GEE | _Several[GEE], by: str = ...) -> GeeRanking: ...
def rank(*fits: Fit | GEE | Iterable[Any], by: str = "bic") -> Ranking:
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

    Examples:
        >>> table = sm.Table.from_array([[[20, 9], [8, 14]], [[11, 7], [13, 30]]], list("ABC"))
        >>> fits = sm.fit_many(table, ["[A][B][C]", "[A B][B C]", "[A B C]"])
        >>> print(sm.rank(fits).best.model)
        [A B][B C]

    References:
        Schwarz (1978), Estimating the dimension of a model.
        Pan (2001), Akaike's information criterion in generalized estimating equations.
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
