"""Linear programs, solved by SciPy's HiGHS."""

from typing import Any

import numpy as np

from sparsemarg_kernels.jit import Floats

from ..errors import SparsemargError
from ..progress import seconds_left
from .cholesky import Breakdown

_LEAST_TOLERANCE = 1e-10  # that HiGHS takes; its default is 1e-7
_GRACE = 0.2  # seconds past a time limit, in which a small program that set-up needs is solved
_OUT_OF_TIME = 1  # SciPy's status


class Unsolved(Breakdown, SparsemargError):
    """HiGHS did not reach the optimum of a linear program that has one."""


def minimise(costs: Floats, *, seconds: float | None = None, **program: Any) -> Any:
    """Return `linprog`'s result at the optimum of a feasible, bounded program, or raise `Unsolved`.

    Both tolerances are the least allowed, since callers tell an optimum of 1e-9 from zero. HiGHS
    takes matrix entries below 1e-9 as zero, so the rows should be scaled to about one.
    """
    from scipy.optimize import linprog

    options = {
        "primal_feasibility_tolerance": _LEAST_TOLERANCE,
        "dual_feasibility_tolerance": _LEAST_TOLERANCE,
        "time_limit": min(seconds or np.inf, seconds_left() + _GRACE),
    }
    for presolve in (True, False):  # its rounding can make a degenerate program look infeasible
        try:
            result = linprog(costs, **program, options=options | {"presolve": presolve})
        except ValueError as error:  # an entry is not finite
            raise unsolved(str(error)) from None
        if result.success:
            return result
        if result.status == _OUT_OF_TIME:
            break
    raise unsolved(result.message)


def unsolved(cause: str) -> Unsolved:
    """Return the error for a linear program that failed for this `cause`."""
    return Unsolved(
        f"A linear program was not solved ({cause}); rescale the design, or merge rare levels"
    )
