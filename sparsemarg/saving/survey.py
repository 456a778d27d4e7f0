"""The keys that a saved table has for its survey design."""

from typing import Any

from ..errors import DataError
from ..tables.levels import Levels
from ..tables.survey.calibration import Calibration
from ..tables.survey.design import Design, Plan
from ..tables.survey.entries import REPLICATES, Entries
from ..tables.survey.survey import Survey
from .schema import keyed

_DESIGN = keyed(
    "weights strata clusters population replicates method fay scale mse n_replicates seed lonely df"
)
_ENTRIES = keyed("codes record labels keys sums gram")
_CALIBRATION = keyed("levels patterns factors n_rows", auxiliary="X")


def of_survey(survey: Survey, levels: dict[str, Levels]) -> dict[str, Any]:
    entries = _taken(survey.entries.over(levels), _ENTRIES)
    return of_design(survey.plan.design) | {"entries": entries}


def of_design(design: Design) -> dict[str, Any]:
    calibration = Plan(design).calibration
    return {
        "design": _taken(design, _DESIGN),
        "calibration": calibration and _taken(calibration, _CALIBRATION),
    }


def design_from(content: dict[str, Any]) -> Design:
    saved = content["calibration"]
    calibration = saved and Calibration(**_given(saved, _CALIBRATION))
    return Design(**_given(content["design"], _DESIGN), _calibration=calibration)


def survey_from(content: dict[str, Any], levels: dict[str, Levels]) -> Survey:
    plan = Plan(design_from(content))
    entries = Entries(levels, **_given(content["entries"], _ENTRIES))
    size, codes = len(entries.record), entries.codes
    fits = entries.sums.shape == (size, REPLICATES + len(plan.given))
    fits = fits and codes.shape[1:] == (len(levels),) and codes.dtype.kind == "u"
    fits = fits and bool((codes <= entries.shape).all()) and entries.record.max() < len(codes)
    for name in plan.keys:
        keys = entries.keys[name]
        fits = (
            fits
            and keys.shape == (size,)
            and 0 <= keys.min() <= keys.max() < len(entries.labels[name])
        )
    if not (fits and entries.record.min() >= -1):
        raise DataError("The file is damaged: its records do not match its design")
    return Survey(plan, entries.pooled())


def _taken(owner: object, keys: dict[str, str]) -> dict[str, Any]:
    return {key: getattr(owner, name) for key, name in keys.items()}


def _given(content: dict[str, Any], keys: dict[str, str]) -> dict[str, Any]:
    return {name: content[key] for key, name in keys.items()}
