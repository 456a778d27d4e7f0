"""Exact first and second derivatives of a function that is written in plain NumPy.

The function is run on an array of `Jet` objects, each of which notes on a tape how it was made.
"""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ...linalg import product
from ...memory import require

_Firsts = Sequence[tuple[int, float]]  # by the entries of the tape that a number was made from
_Seconds = Sequence[tuple[int, int, float]]  # second derivatives; a mixed one counts twice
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

    def _then(self, value: Any, slope: Any, second: Any = 0.0) -> "Jet":
        seconds = ((self.at, self.at, second),) if second else ()
        return Jet(value, self.tape, ((self.at, slope),), seconds)


class Trace:
    """The tape of one evaluation of `function` at `x`, from which its derivatives are read."""

    def __init__(self, function: Callable[[Any], Any], x: Floats) -> None:
        self._tape: _Tape = []
        self._size = len(x)
        inputs = np.array([Jet(value, self._tape) for value in x], object)
        results = np.ravel(np.asarray(function(inputs), object))
        self._outputs = [(y if isinstance(y, Jet) else Jet(y, self._tape)).at for y in results]

    def jacobian(self) -> Floats:
        rows = [self._adjoints([(at, 1.0)])[: self._size] for at in self._outputs]
        return np.array(rows, np.float64).reshape(-1, self._size)

    def hessian(self, weights: Floats) -> Floats:
        """Return the Hessian of the weighted sum of the function's values.

        It is the sum of each step's second derivatives, along the gradients of that step's inputs.
        """
        tape, size = self._tape, self._size
        what = f"The curvature of a function of {size:,} cells"
        require(8 * size * (2 * len(tape) + 6 * size), what, "merge levels")
        adjoints = self._adjoints(list(zip(self._outputs, weights)))
        gradients = np.eye(len(tape), size)
        for row, (slopes, _) in zip(gradients[size:], tape[size:]):
            for at, slope in slopes:
                row += slope * gradients[at]
        terms = [
            (a, b, w * second)
            for w, (_, seconds) in zip(adjoints, tape)
            for a, b, second in seconds
        ]
        left, right, factors = np.reshape(terms, (-1, 3)).T
        half = product(gradients[left.astype(int)].T * factors, gradients[right.astype(int)])
        return (half + half.T) / 2

    def _adjoints(self, seeds: _Firsts) -> list[float]:
        adjoints = [0.0] * len(self._tape)
        for at, weight in seeds:
            adjoints[at] += weight
        for made in range(len(adjoints) - 1, self._size - 1, -1):
            if weight := adjoints[made]:
                for at, slope in self._tape[made][0]:
                    adjoints[at] += weight * slope
        return adjoints
