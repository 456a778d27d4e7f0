"""The keys of a saved regression and of a saved GEE. Neither holds the rows of its data."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from ..errors import DataError
from ..inference.linearisation import DenseInformation
from ..models.covariates import Formulas
from ..models.formula import Formula
from ..models.predictor import Predictor
from ..problems.clusters import GeeLink
from ..results.gee import GEE
from ..results.regression import Regression
from ..solutions.covariates import DesignSummary, GeeSolution, SavedRegression
from .codecs import Codec, optional, record
from .estimates import VECTOR

_FORMULA = record(Formula, "text code columns spellings")


def _of_formulas(specs: list[tuple[Formula, Any]]) -> Any:
    return [_FORMULA.write(formula) | formula.state_of(spec) for formula, spec in specs]


def _formulas(saved: Any) -> list[tuple[Formula, Any]]:
    pairs = ((_FORMULA.read(one), one) for one in saved)
    return [(formula, formula.spec_from(x["transforms"], x["factors"])) for formula, x in pairs]


_FORMULAS = record(
    Formulas,
    "names terms columns levels",
    formulas=("specs", Codec(_of_formulas, _formulas)),
    not_rowwise="stateless",
)
_DESIGN = optional(
    Codec(
        lambda design: {"text": design.text(), "figures": design.data()},
        lambda saved: DesignSummary(saved["text"], saved["figures"]),
    )
)
_BY_ERRORS = Codec(
    lambda vectors: {errors: VECTOR.write(vector) for errors, vector in vectors.items()},
    lambda saved: {errors: VECTOR.read(vector) for errors, vector in saved.items()},
)
_SOLUTION = record(
    SavedRegression,
    "n_iter certificate failure boundary total n_strata n_clusters loglik deviance"
    " n_effective_parameters",
    parameterization="mll",
    predictor=("predictor", record(Predictor, "names terms shares shape")),
    pooled_counts="pooled",
    typical_table="typical",
    design=("design", _DESIGN),
    coefficients=("by_errors", _BY_ERRORS),
)


def _require_within(terms: Any, bounds: tuple[int, ...], sizes_agree: bool) -> None:
    """Refuse numbers that point outside their arrays, since the kernels do not check them."""
    is_table = terms.dtype == np.int64 and terms.shape[1:] == (len(bounds),)
    if not (sizes_agree and is_table and ((terms >= 0) & (terms < bounds)).all()):
        raise DataError("The file is damaged: its coefficients do not match its formulas")


def _regression(_solution: SavedRegression, _formulas: Formulas, _dropped: int) -> Regression:
    cells, width, predictor = prod(_solution.mll.shape), len(_formulas.names), _solution.predictor
    agree = predictor.shape == (cells, width)
    agree &= _solution.pooled.shape == _solution.typical.shape == (cells,)
    agree &= predictor.shares.shape == (len(predictor.terms), len(_solution.beta))
    _require_within(predictor.terms, (cells - 1, width), agree)
    return Regression(_solution, _formulas, _dropped)


REGRESSION = record(
    _regression,
    "",
    fit=("_solution", Codec(lambda solution: _SOLUTION.write(solution.saved()), _SOLUTION.read)),
    covariates=("_formulas", _FORMULAS),
    dropped="_dropped",
)


def _gee(_robust: Any, **parts: Any) -> GEE:
    link, size = parts["_link"], len(parts["_names"])
    bounds = len(parts["levels"]) - 1, len(parts["_formulas"].names), size
    _require_within(link.terms, bounds, parts["_solution"].beta.shape == (size,))
    parts["_solution"] = replace(parts["_solution"], robust=_robust)
    return GEE(**parts)


_EQUATIONS = record(
    GeeSolution,
    "meat residual n_iter failure quasi_loglik",
    coefficients="beta",
    naive_root=("information", Codec(lambda information: information.root, DenseInformation)),
    independence_information="independent",
)
GEE_FIT = record(
    _gee,
    "levels association total n_clusters local_log_odds_ratios converged n_iter",
    fit=("_solution", _EQUATIONS),
    robust=("_robust", VECTOR),
    link=("_link", record(GeeLink, "ordinal terms")),
    covariates=("_formulas", _FORMULAS),
    names="_names",
    response="_response",
    formula="_formula",
    response_counts="_counts",
    dropped="_dropped",
    design=("_survey", _DESIGN),
)
