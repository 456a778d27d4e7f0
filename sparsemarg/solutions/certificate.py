"""How a solver ended, and the evidence that its answer is the maximum."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Certificate:
    """The evidence that a fit is the maximum. Each residual must be within `tol`.

    With `z = 1 + M'J'lam`, a maximum has `m z = n` on observed cells; on empty cells `z >= 0`, and
    `m > 0` only where `z = 0`.

    Attributes:
        constraint_violation: The largest error in any constraint, redundant ones included: absolute
            for logarithms, and otherwise relative to the size of the constraint's terms.
        stationarity: The largest relative error in `m z = n`, in `sum(m z) = 0` over the empty
            cells, and in `lam h = 0`.
        least_z: The least `z` over all cells, observed or not. `None` where a log-linear model
            and constraints hold together, since `z` may then be negative.
        duality_gap: For a convex model, the most by which the deviance can exceed its global
            minimum; it is held to `tol` times the deviance. `None` for other models.
        all_cells_checked: False if the table was too large to prove that no cell has `z < 0`.
        local_maximum: Whether the likelihood is concave along the model, so that this is no saddle.
        tol: The tolerance.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> certificate = sm.fit(table, "A = B").certificate
        >>> bool(certificate.stationarity <= certificate.tol), certificate.all_cells_checked
        (True, True)
    """

    constraint_violation: float
    stationarity: float
    least_z: float | None
    duality_gap: float | None
    all_cells_checked: bool
    local_maximum: bool
    tol: float


class Settings(NamedTuple):
    """What the user asked of the solver."""

    method: str
    tol: float
    max_iter: int


@dataclass(frozen=True, eq=False)
class Convergence:
    """How a solver ended. `failure` says why, if the certificate did not pass."""

    method: str
    n_iter: int
    certificate: Certificate
    failure: str | None
    settings: Settings
    history: Sequence[tuple[float, float]]  # the violation and stationarity after each step
    maxima: tuple[float, ...] = ()  # the deviance that each of several starts reached

    @property
    def converged(self) -> bool:
        return self.failure is None
