"""Exact first and second derivatives of a function that is written in plain NumPy.

The function is run on an array of `Jet` objects, each of which notes on a tape how it was made.
A jet's value may be a vector, so that one run serves a batch of points.
"""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...linalg import product
from ...memory import require

_Firsts = Sequence[tuple[int, Any]]  # by the entries of the tape that a number was made from
_Seconds = Sequence[tuple[int, int, Any]]  # second derivatives; a mixed one counts twice
_Tape = list[tuple[_Firsts, _Seconds]]


class Jet:
    """A number on a tape. NumPy's `log`, `exp` and `sqrt` call the methods of those names."""

    __slots__ = "at", "tape", "value"

    def __init__(
        self, value: Any, tape: _Tape, slopes: _Firsts = (), seconds: _Seconds = ()
    ) -> None:
        self.value, self.tape, self.at = value, tape, len(tape)
        tape.append((slopes, seconds))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.tape, ((self.at, 1.0), (other.at, 1.0)))
        return self._then(self.value + other, 1.0) if isinstance(other, Real) else NotImplemented

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Jet):
            slopes = (self.at, other.value), (other.at, self.value)
            return Jet(self.value * other.value, self.tape, slopes, ((self.at, other.at, 2.0),))
        return self._then(self.value * other, other) if isinstance(other, Real) else NotImplemented

    def __pow__(self, power: Any) -> Any:
        if not isinstance(power, Real):
            return (self.log() * power).exp() if isinstance(power, Jet) else NotImplemented
        x, a = self.value, float(power)
        if a in (0, 1):
            return self._then(x**a, a)
        return self._then(x**a, a * x ** (a - 1), a * (a - 1) * x ** (a - 2))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1.0

    def __abs__(self) -> Any:
        return -self if self.value < 0 else self

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1.0 * other

    def __rpow__(self, base: Any) -> Any:
        return np.exp(self * np.log(base))

    def __lt__(self, other: Any) -> Any:
        return self.value < getattr(other, "value", other)

    def __le__(self, other: Any) -> Any:
        return self.value <= getattr(other, "value", other)

    def __gt__(self, other: Any) -> Any:
        return self.value > getattr(other, "value", other)

    def __ge__(self, other: Any) -> Any:
        return self.value >= getattr(other, "value", other)

    def log(self) -> Any:
        return self._then(np.log(self.value), 1 / self.value, -(self.value**-2))

    def log2(self) -> Any:
        return self.log() / np.log(2)

    def log10(self) -> Any:
        return self.log() / np.log(10)

    def log1p(self) -> Any:
        return (1 + self).log()

    def exp(self) -> Any:
        return self._then(*[np.exp(self.value)] * 3)

    def sqrt(self) -> Any:
        return self**0.5

    def arctanh(self) -> Any:
        return (self.log1p() - (-self).log1p()) / 2

    def conjugate(self) -> Any:
        return self

    def _then(self, value: Any, slope: Any, second: Any = None) -> "Jet":
        seconds = () if second is None else ((self.at, self.at, second),)
        return Jet(value, self.tape, ((self.at, slope),), seconds)


class Trace:
    """The tape of `function` at each row of `points`, from which its derivatives are read.

    With several points the function must not compare its arguments. Results have a first axis for
    the points.
    """

    def __init__(self, function: Callable[[Any], Any], points: Floats) -> None:
        self._tape: _Tape = []
        self._n_points, self._size = points.shape
        x = points[0] if len(points) == 1 else np.ascontiguousarray(points.T)
        inputs = np.array([Jet(value, self._tape) for value in x], object)
        results = np.ravel(np.asarray(function(inputs), object))
        outputs = [y if isinstance(y, Jet) else Jet(y, self._tape) for y in results]
        self._outputs, self.values = (
            [y.at for y in outputs],
            self._by_point([y.value for y in outputs]),
        )

    def jacobian(self) -> Floats:
        rows = [self._by_point(self._adjoints([(at, 1.0)])[: self._size]) for at in self._outputs]
        return np.reshape(rows, (-1, self._n_points, self._size)).transpose(1, 0, 2)

    def hessian(self, weights: Floats) -> Floats:
        """Return the Hessian of the sum of the function's values, with a row of weights a point.

        It is the sum of each step's second derivatives, along the gradients of that step's inputs.
        """
        tape, size, n = self._tape, self._size, self._n_points
        what = f"The curvature of a function of {size:,} cells"
        require(8 * n * size * (2 * len(tape) + 6 * size), what, "merge levels")
        adjoints = self._adjoints(list(zip(self._outputs, weights[0] if n == 1 else weights.T)))
        gradients = np.repeat(np.eye(len(tape), size)[:, :, None], n, axis=2)
        for row, (slopes, _) in zip(gradients[size:], tape[size:]):
            for at, slope in slopes:
                row += slope * gradients[at]
        terms = [(a, b, w * x) for w, (_, seconds) in zip(adjoints, tape) for a, b, x in seconds]
        left, right = (gradients[[term[side] for term in terms]] for side in (0, 1))
        left = left.transpose(2, 1, 0) * self._by_point([term[2] for term in terms])[:, None]
        half = product(left[0], right[..., 0])[None] if n == 1 else left @ right.transpose(2, 0, 1)
        return (half + half.transpose(0, 2, 1)) / 2

    def _adjoints(self, seeds: _Firsts) -> list[Any]:
        adjoints: list[Any] = [0.0] * len(self._tape)
        for at, weight in seeds:
            adjoints[at] = adjoints[at] + weight
        for made in range(len(adjoints) - 1, self._size - 1, -1):
            if isinstance(weight := adjoints[made], np.ndarray) or weight:
                for at, slope in self._tape[made][0]:
                    adjoints[at] = adjoints[at] + weight * slope
        return adjoints

    def _by_point(self, entries: Sequence[Any]) -> Floats:
        """Return numbers and vectors over the points as the columns of an array."""
        if self._n_points == 1:
            return np.array([entries], np.float64)
        out = np.empty((len(entries), self._n_points))
        for row, entry in zip(out, entries):
            row[:] = entry
        return out.T
