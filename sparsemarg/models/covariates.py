"""Covariates, and the design matrix that several formulas make of them."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats, Ints

from .. import linalg
from ..errors import DataError, ModelError, listing, unknown, warn
from ..io.columns import Column, named_columns, read_column
from ..io.counting import Options, levels_of
from ..io.records import require_equal_lengths
from ..tables.levels import Label, Levels, numbers_in, shown
from .formula import INTERCEPT, Formula, unseen


@dataclass(frozen=True)
class Formulas:
    """Right-hand sides of formulas, as one design matrix in which a shared column appears once."""

    specs: list[tuple[Formula, Any]]  # each with formulaic's record of how it was made
    names: list[str]
    terms: list[str]  # of each column
    columns: dict[str, list[int]]
    levels: dict[str, Levels]  # of the covariates that are not numbers
    stateless: list[str]  # the formulas in which a row depends on the other rows

    @classmethod
    def fitted(cls, formulas: Iterable[Formula], frame: Any) -> tuple["Formulas", Floats]:
        specs, terms, stateless, columns = [], {}, [], dict[str, list[int]]()
        found: dict[str, Floats] = {}
        for formula in {formula.text: formula for formula in formulas}.values():
            spec, matrix = formula.fitted(frame)
            specs.append((formula, spec))
            if not formula.is_rowwise(spec, frame, matrix):
                stateless.append(formula.text)
            columns[formula.text] = []
            for (name, full_name, term), column in zip(formula.regressors(spec), matrix.T):
                # `C(age > 40)` and `C(age > 60)` have the same short name.
                if (column != (1 if name == INTERCEPT else found.get(name, column))).any():
                    name = full_name
                    term = full_name.partition("[")[0]
                found[name], terms[name] = column, term
                columns[formula.text].append(list(found).index(name))
        levels = {n: tuple(x.cat.categories) for n, x in frame.items() if x.dtype == "category"}
        made = cls(specs, list(found), list(terms.values()), columns, levels, stateless)
        return made, _finite(found, frame.index)

    def matrix(self, data: Any) -> Floats:
        """Return the design matrix for new data."""
        needed = variables_of(formula for formula, _ in self.specs)
        if isinstance(data, Mapping) and data and all(map(np.isscalar, data.values())):
            data = {name: [value] for name, value in data.items()}  # one subject
        raw, found = named_columns(data, None, lambda _: needed), dict[str, Floats]()
        if absent := [name for name in needed if name not in raw]:
            raise ModelError(f"In the data to predict: {unknown(absent[0], list(raw), 'column')}")
        for name in needed:
            if name in self.levels or _as_numbers(raw[name]) is None:
                raw[name] = self._as_in_the_fit(name, read_column(name, raw[name]))
        frame, gaps = covariate_frame(raw, needed, Options(levels=self.levels))
        if holes := [name for name, missing in gaps.items() if missing.any()]:
            raise DataError(f"{listing(holes)} has missing values; drop those rows, or fill them")
        if not len(frame):
            return np.empty((0, len(self.names)))
        for text in self.stateless:
            warn(
                f"{text!r} takes a summary, such as a mean, from these rows and not from those of"
                " the fit; use center or scale, or compute the column beforehand"
            )
        for formula, spec in self.specs:
            names = [self.names[i] for i in self.columns[formula.text]]
            if (matrix := formula.matrix(spec, frame)).shape[1] != len(names):
                raise DataError(f"{formula.text!r} gives other columns than in the fit; fit again")
            found.update(zip(names, matrix.T))
        return _finite(found, frame.index)

    def _as_in_the_fit(self, name: str, column: Column) -> Column:
        """Return a column of new data, if it has only the fit's levels, or numbers as it had."""
        used, index = np.unique(column.index, return_inverse=True)
        labels = [column.labels[i] for i in used.tolist()]
        if name in self.levels:
            if new := set(labels) - {None, *self.levels[name]}:
                raise DataError(unseen(name, new, self.levels[name]))
        elif others := [x for x in labels if x is not None and not _is_number(x)]:
            raise DataError(f"{name} held numbers in the fit, and here has {shown(others)}")
        return Column(labels, index)

    def require_independent(self, Z: Floats, weights: Floats) -> None:
        gram = np.einsum("ij,ik->jk", Z * (weights > 0)[:, None], Z)
        for text, columns in self.columns.items():
            if len(tied := linalg.first_dependence(gram[np.ix_(columns, columns)])):
                *others, last = (self.names[columns[i]] for i in tied)
                how = f"collinear with {listing(others)}" if others else "zero in every row"
                raise ModelError(f"In {text!r}, {last} is {how}; leave it out of the formula")


def variables_of(formulas: Iterable[Formula]) -> list[str]:
    """Return the columns that some of the formulas need."""
    return list(dict.fromkeys(name for one in formulas for name in one.columns.values()))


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
        if name not in options.levels and (array := _as_numbers(values)) is not None:
            columns[name], gaps[name] = array, np.isnan(array)
            with np.errstate(over="ignore"):  # a code may be too large for a narrow float
                for code in filter(_is_number, options.absent):
                    gaps[name] |= array == code
            continue
        column = read_column(name, values)
        labels = [None if label in options.absent else label for label in column.labels]
        gaps[name] = np.array([label is None for label in labels], bool)[column.index]
        if name in options.levels or column.declared or not _are_numbers(name, labels):
            levels = levels_of(name, column, column.index[~gaps[name]], options)
            codes = numbers_in(levels, labels)[column.index]
            columns[name] = pandas.Categorical.from_codes(codes, pandas.Index(levels, dtype=object))
        else:
            numbers: list[Any] = [0 if label is None else label for label in labels]
            whole = all(isinstance(x, int) and abs(x) < 2**63 for x in numbers)
            columns[name] = np.array(numbers, np.int64 if whole else np.float64)[column.index]
    require_equal_lengths({name: len(missing) for name, missing in gaps.items()})
    size = next((len(x) for x in gaps.values() or raw.values() if isinstance(x, Sized)), 0)
    return pandas.DataFrame(columns, index=range(size), copy=False), gaps


def _as_numbers(values: Any) -> "np.ndarray | None":
    """Return a column as an array if its type is one of numbers, with NaN for a missing one."""
    kind = str(getattr(values, "dtype", getattr(values, "type", ""))).lower()
    if not kind.startswith(("int", "uint", "float", "double", "halffloat")) or np.ma.isMA(values):
        return None
    array = np.asarray(values)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        return None
    is_rounded = "int" in kind and array.dtype.kind == "f" and (np.abs(array) >= 2**53).any()
    return None if is_rounded else array.astype(array.dtype.newbyteorder("="), copy=False)


def _is_number(label: Label) -> bool:
    return isinstance(label, Real | Decimal)


def _are_numbers(name: str, labels: Sequence[Any]) -> bool:
    others = [x for x in labels if x is not None and not _is_number(x)]
    numbers = list(filter(_is_number, labels))
    if others and (len(numbers) > 8 or any(isinstance(x, float) for x in numbers)):
        raise DataError(
            f"{name} holds numbers, and also {shown(others)}; list those in missing_values, or to"
            " make it a factor give its levels"
        )
    return not others


def _finite(columns: Mapping[str, Floats], rows: Sequence[int]) -> Floats:
    Z = np.empty((len(rows), len(columns)))
    for i, (name, column) in enumerate(columns.items()):
        Z[:, i] = column
        if not np.isfinite(column).all():
            raise DataError(
                f"{name} is not finite in row {rows[int(np.isfinite(column).argmin())]}"
            )
    return Z
