"""What the iterative methods return, and how they tell of their progress."""

from collections.abc import Callable
from dataclasses import dataclass

from sparsemarg_kernels.jit import Floats

Report = Callable[[Floats, float], None]  # `theta`, and the error in the likelihood equations


@dataclass(frozen=True)
class Outcome:
    method: str
    theta: Floats
    margins: Floats
    error: float  # the worst in the likelihood equations, relative to their terms
