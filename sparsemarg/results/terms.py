"""Wald tests of whole terms of a formula."""

import re
from collections.abc import Mapping, Sequence

from ..errors import ModelError, unknown
from ..inference.chisquare import ChiSquareTest
from .estimates import Estimates


def test_of_terms(
    estimates: Estimates, by_term: Mapping[str, list[str]], terms: Sequence[str]
) -> ChiSquareTest:
    """Test that some terms or single coefficients are zero; with none, every term of `by_term`."""
    spellings, names = {_bare(term): term for term in by_term}, []
    for given in map(str, terms or by_term):
        term = given if given in by_term or given in estimates else _bare(given)
        term = term if term in by_term else spellings.get(term, term)
        if term not in by_term and term not in estimates:
            raise ModelError(unknown(given, [*by_term, *estimates], "term"))
        names += by_term.get(term, [term])
    return estimates.wald_test(*names) if names else ChiSquareTest(0.0, 0)


def _bare(term: str) -> str:
    """Return a term without the backticks or the `C` round the names of its columns."""
    return re.sub(r"C\((\w+|`[^`]+`)\)", r"\1", term).replace("`", "")
