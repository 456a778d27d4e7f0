"""`Design`: how a survey drew its sample, by the names of columns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ...arguments import as_names, one_of, whole_number
from ...errors import DataError, listing
from .calibration import Calibration

METHODS = "jackknife", "brr", "bootstrap", "sdr"
LONELY = "error", "adjust", "average", "certainty"

Columns = str | Sequence[str] | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Design:
    """A survey design, which makes the errors and tests of a table or a regression design-based.

    Pass it as `design=` to `Table.from_records`, `read_table`, `regress`, `gee` or `rake`, with
    every row of the sample. For a part of the population, use `Table.domain`.

    Attributes:
        weights: The column of sampling weights, which may be zero. The default is the inverse of
            the sampling fractions if there is a `population`, and otherwise one.
        strata: The column of strata; or several, which are crossed.
        clusters: The column of primary sampling units, or a column for each stage. They are nested
            in the strata, so their labels may repeat. The default is one record in each.
        population: The column with the number of units that each stage drew from, or with the
            fraction that it drew. Without it, sampling is taken to be with replacement.
        replicates: The columns of replicate weights. Or a `method`, to make them from the design.
        method: The kind of the replicates: "jackknife", "brr", "bootstrap" or "sdr", for
            successive differences. The default is what their spread implies.
        fay: Fay's factor for "brr": the share of its weight that the other half keeps.
        scale: What each replicate's squared deviation is multiplied by, if not as `method` has
            it: one number, or one for each replicate.
        mse: Whether deviations are from the full sample's estimate, and not the replicates' mean.
        n_replicates: How many bootstrap replicates to make.
        seed: The seed of those.
        lonely: What a stratum with one cluster adds to a variance. "adjust" measures it from the
            mean of all, "average" gives it the mean of the other strata, and "certainty" nothing.
        df: The degrees of freedom, if not clusters less strata, or the replicates' rank.

    Raises:
        DataError: If the arguments contradict each other.

    Examples:
        >>> sm.Design(weights="w", strata="region", clusters="town")
        Design(weights='w', strata='region', clusters='town')
    """

    weights: str | None = None
    strata: Columns = None
    clusters: Columns = None
    population: Columns = None
    replicates: Columns = None
    method: str | None = None
    fay: float = 0.0
    scale: float | Sequence[float] | None = None
    mse: bool = False
    n_replicates: int = 500
    seed: int = 0
    lonely: str = "error"
    df: float | None = None
    _calibration: Calibration | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for key in ("weights", "strata", "clusters", "population", "replicates"):
            object.__setattr__(self, key, _named(key, getattr(self, key)))
        for key in ("fay", "scale", "mse", "n_replicates", "seed", "df"):
            object.__setattr__(self, key, _native(getattr(self, key)))
        _check(self)

    def __repr__(self) -> str:
        parts = []
        for one in fields(self)[:-1]:
            if (value := getattr(self, one.name)) != one.default:
                is_long = isinstance(value, tuple) and len(value) > 4
                text = f"({value[0]!r}, ..., {value[-1]!r})" if is_long else repr(value)
                parts.append(f"{one.name}={text}")
        return f"Design({', '.join(parts + ['calibrated'] * bool(self._calibration))})"


@dataclass(frozen=True)
class Plan:
    """A `design`, with what follows from it for reading a file."""

    design: Design

    @classmethod
    def checked(cls, design: object) -> "Plan | None":
        if not isinstance(design, Design | None):
            raise DataError(f"design must be a Design, as in Design(weights='w'), not {design!r}")
        return None if design is None else cls(design)

    @classmethod
    def of_weights(cls, weights: str | None) -> "Plan":
        return cls(Design(weights=weights))

    @property
    def weighing(self) -> tuple[str, ...]:
        """The columns that settle a record's weight."""
        if self.design.weights is not None or not self.population:
            return _several(self.design.weights)
        return *self.strata, *self.clusters[: len(self.population) - 1]

    @property
    def strata(self) -> tuple[str, ...]:
        return _several(self.design.strata)

    @property
    def population(self) -> tuple[str, ...]:
        return _several(self.design.population)

    @property
    def clusters(self) -> tuple[str, ...]:
        """The stages that bear on a variance: a later one only if the one before is finite."""
        return _several(self.design.clusters)[: len(self.population) + 1]

    @property
    def made(self) -> str | None:
        """The method of the replicates that are to be made from the design, if any."""
        return self.design.replicates if isinstance(self.design.replicates, str) else None

    @property
    def given(self) -> tuple[str, ...]:
        """The columns of replicate weights."""
        return () if self.made else _several(self.design.replicates)

    @property
    def calibration(self) -> Calibration | None:
        return self.design._calibration  # noqa: SLF001 - the one way in to what the class hides

    @property
    def summed(self) -> tuple[str, ...]:
        """The columns of weights, which are added up."""
        return (*_several(self.design.weights), *self.given)

    @property
    def keys(self) -> tuple[str, ...]:
        """The columns whose labels tell records apart, besides the variables."""
        each_alone = _several(self.design.weights) if self.made and not self.clusters else ()
        calibrated = self.calibration.levels if self.calibration else ()
        names = *self.strata, *self.clusters, *self.population, *each_alone, *calibrated
        return tuple(dict.fromkeys(names))

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that the user's design names, which are no variables unless asked for."""
        return *self.summed, *self.strata, *_several(self.design.clusters), *self.population

    def of_subjects(self, cluster: str | None) -> "Plan":
        """Return the plan for rows that belong to subjects, who are the units if none are named."""
        is_settled = cluster is None or self.clusters or self.given
        return self if is_settled else Plan(replace(self.design, clusters=cluster))

    def calibrated(self, calibration: Calibration) -> "Plan":
        return Plan(replace(self.design, _calibration=calibration))


def _several(columns: Columns) -> tuple[str, ...]:
    return () if columns is None else (columns,) if isinstance(columns, str) else tuple(columns)


def _named(key: str, given: Any) -> Columns:
    """Return one column's name, or a tuple of several."""
    is_values = hasattr(given, "dtype") and np.ndim(given) > 0 and not _holds_names(key, given)
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    if is_values or isinstance(given, float) or (key == "weights" and is_several):
        raise DataError(f"A design takes names of columns; put the {key} in the data, and name it")
    if given is None or (key == "replicates" and isinstance(given, str)):
        return given
    names = as_names(given)
    return names[0] if len(names) == 1 and key != "replicates" else names or None


def _holds_names(key: str, array: Any) -> bool:
    """Tell an array of columns' names, such as a dataframe's `columns`, from a column itself."""
    return np.ndim(array) == 1 and (key == "replicates" or type(array).__name__ == "Index")


def _native(value: Any) -> Any:
    """Return a number, or a tuple of several, in Python's own types."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    is_several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(map(_native, value)) if is_several else value


def _check(design: Design) -> None:
    plan = Plan(design)
    one_of("lonely", design.lonely, LONELY, DataError)
    whole_number("n_replicates", design.n_replicates, 2)
    whole_number("seed", design.seed, 0)
    if plan.made and plan.made not in METHODS:
        raise DataError(
            f"replicates must be a list of columns, or one of {listing(map(repr, METHODS))}, not"
            f" {plan.made!r}"
        )
    if design.method is not None:
        one_of("method", design.method, METHODS, DataError)
    if (design.method or design.scale is not None) and not plan.given:
        raise DataError(
            "method and scale describe the columns in replicates=[...]; to make replicates from the"
            " design, pass one such as replicates='jackknife'"
        )
    if not (_is_number(design.fay) and design.fay < 1):
        raise DataError(f"fay must be from 0 up to 1, as 0.5 is, not {design.fay!r}")
    if design.fay and (plan.made or design.method or ("brr" if plan.given else "")) != "brr":
        raise DataError("fay is for balanced repeated replicates; pass replicates='brr'")
    if design.mse not in (True, False):
        raise DataError(f"mse must be True or False, not {design.mse!r}")
    if design.df is not None and not (_is_number(design.df) and design.df >= 1):
        raise DataError(f"df must be at least 1, not {design.df!r}")
    if len(plan.population) > max(len(_several(design.clusters)), 1):
        raise DataError(
            f"population names {len(plan.population)} stages; name as many in clusters, with a"
            " column that numbers the records for the last"
        )
    if plan.made == "sdr" and not plan.clusters:
        raise DataError(
            "Successive differences need the order of selection; name its column as clusters"
        )
    if plan.given:
        _check_given(plan)


def _check_given(plan: Plan) -> None:
    design, scales = plan.design, plan.design.scale
    if len(plan.given) < 2 or design.weights is None:
        raise DataError("Replicate weights need two or more columns, and weights= beside them")
    if design.weights in plan.given:
        raise DataError(f"{design.weights} holds the weights, so leave it out of replicates")
    if isinstance(scales, tuple) and len(scales) != len(plan.given):
        raise DataError(f"scale has {len(scales):,} numbers, for {len(plan.given):,} replicates")
    each = scales if isinstance(scales, tuple) else [scales]
    if scales is not None and not (all(map(_is_number, each)) and any(each)):
        raise DataError(f"scale must be numbers that are not negative nor all 0, not {scales!r}")
    if plan.population and plan.strata:
        raise DataError(
            "Given replicates cannot be corrected for the population of each stratum; leave"
            " population out, and put the correction in scale"
        )


def _is_number(value: Any) -> bool:
    try:
        return bool(0 <= value < math.inf)
    except (TypeError, ValueError):
        return False
