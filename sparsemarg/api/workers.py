"""Run tasks on joblib, and so on any of its back ends."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

from ..errors import SparsemargError


def in_parallel(task: Callable[..., Any], arguments: list[Any], n_jobs: int | None) -> list[Any]:
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SparsemargError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")
    # Before joblib 1.3.2, a `None` that is passed overrides `parallel_config`.
    workers: dict[str, int] = {} if n_jobs is None else {"n_jobs": int(n_jobs)}
    # Otherwise large arrays arrive read-only, and every kernel is compiled again for them.
    return Parallel(max_nbytes=None, **workers)(delayed(task)(*given) for given in arguments)
