"""The keys of each kind of saved result other than a fit, in format version 1.

Kinds and keys never change. Each key is mapped to the attribute that holds it.
"""

from functools import partial
from typing import Any

from ..api.fit import fit
from ..inference.chibar import ChiBarTest
from ..models.base import Model, terms_of
from ..models.collapsibility import Collapse
from ..results.blanks import Blanks
from ..results.collapsibility import Collapsibility
from ..results.comparisons import Bootstrap, ChiBarSquare, Comparison, Ranking
from ..results.estimates import Estimates
from ..results.gee import GEE, GeeRanking
from ..results.interactions import InteractionPath
from ..results.lasso import LassoPath
from ..results.misfits import Misfits
from ..results.raking import Raking
from ..results.regression import Regression
from ..results.selection import SearchSettings, Selection, Step
from ..solutions.testing import Misfit
from .codecs import Codec, each, optional, record, tagged
from .contents import deserialised, serialised
from .estimates import ESTIMATES, TEST
from .regressions import GEE_FIT, REGRESSION
from .survey import design_from, of_design

_FIT = _TABLE = Codec(serialised, deserialised)
# A path holds `fit` with its table, for `refit`.
_REFIT = Codec(lambda call: _TABLE.write(call.args[0]), lambda x: partial(fit, _TABLE.read(x)))
_MODEL = Codec(terms_of, lambda terms: Model(*terms))
_CHI_BAR = record(ChiBarTest, "statistic pvalue standard_error")
_MISFIT = record(
    Misfit, "margin adjusted_pvalue cell observed expected residual", test=("test", TEST)
)


def _blanks(**attributes: Any) -> Blanks:
    """Return the description of some blanks, without the records that it was made from."""
    blanks = object.__new__(Blanks)
    vars(blanks).update(attributes)
    return blanks


def _kind(cls: type, same: str, **others: str | tuple[str, Codec]) -> tuple[type, Codec]:
    return cls, record(cls, same, **others)


KINDS: dict[str, tuple[type, Codec]] = {
    "estimates": (Estimates, ESTIMATES),
    "regression": (Regression, REGRESSION),
    "gee": (GEE, GEE_FIT),
    "comparison of fits": _kind(
        Comparison,
        "statistic df",
        fits=("fits", each(_FIT)),
        steps=("steps", each(TEST)),
        test=("_whole", optional(TEST)),
        doubt="_doubt",
    ),
    "bootstrap": _kind(
        Bootstrap, "statistic deviances n_failed pvalue standard_error", statistic_name="_name"
    ),
    "chi-bar-square": _kind(
        ChiBarSquare,
        "weights",
        null=("null", _FIT),
        test_a=("test_a", _CHI_BAR),
        test_b=("test_b", _CHI_BAR),
    ),
    "ranking": _kind(Ranking, "by", fits=("fits", each(_FIT))),
    "gee ranking": _kind(GeeRanking, "by", fits=("fits", each(GEE_FIT))),
    "raking": _kind(
        Raking,
        "weights converged error n_iter missed ratio_range",
        table=("table", _TABLE),
        design=("design", optional(Codec(of_design, design_from))),
    ),
    "misfits": (
        Misfits,
        record(lambda _found: Misfits(_found), "", margins=("_found", each(_MISFIT))),
    ),
    "blanks": (
        Blanks,
        record(
            _blanks,
            "shares complete n_patterns monotone",
            names="_names",
            patterns="_patterns",
            counts="_counts",
            has_design="_has_design",
            test=("_test", TEST),
        ),
    ),
    "selection": _kind(
        Selection,
        "",
        fit=("fit", _FIT),
        steps=("steps", each(record(Step, "action edge given deviance df gain"))),
        search=("_settings", record(SearchSettings, "criterion direction alpha is_complete")),
    ),
    "collapsibility": _kind(
        Collapsibility,
        "alpha implied",
        question=("_collapse", record(Collapse, "effect over given")),
        model=("model", optional(_MODEL)),
        marginal=("marginal", optional(ESTIMATES)),
        conditional=("conditional", optional(ESTIMATES)),
        difference=("difference", optional(ESTIMATES)),
        test=("test", optional(TEST)),
        homogeneity=("homogeneity", optional(TEST)),
        doubt="_doubt",
    ),
    "lasso path": _kind(
        LassoPath,
        "penalties names estimates deviances df bic cv residuals converged best",
        parameterization="_mll",
        data=("_fit", _REFIT),
    ),
    "interaction path": _kind(
        InteractionPath,
        "penalties effects strengths pseudo_loglik n_parameters aic bic ebic cv residuals converged"
        " criterion best n_candidates",
        shape="_shape",
        terms="_terms",
        notes="_notes",
        data=("_fit", _REFIT),
    ),
}
RESULT = tagged(KINDS)
