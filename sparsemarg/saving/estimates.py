"""The keys of saved tests and estimates."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import DataError, SparsemargError, collected
from ..inference.chisquare import ChiSquareTest, ModelTest, ResampledTest
from ..inference.intervals import IntervalRule
from ..inference.parameters import DesignFacts, ParameterVector
from ..inference.rao_scott import SurveyTest
from ..results.estimates import Estimates
from ..solvers.profile import ProfileInterval
from .codecs import Codec, each, optional, record, tagged

_NAMED = "statistic df reason denominator_df"
TEST = tagged(
    {
        "chi-square": (ChiSquareTest, record(ChiSquareTest, "statistic df")),
        "named": (ModelTest, record(ModelTest, _NAMED, name="kind")),
        "resampled": (ResampledTest, record(ResampledTest, _NAMED, name="kind", pvalue="share")),
        "design-based": (SurveyTest, record(SurveyTest, f"{_NAMED} design_effect", name="kind")),
    }
)


@dataclass(frozen=True)
class _SavedProfile(IntervalRule):
    """The profile intervals that had been found, by normal deviate. Others need the solver."""

    _found: dict[float, tuple[float, float]] = field(default_factory=dict)

    def limits(self, estimate: float, error: float, z: float) -> tuple[float, float]:
        for deviate, limits in self._found.items():
            if math.isclose(deviate, z):
                return limits
        raise SparsemargError(
            "A file has profile intervals at 0.95, and at the levels that were asked for before it"
            " was saved; for another level, call estimate again"
        )


def _rule(_found: Any, **wald: Any) -> IntervalRule:
    return IntervalRule(**wald) if _found is None else _SavedProfile(**wald, _found=_found)


def _vector(**parts: Any) -> ParameterVector:
    vector = ParameterVector(**parts)
    size = len(vector.names)
    if vector.values.shape != (size,) or vector.covariance.shape != (size, size):
        raise DataError("The file is damaged: its estimates do not match their names")
    return vector


_WALD = record(dict, "low high step inflation doubt")
_RULE = Codec(
    lambda rule: _WALD.write(rule) | {"profile": getattr(rule, "_found", None)},
    lambda saved: _rule(saved["profile"], **_WALD.read(saved)),
)
_VECTOR = record(
    _vector,
    "names covariance",
    estimates="values",
    intervals=("rules", each(_RULE)),
    design=("design", optional(record(DesignFacts, "df simple_variances doubt", n_records="n"))),
)


def _of_vector(vector: ParameterVector) -> Any:
    with collected():  # a profile interval is found when it is first asked for
        for i, rule in enumerate(vector.rules):
            if isinstance(rule, ProfileInterval):
                vector.parameter(i).interval()
    return _VECTOR.write(replace(vector, names=list(vector.names)))


VECTOR = Codec(_of_vector, _VECTOR.read)
ESTIMATES = record(lambda _vector: Estimates(_vector), "", parameters=("_vector", VECTOR))
