"""Run tasks on joblib, and so on any of its back ends."""

from collections.abc import Callable
from typing import Any

from ..errors import SparsemargError


def in_parallel(task: Callable[..., Any], arguments: list[Any], n_jobs: int | None) -> list[Any]:
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise SparsemargError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")
    # Otherwise large arrays arrive read-only, and every kernel is compiled again for them.
    return Parallel(n_jobs, max_nbytes=None)(delayed(task)(*given) for given in arguments)
