"""What a solver hands to the result: the fitted counts, certified."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sparsemarg_kernels.jit import Floats, Ints

from .certificate import Solved
from .lagrangian.empty import EmptyCells
from .rank import Rank


@dataclass(frozen=True, eq=False)
class Solution(Solved):
    m: Floats  # parallel to the problem's counts
    empty: EmptyCells
    nu: Floats  # without what the barrier alone held up
    mu: Floats
    vanishing: NDArray[np.bool_]  # margin cells that are zero in the limit
    margins_unique: bool
    active: Ints  # the inequalities that hold as equalities
    deviance: float
    rank: Rank
