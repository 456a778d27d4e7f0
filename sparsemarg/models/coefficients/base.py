"""The public `Coefficient`, which wraps a `Functional`, and sums and elements of functionals."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from sparsemarg_kernels.jit import Floats

from ...errors import ModelError
from ...linalg import Sparse, selection, stack_rows, without_rounding
from ...tables.levels import Levels
from ..base import Block, Functional, Layout, Lowered
from ..constraints import Constraints, Rows
from ..forms import SmoothFunction
from ..names import Names


class Coefficient:
    """A function of marginal probabilities, such as `kappa("A", "B")`. It may have several values.

    Pass one to `estimate`, or constrain it with `equal`, `at_least` or `at_most`. Coefficients add
    to each other and to numbers, and scale by numbers; `c[i]` is one value, by position or name.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> change = sm.mean("B") - sm.mean("A")
        >>> sm.estimate(table, change).estimates.round(3).tolist()
        [-0.204]
    """

    __array_ufunc__ = None  # so that an array on the left defers to us

    def __init__(self, functional: Functional) -> None:
        self._functional = functional

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Coefficient) and self._functional == other._functional

    def __hash__(self) -> int:
        return hash(self._functional)

    def __str__(self) -> str:
        return str(self._functional)

    def __repr__(self) -> str:
        return f"<Coefficient {self}>"

    def __add__(self, other: Any) -> "Coefficient":
        return Coefficient(combination((1.0, self), (1.0, other)))

    def __sub__(self, other: Any) -> "Coefficient":
        return Coefficient(combination((1.0, self), (-1.0, other)))

    def __radd__(self, other: Any) -> "Coefficient":
        return Coefficient(combination((1.0, other), (1.0, self)))

    def __rsub__(self, other: Any) -> "Coefficient":
        return Coefficient(combination((1.0, other), (-1.0, self)))

    def __neg__(self) -> "Coefficient":
        return Coefficient(combination((-1.0, self)))

    def __mul__(self, factor: float) -> "Coefficient":
        if isinstance(factor, Coefficient) or len(number := _numbers(factor)) != 1:
            raise ModelError("A coefficient scales by one number; for more, use coefficient(...)")
        return Coefficient(combination((float(number[0]), self)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Coefficient":
        if isinstance(divisor, Coefficient) or not _numbers(divisor).all():
            raise ModelError("A coefficient divides only by a number that is not zero")
        return self * (1 / divisor)

    def __ge__(self, other: Any) -> NoReturn:
        raise ModelError(f"To bound {self}, use at_least(term, bound) or at_most(term, bound)")

    __gt__ = __le__ = __lt__ = __ge__

    def __getitem__(self, which: int | str) -> "Coefficient":
        """Return one value of the coefficient, by its position or its name."""
        if not isinstance(which, Integral | str):
            raise ModelError(f"One value of {self} is chosen by position or name, not by {which!r}")
        return Coefficient(
            Element(self._functional, which if isinstance(which, str) else int(which))
        )

    __iter__ = None  # how many values it has is not known until it meets a table


def functional_of(given: object) -> Functional:
    """Return the `Functional` that a `Coefficient` wraps. Raise `ModelError` for anything else."""
    if not isinstance(given, Coefficient):
        raise ModelError(f"Expected a coefficient, such as kappa('A', 'B'), not {given!r}")
    return given._functional  # noqa: SLF001 - the one way in to what the public class hides


class Composite(Functional, ABC):
    @abstractmethod
    def inner(self) -> Sequence[Functional]: ...

    def margins(self) -> Sequence[Names]:
        return [margin for inner in self.inner() for margin in inner.margins()]

    def matched(self, levels: Mapping[str, Levels]) -> Iterable[Names]:
        return [names for inner in self.inner() for names in inner.matched(levels)]


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Composite):
    terms: tuple[tuple[float, Functional], ...]
    constant: Floats

    def inner(self) -> Sequence[Functional]:
        return [inner for _, inner in self.terms]

    def lower(self, layout: Layout) -> Lowered:
        parts = [inner.lower(layout) for inner in self.inner()]
        sizes = {len(self.constant), *(len(part.names) for part in parts)} - {1}
        if len(sizes) > 1:
            counts = " and ".join(map(str, sorted(sizes)))
            raise ModelError(f"In {self}, terms have {counts} values; they must match, or have one")
        size = sizes.pop() if sizes else 1
        if len(parts) == 1 and self.terms[0][0] == 1 and not self.constant.any():
            return parts[0]
        forms = [
            part.form.mixed(selection(np.arange(size) % n, np.full(size, weight), n))
            for (weight, _), part in zip(self.terms, parts)
            if (n := len(part.names))
        ]
        if not size:
            return next(part for part in parts if not part.names)
        constant = sum((form.constant for form in forms), self.constant)
        form = SmoothFunction(constant, [piece for form in forms for piece in form.parts])
        names = [self._text([p.names[i % len(p.names)] for p in parts], i) for i in range(size)]
        ranges = np.broadcast_to(self.constant, size)[:, None] + sum(
            np.sort(weight * part.ranges) for (weight, _), part in zip(self.terms, parts) if weight
        )
        return Lowered(names, form, ranges)

    def __str__(self) -> str:
        return self._text(list(map(str, self.inner())), None)

    def _text(self, names: list[str], i: int | None) -> str:
        names = [
            f"({name})" if weight != 1 and i is not None and _is_of_sum(inner) else name
            for (weight, inner), name in zip(self.terms, names)
        ]
        text = "".join(
            f" {'-' if weight < 0 else '+'} {f'{abs(weight):g} ' * (abs(weight) != 1)}{name}"
            for (weight, _), name in zip(self.terms, names)
        )
        if i is None and len(self.constant) > 1:
            text += " + [...]"
        elif (constant := self.constant[(i or 0) % len(self.constant)]) or not text:
            text += f" {'-' if constant < 0 else '+'} {abs(constant):g}"
        return text[3:] if text.startswith(" +") else f"-{text[3:]}"


@dataclass(frozen=True, eq=False, repr=False)
class Element(Composite):
    whole: Functional
    which: int | str

    def inner(self) -> Sequence[Functional]:
        return [self.whole]

    def lower(self, layout: Layout) -> Lowered:
        whole = self.whole.lower(layout)
        try:
            name = self.which if isinstance(self.which, str) else whole.names[self.which]
            which = np.array([whole.names.index(name)])
            return Lowered([name], whole.form.take(which), whole.ranges[which])
        except (IndexError, ValueError):
            raise ModelError(
                f"{self.whole} has no value {self.which!r}; it has {len(whole.names)}, such as"
                f" {whole.names[:2]}"
            ) from None

    def __str__(self) -> str:
        whole = f"({self.whole})" if _is_of_sum(self) else str(self.whole)
        return self.which if isinstance(self.which, str) else f"{whole}[{self.which}]"


def _is_of_sum(one: Functional) -> bool:
    """Return whether a functional is one value of a sum, whose name then needs brackets."""
    if not (isinstance(one, Element) and isinstance(one.whole, Sum)):
        return False
    return len(one.whole.terms) > 1 or bool(one.whole.constant.any())


def combination(*weighted: tuple[float, Any]) -> Sum:
    """Return the weighted sum of coefficients, functionals and numbers."""
    terms: list[tuple[float, Functional]] = []
    constants: list[tuple[float, Floats]] = []
    for weight, given in weighted:
        item = functional_of(given) if isinstance(given, Coefficient) else given
        if isinstance(item, Sum):
            terms += item.terms if weight == 1 else [(weight * w, one) for w, one in item.terms]
            constants.append((weight, item.constant))
        elif isinstance(item, Functional):
            terms.append((weight, item))
        else:
            constants.append((weight, _numbers(item)))
    if len({len(numbers) for _, numbers in constants} - {1}) > 1:
        raise ModelError("Lists of numbers that are added to a coefficient differ in length")
    with np.errstate(over="ignore", invalid="ignore"):
        constant = sum((weight * numbers for weight, numbers in constants), np.zeros(1))
    if not np.isfinite(constant).all():
        raise ModelError("The numbers that are added to a coefficient overflow; rescale them")
    return Sum(tuple(terms), constant)


def of_probabilities(matrix: Sparse, layout: Layout) -> SmoothFunction:
    """Return `matrix pi` as a function of the stacked margins."""
    rows = Rows(matrix / layout.total, np.zeros(matrix.shape[0]))
    return SmoothFunction.of(Constraints(rows, Rows.none(layout.stack.size)))


def of_logarithms(contrasts: Sparse, layout: Layout) -> SmoothFunction:
    """Return the form `contrasts log(pi)`, over margin cells and lumps. Each row sums to zero."""
    rows = Rows(contrasts, np.zeros(contrasts.shape[0]))
    return SmoothFunction.of(Constraints(Rows.none(layout.stack.size), rows, layout.lumps))


def as_rows(form: SmoothFunction, layout: Layout) -> Block | None:
    """Return `form = 0` as all linear rows or all log rows, or `None` if it is neither."""
    plain = [(mix, part) for mix, part in form.parts if isinstance(part, Constraints)]
    is_log = {bool(len(part.log)) for _, part in plain if len(part)}
    if len(plain) < len(form.parts) or len(is_log) > 1:
        return None
    log = True in is_log
    width = layout.stack.size + len(layout.lumps) * log
    own = stack_rows([(part.log if log else part.linear).matrix for _, part in plain], width)
    mixes = sparse.csr_array(sparse.hstack([mix for mix, _ in plain], format="csr"))
    return Block(Rows(without_rounding(mixes, own), -form.constant), log)


def _numbers(given: Any) -> Floats:
    try:
        numbers = np.array(given, np.float64).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if isinstance(given, str) or not len(numbers) or not np.isfinite(numbers).all():
        raise ModelError(
            f"A term must be a finite number or a coefficient such as mean('A'), not {given!r}"
        )
    return numbers
