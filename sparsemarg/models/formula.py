"""One formula: the columns that it names, and the matrix that formulaic makes of them.

Formulaic sees an alias in place of each column. It misreads names with dots or quotes, keywords,
and names that its own functions have, such as `C` and `scale`.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any, NamedTuple

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import DataError, ModelError, unknown, warn
from ..tables.levels import in_default_order, plain, shown
from .whitelist import forbidden, stateful_calls

INTERCEPT = "intercept"
_STRING = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_QUOTED = r"`(?P<quoted>(?:[^`]|``)+)`"
_TOKEN = re.compile(rf"{_QUOTED}|Q\(\s*(?P<patsy>{_STRING})\s*\)|{_STRING}|(?P<word>[\w.]+)")
_ALIAS = re.compile(r"_(?:number|label)\d+_")
_NUMBER = re.compile(r"[\d.]+")
_CALL_OR_KEYWORD = re.compile(r"\s*(\(|=(?!=))")
# What stands on either side of a column that is a factor, is compared, or is a mask.
_AS_LABEL = re.compile(
    r".*\bC\(\0[,)].*|.*([&|<>]|[<>=!]=)\0[)},&|<>=!].*|.*[({,]\0([&|<>]|[=!]=).*", re.DOTALL
)


class Untrusted(str):
    """The text of a formula that came from a file. It is checked whenever it is parsed."""

    __slots__ = ()


class Regressor(NamedTuple):
    """The names of a column of a design matrix."""

    name: str  # age=2
    full_name: str  # C(age)[T.2]
    term: str  # age


@dataclass(frozen=True)
class Formula:
    """A right-hand side, as the user's `text` and as `code` in which columns have aliases."""

    text: str
    code: str
    columns: dict[str, str]  # by alias
    spellings: dict[str, str]  # by alias

    @classmethod
    def parsed(cls, text: str, present: Sequence[str]) -> "Formula":
        """Parse a formula over the columns `present`, and keep those that its terms need."""
        import formulaic

        aliased, strays = cls._aliased(text, present)
        with aliased.explained(present):
            if "``" in aliased.code:
                raise ValueError("there is no name between the backticks")
            terms = formulaic.Formula(aliased.code)
        if not isinstance(terms, formulaic.SimpleFormula):
            raise ModelError(f"The formula {text!r} has several parts; join terms with +, not |")
        factors = [factor for term in terms for factor in term.factors]
        looked_up = [x.expr for x in factors if x.eval_method.value == "lookup"]
        if strays := [*strays, *(name for name in looked_up if name not in aliased.columns)]:
            fault = unknown(strays[0], present, "column") + _hint(text, present)
            raise ModelError(f"In {text!r}: {fault}")
        for alias, power in re.findall(rf"({_ALIAS.pattern})\s*(?:\*\*|\^)\s*(\d+)", aliased.code):
            if not any(re.search(rf"{alias} (\*\*|\^)", factor.expr) for factor in factors):
                x = aliased.spellings[alias]
                warn(f"In {text!r}, {x} crossed with itself is {x}; a power is I({x}**{power})")
        used = {alias for factor in factors for alias in _ALIAS.findall(factor.expr)}
        columns = {alias: name for alias, name in aliased.columns.items() if alias in used}
        formula = cls(text, aliased.code, columns, aliased.spellings)
        if isinstance(text, Untrusted):
            formula.require_storable()
        return formula

    @classmethod
    def _aliased(cls, text: str, present: Sequence[str]) -> tuple["Formula", list[str]]:
        """Give each column an alias. Return also the names that should be columns and are not."""
        from formulaic.transforms import TRANSFORMS
        from pandas import Series

        numbers = {name: i for i, name in enumerate(present)}
        columns, spellings, strays = dict[str, str](), dict[str, str](), list[str]()

        def replace(found: "re.Match[str]") -> str:
            name, rest, after = found["word"], "", text[found.end() :]
            if found["quoted"] or found["patsy"]:
                name = (
                    found["quoted"].replace("``", "`") if found["quoted"] else found["patsy"][1:-1]
                )
            elif not name or _NUMBER.fullmatch(name) or name in ("True", "False", "None"):
                return found[0]
            elif name not in numbers or _CALL_OR_KEYWORD.match(after):
                name, dot, attribute = name.partition(".")
                rest = dot + attribute
                if not dot and _CALL_OR_KEYWORD.match(after):
                    return found[0]
                if name in ("np", "contr") or name not in numbers:
                    is_known = name in (*TRANSFORMS, "bool", "int", "float", "str")
                    if name.isidentifier() and not is_known and not iskeyword(name):
                        strays.append(found[0])
                    return found[0]
                if not _CALL_OR_KEYWORD.match(after) and not hasattr(Series, attribute):
                    strays.append(found[0])
            if name not in numbers:
                strays.append(name)
                return "_"
            context = f"{text[: found.start()].rstrip()}\0{rest}{after.lstrip()}"
            alias = f"_{'label' if _AS_LABEL.fullmatch(context) else 'number'}{numbers[name]}_"
            columns[alias] = name
            spelling = f"Q({name!r})" if found["patsy"] else found[0].removesuffix(rest)
            spellings.setdefault(alias, spelling)
            return alias + rest

        return cls(text, _TOKEN.sub(replace, text), columns, spellings), strays

    @property
    def factors(self) -> list[str]:
        """The columns that `C` makes factors of."""
        return [x for a, x in self.columns.items() if re.search(rf"\bC\(\s*{a}\s*[,)]", self.code)]

    def fitted(self, frame: Any) -> tuple[Any, Floats]:
        """Return formulaic's record of the levels and transforms in `frame`, and the matrix."""
        import formulaic

        data = self._data(frame)
        with self.explained():
            matrix = formulaic.Formula(self.code).get_model_matrix(
                data, na_action="ignore", output="numpy"
            )
            self._require_known_levels(matrix.model_spec, data)  # `C` may have been given some
            return matrix.model_spec, _real(matrix, len(frame))

    def matrix(self, spec: Any, frame: Any) -> Floats:
        """Return the matrix for new data, by the record `spec` that `fitted` gave."""
        data = self._data(frame)
        with self.explained():
            self._require_known_levels(spec, data)
            return _real(spec.get_model_matrix(data), len(frame))

    def require_storable(self) -> dict[str, str]:
        """Refuse a formula that a file may not hold. Return how each factor is evaluated."""
        import formulaic

        terms = formulaic.Formula(self.code)
        factors = [(x.expr, x.eval_method.value) for term in terms for x in term.factors]
        columns = set(filter(_ALIAS.fullmatch, self.columns))
        for code, method in factors:
            piece = None if method == "lookup" and code in columns else forbidden(code, columns)
            if piece is not None:
                raise DataError(
                    f"The formula {self.text!r} has {self._spelt(piece)}, which a file may not"
                    " hold, as it could run code; compute that column beforehand, and fit again"
                )
        return dict(factors)

    def state_of(self, spec: Any) -> dict[str, Any]:
        """Return what `spec` learnt from the data, as the plain arguments of `spec_from`."""
        self.require_storable()
        factors = {
            code: (kind.value, state.get("categories"))
            for code, (kind, state) in sorted(spec.encoder_state.items())
        }
        return {"transforms": dict(sorted(spec.transform_state.items())), "factors": factors}

    def spec_from(self, transforms: dict[str, Any], factors: dict[str, Any]) -> Any:
        """Return formulaic's record, from each transform's state and factor's kind and levels."""
        import formulaic
        from formulaic.parser.types import Factor

        checked = self.require_storable()
        # The keys of `factors` are evaluated too. A transform with no state would learn a new one.
        needed = {call for code in checked for call in stateful_calls(code)}
        if not (factors.keys() <= checked.keys() and needed <= transforms.keys()):
            raise DataError(f"The file is damaged: its state does not match {self.text!r}")
        encoders = {
            code: (Factor.Kind(kind), {} if levels is None else {"categories": list(levels)})
            for code, (kind, levels) in factors.items()
        }
        return formulaic.ModelSpec(
            formulaic.Formula(self.code),
            na_action="ignore",
            output="numpy",
            transform_state=transforms,
            encoder_state=encoders,
        )

    def is_rowwise(self, spec: Any, frame: Any, matrix: Floats) -> bool:
        """Return whether a few rows alone give their part of `matrix`; `x - x.mean()` does not."""
        if not re.search(r"\.\w+\(", self.code):  # formulaic's own transforms keep their state
            return True
        few = slice(None, None, len(frame) // 3 + 1)
        try:
            return np.allclose(self.matrix(spec, frame[few]), matrix[few], equal_nan=True)
        except (DataError, ModelError):
            return False

    def regressors(self, spec: Any) -> Iterator[Regressor]:
        """Name each column of the matrix."""
        for term, _, columns in spec.structure:
            either = "|".join(re.escape(factor.expr) for factor in term.factors)
            for column in columns:
                _, *pieces = re.split(rf"(?:^|:)({either})(?=\[|:|$)", column)
                parts = [self._named(spec, *pair) for pair in zip(pieces[::2], pieces[1::2])]
                yield Regressor(*map(":".join, zip(*parts or [Regressor(*[INTERCEPT] * 3)])))

    def _named(self, spec: Any, code: str, suffix: str) -> Regressor:
        """Name one factor's part in a column, which formulaic calls `code + suffix`."""
        full = self._spelt(code)
        name = self.columns[code] if code in self.columns and full.startswith("`") else full
        if not (suffix and "categories" in spec.encoder_state[code][1]):
            return Regressor(
                name + suffix, (f"`{name}`" if name == INTERCEPT else name) + suffix, name + suffix
            )
        if code not in self.columns and (inner := re.fullmatch(r"C\((\w+)[^()]*\)", full)):
            name = inner[1]
        elif code.endswith(")") and not suffix.startswith("[T."):
            return Regressor(name + suffix, name + suffix, name)
        level = re.sub(r"^(-?\d+)\.0$", r"\1", suffix[1:-1].removeprefix("T."))
        return Regressor(f"{name}={level}", full + suffix, name)

    def _spelt(self, code: str) -> str:
        return _ALIAS.sub(lambda found: self.spellings.get(found[0], found[0]), code)

    def _data(self, frame: Any) -> Any:
        """Return the columns by alias. Arithmetic is in doubles, since integers would overflow."""
        import pandas

        columns = {}
        for alias, name in self.columns.items():
            if (column := frame[name]).dtype != "category":
                column = _labels(column) if "label" in alias else column.astype(np.float64)
            columns[alias] = column
        return pandas.DataFrame(columns, index=frame.index, copy=False)

    def _require_known_levels(self, spec: Any, data: Mapping[str, Any]) -> None:
        """Refuse a factor's value that is not a level, which formulaic would take for the first."""
        import pandas
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        for code, (_, state) in spec.encoder_state.items():
            if (known := state.get("categories")) is not None:
                values = stateful_eval(code, {**TRANSFORMS, **data}, {}, spec.transform_state, spec)
                values = pandas.Series(getattr(values, "__wrapped__", values))
                if len(new := values[~values.isin(known)].unique()):
                    name = self._spelt(re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", code))
                    raise DataError(unseen(name, new, known))

    @contextmanager
    def explained(self, present: Sequence[str] = ()) -> Iterator[None]:
        """Turn whatever formulaic raises into a `ModelError`."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (DataError, MemoryError):
            raise
        except Exception as error:  # a formula is code, so it may raise anything
            cause = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).partition("\n")[0].rstrip(".")
            if isinstance(error, AttributeError | LookupError):
                cause = "it is malformed; check its brackets and operators"
            elif "^" in self.code and "xor" in cause:
                cause = "a power is written **, not ^"
            cause = self._spelt(cause) + _hint(self.text, present)
            raise ModelError(f"The formula {self.text!r} cannot be used: {cause}") from None


def right_hand_side(formula: object) -> str:
    """Return a formula's text, without any `~` in front."""
    text = formula.strip().removeprefix("~").strip() if isinstance(formula, str) else "~"
    if "~" in _TOKEN.sub("", text):
        raise ModelError(
            f"A formula is a right-hand side, such as 'age + `blood group`', not {formula!r}"
        )
    return text or "1"


def unseen(name: str, new: Any, known: Any) -> str:
    """Return the error message for values of a factor that have no coefficient."""
    return (
        f"{name} holds {shown(in_default_order(map(plain, new)))}, not among the levels of the fit,"
        f" {shown(map(plain, known))}; drop those rows, or recode them"
    )


def _hint(text: str, present: Sequence[str]) -> str:
    """Return advice on the longest name that a formula has bare, and that needs backticks."""
    bare = re.sub(_QUOTED, "", text)
    odd = [x for x in present if x and x in bare and not x.replace(".", "_").isidentifier()]
    odd = [x for x in odd if re.search(rf"(?<!\w){re.escape(x)}(?!\w)", bare)]
    return f". A column goes in backticks, as `{max(odd, key=len)}`" if odd else ""


def _labels(column: Any) -> Any:
    """Return numbers as the labels of a table are: whole ones exact, and 0.1 in any precision."""
    if column.dtype.kind != "f":
        return column if column.dtype == np.uint64 else column.astype(np.int64)
    values = column.to_numpy()
    if values.itemsize < 8:
        distinct, index = np.unique(values, return_inverse=True)
        values = np.array(list(map(plain, distinct)), np.float64)[index]
    is_whole = (np.abs(values) < 2**63).all() and (values == values.round()).all()
    return values.astype(np.int64) if is_whole else values


def _real(matrix: Any, size: int) -> Floats:
    if np.iscomplexobj(array := np.asarray(matrix)) or array.ndim != 2 or len(array) != size:
        raise ValueError("each term must give a real number for each row")
    return array.astype(np.float64, copy=False)
