"""What a solver is asked for, its budget of iterations, and its reports of progress."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from ..arguments import whole_number
from ..errors import SparsemargError
from ..problems.base import Problem
from ..progress import out_of_time, report
from ..solutions.certificate import Certificate, Convergence, Settings
from .start import Start

TOL = 1e-9
MAX_ITER = 1000


@dataclass(frozen=True)
class Progress:
    """The state of a fit after one iteration, which a `callback` is given.

    Attributes:
        iteration: How many steps have been taken.
        deviance: The deviance at this point.
        constraint_violation: The largest error in any constraint.
        stationarity: How far the likelihood equations are from holding.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> steps = []
        >>> fit = sm.fit(table, "A = B", callback=steps.append)
        >>> steps[0].iteration, round(steps[-1].deviance, 2)
        (1, 6.98)
    """

    iteration: int
    deviance: float
    constraint_violation: float
    stationarity: float


@dataclass
class Control:
    tol: float = TOL
    max_iter: int = MAX_ITER
    callback: Callable[[Progress], object] | None = None
    method: str = "auto"
    start: Callable[[Problem], Start] | None = None
    starts: int | None = None
    seed: int | None = 0
    forewarns: bool = False  # whether to say first if the fit will be long
    n_iter: int = 0
    history: list[tuple[float, float]] = field(default_factory=list)  # violation, stationarity

    def __post_init__(self) -> None:
        tol: object = self.tol
        if not isinstance(tol, Real) or not 0 < self.tol < 1:
            raise SparsemargError(f"tol must be a number between 0 and 1, not {tol!r}")
        whole_number("max_iter", self.max_iter, 0)
        if self.callback is not None and not callable(self.callback):
            raise SparsemargError(f"callback must be a function, not {self.callback!r}")
        self.tol = float(self.tol)

    @property
    def exhausted(self) -> bool:
        return self.n_iter >= self.max_iter or out_of_time()

    def step_taken(
        self, deviance: Callable[[], float], violation: float, stationarity: float
    ) -> None:
        """Record a step. `deviance` passes over the cells, so it is called only to be shown."""
        self.n_iter += 1
        self.history.append((violation, stationarity))
        report(
            lambda: (
                f"iteration {self.n_iter}: deviance {deviance():,.4f}, violation {violation:.0e}"
            )
        )
        if self.callback is not None:
            self.callback(Progress(self.n_iter, deviance(), violation, stationarity))

    @property
    def why_stopped(self) -> str:
        """The reason to give for stopping short of the certificate."""
        if self.n_iter < self.max_iter and out_of_time():
            return "it reached time_limit"
        return "it reached max_iter" if self.exhausted else "it stopped making progress"

    def afresh(self, **changes: Any) -> "Control":
        """Return the same settings with no steps taken."""
        return replace(self, **{"n_iter": 0, "history": [], **changes})

    def ended(self, method: str, certificate: Certificate, failure: str | None) -> Convergence:
        """Return the record of a run that has taken these steps."""
        settings = Settings(self.method, self.tol, self.max_iter)
        return Convergence(method, self.n_iter, certificate, failure, settings, tuple(self.history))


def cut_short(ended: Convergence) -> Convergence:
    """Mark the best of several starts as not converged, if time ran out before they all ended."""
    if ended.converged and out_of_time():
        return replace(ended, failure="it reached time_limit before every start had ended")
    return ended
