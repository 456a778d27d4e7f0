"""The tolerance, the budget of iterations, and reports of progress."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real

from ..errors import SparsemargError

TOL = 1e-9
MAX_ITER = 1000


@dataclass(frozen=True)
class Progress:
    """What a `callback` is given after each iteration."""

    iteration: int
    deviance: float
    constraint_violation: float
    stationarity: float


@dataclass
class Control:
    tol: float
    max_iter: int
    callback: Callable[[Progress], object] | None
    method: str = "auto"
    n_iter: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)  # violation, stationarity

    def __post_init__(self) -> None:
        tol: object = self.tol
        max_iter: object = self.max_iter
        if not isinstance(tol, Real) or not 0 < self.tol < 1:
            raise SparsemargError(f"tol must be a number between 0 and 1, not {tol!r}")
        if not isinstance(max_iter, Integral) or self.max_iter < 0:
            raise SparsemargError(f"max_iter must be a whole number, 0 or more, not {max_iter!r}")
        if self.callback is not None and not callable(self.callback):
            raise SparsemargError(f"callback must be a function, not {self.callback!r}")
        self.tol = float(self.tol)

    @property
    def exhausted(self) -> bool:
        return self.n_iter >= self.max_iter

    def step_taken(
        self, deviance: Callable[[], float], violation: float, stationarity: float
    ) -> None:
        """`deviance` takes a pass over the cells, so it is called only if someone is listening."""
        self.n_iter += 1
        self.history.append((violation, stationarity))
        if self.callback is not None:
            self.callback(Progress(self.n_iter, deviance(), violation, stationarity))
