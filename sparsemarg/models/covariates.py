"""Formulas, and the design matrices that they make of covariates."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import DataError, ModelError, listing, unknown
from ..io.columns import named_columns, read_column
from ..io.counting import Options, levels_of
from ..io.records import require_equal_lengths
from ..tables.levels import Levels, numbers_in, shown

INTERCEPT = "intercept"
_CONTEXT = {"np": np}
_LEVEL = re.compile(r"(?:C\((\w+)[^()]*\)|([^:\[]+))\[(?:T\.)?([^\]]*)\]")


@dataclass(frozen=True)
class Formulas:
    """Right-hand sides of formulas, as one design matrix in which a shared column appears once."""

    specs: dict[str, Any]  # formulaic's record of how each was made
    names: list[str]
    columns: dict[str, list[int]]
    levels: dict[str, Levels]  # of the covariates that are not numbers

    @classmethod
    def fitted(cls, texts: Sequence[str], frame: Any) -> tuple["Formulas", Floats]:
        from formulaic import Formula

        specs, found, columns = {}, dict[str, Floats](), {}
        for text in dict.fromkeys(texts):
            with _explained(text):
                matrix = Formula(text).get_model_matrix(
                    frame, _CONTEXT, na_action="ignore", output="numpy"
                )
            specs[text], names = matrix.model_spec, _names(matrix.model_spec)
            found.update(zip(names, np.asarray(matrix, np.float64).T))
            columns[text] = list(map(list(found).index, names))
        levels = {n: tuple(x.cat.categories) for n, x in frame.items() if x.dtype == "category"}
        return cls(specs, list(found), columns, levels), _finite(found, len(frame))

    def matrix(self, data: Any) -> Floats:
        """Return the design matrix for new data."""
        raw, found = named_columns(data, None), dict[str, Floats]()
        options = Options(levels=self.levels)
        frame, gaps = covariate_frame(raw, variables_of(list(self.specs), list(raw)), options)
        if holes := [name for name, missing in gaps.items() if missing.any()]:
            raise DataError(f"{listing(holes)} has missing values; drop those rows, or fill them")
        for text, spec in self.specs.items():
            _require_known_levels(spec, frame)
            with _explained(text):
                found.update(
                    zip(_names(spec), np.asarray(spec.get_model_matrix(frame, _CONTEXT)).T)
                )
        return _finite({name: found[name] for name in self.names}, len(frame))

    def require_independent(self, Z: Floats, weights: Floats) -> None:
        gram = np.einsum("ij,ik->jk", Z * (weights > 0)[:, None], Z)
        for text, columns in self.columns.items():
            if len(tied := linalg.first_dependence(gram[np.ix_(columns, columns)])):
                *others, last = (self.names[columns[i]] for i in tied)
                how = f"collinear with {listing(others)}" if others else "zero in every row"
                raise ModelError(f"In {text!r}, {last} is {how}; leave it out of the formula")


def right_hand_side(formula: object) -> str:
    if not isinstance(formula, str) or "~" in (text := formula.strip().removeprefix("~").strip()):
        raise ModelError(f"A formula is a right-hand side, such as 'age + sex', not {formula!r}")
    return text or "1"


def variables_of(formulas: Sequence[str], present: Sequence[str]) -> list[str]:
    from formulaic import Formula
    from formulaic.transforms import TRANSFORMS

    found: list[str] = []
    for text in formulas:
        with _explained(text):
            needed = set(map(str, Formula(text).required_variables))
        if absent := sorted(needed - {*present, *TRANSFORMS, *_CONTEXT}):
            raise ModelError(f"In {text!r}: {unknown(absent[0], present, 'column')}")
        # A column that shares its name with a transform is not among the required.
        found += [name for name in present if name in {*needed, *re.findall(r"\w+", text)}]
    return list(dict.fromkeys(found))


def pooled(Z: Floats) -> tuple[Ints, Ints]:
    """Group identical rows into strata. Return each row's stratum, and one row index for each."""
    import pandas

    stratum: Ints = np.zeros(len(Z), np.int64)
    variety = [len(np.unique(column[:200])) for column in Z.T]
    for column in np.argsort(variety)[::-1]:
        index, distinct = pandas.factorize(Z[:, column])
        if len(distinct) == len(Z):
            return index, index
        stratum = pandas.factorize(stratum * len(distinct) + index)[0]
    first = np.empty(stratum.max() + 1, np.int64)
    first[stratum] = np.arange(len(Z))
    return stratum, first


def covariate_frame(
    raw: Mapping[str, Any], names: Sequence[str], options: Options
) -> tuple[Any, dict[str, "np.ndarray"]]:
    """Return a dataframe of the covariates, and a mask of the missing values of each.

    Numbers stay as they are, and anything else becomes categorical.
    """
    import pandas

    columns, gaps = {}, {}
    for name in names:
        values = raw[name]
        kind = str(getattr(values, "dtype", getattr(values, "type", ""))).lower()
        is_plain = (
            kind.startswith(("int", "uint", "float", "double")) and name not in options.levels
        )
        if is_plain and len(options.absent) == 1 and (array := np.asarray(values)).dtype != object:
            columns[name], gaps[name] = array, np.isnan(array)
            continue
        column = read_column(name, values)
        labels = [None if label in options.absent else label for label in column.labels]
        gaps[name] = np.array([label is None for label in labels], bool)[column.index]
        if name in options.levels or column.declared or not _are_numbers(name, labels):
            levels = levels_of(name, column, column.index[~gaps[name]], options)
            codes = numbers_in(levels, labels)[column.index]
            columns[name] = pandas.Categorical.from_codes(codes, pandas.Index(levels, dtype=object))
        else:
            whole = all(isinstance(label, int) for label in labels)
            columns[name] = np.array(labels, np.int64 if whole else np.float64)[column.index]
    require_equal_lengths({name: len(missing) for name, missing in gaps.items()})
    size = len(next(iter(gaps.values() or raw.values()), ()))
    return pandas.DataFrame(columns, index=range(size), copy=False), gaps


def _are_numbers(name: str, labels: Sequence[Any]) -> bool:
    others = [x for x in labels if x is not None and not isinstance(x, int | float)]
    numbers = [x for x in labels if isinstance(x, int | float)]
    if others and (len(numbers) > 8 or any(isinstance(x, float) for x in numbers)):
        raise DataError(
            f"{name} holds numbers, and also {shown(others)}; list those in missing_values, or to"
            " make it a factor give its levels"
        )
    return not others


def _require_known_levels(spec: Any, frame: Any) -> None:
    """Refuse a new level of `C(x)`, which formulaic would take for the first level."""
    for factor, (_, state) in spec.encoder_state.items():
        name, known = re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", factor), state.get("categories")
        if known is not None and name in frame and (new := set(frame[name]) - set(known)):
            raise DataError(f"{name} holds {shown(new)}, not among its levels {shown(known)}")


def _names(spec: Any) -> list[str]:
    """Return readable names for the design's columns: `C(age)[T.2]` becomes `age=2`."""
    names = (_LEVEL.sub(_with_level, name) for name in spec.column_names)
    return [INTERCEPT if name == "Intercept" else name for name in names]


def _with_level(found: "re.Match[str]") -> str:
    if found[2] and found[2].endswith(")") and "[T." not in found[0]:  # a column of a spline
        return found[0]
    level = re.sub(r"^(-?\d+)\.0$", r"\1", found[3])
    return f"{found[1] or found[2]}={level}"


def _finite(columns: Mapping[str, Floats], size: int) -> Floats:
    Z = np.empty((size, len(columns)))
    for i, (name, column) in enumerate(columns.items()):
        Z[:, i] = column
        if not np.isfinite(column).all():
            raise DataError(f"{name} is not finite in row {np.isfinite(column).argmin()}")
    return Z


@contextmanager
def _explained(text: str) -> Iterator[None]:
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
        cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        raise ModelError(f"The formula {text!r} cannot be used: {cause}") from None
