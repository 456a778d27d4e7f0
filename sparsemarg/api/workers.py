"""Run tasks on joblib, and so on any of its back ends."""

import time
from collections.abc import Callable
from numbers import Integral
from typing import Any

from ..errors import SparsemargError
from ..progress import report, seconds_left, watched


def in_parallel(task: Callable[..., Any], arguments: list[Any], n_jobs: int | None) -> list[Any]:
    """Return the result of `task` for each of `arguments`, in order, from `n_jobs` workers."""
    from joblib import Parallel, delayed

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise SparsemargError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")
    # Before joblib 1.3.2, a `None` that is passed overrides `parallel_config`.
    workers: dict[str, int] = {} if n_jobs is None else {"n_jobs": int(n_jobs)}
    # Otherwise large arrays arrive read-only, and every kernel is compiled again for them.
    try:
        run = Parallel(max_nbytes=None, return_as="generator", **workers)
    except ValueError:  # this back end returns its results only at the end
        run = Parallel(max_nbytes=None, **workers)
    ends = time.time() + seconds_left()
    results: list[Any] = []
    for result in run(delayed(_until)(ends, task, given) for given in arguments):
        results.append(result)
        report(lambda: f"{len(results) / len(arguments):.0%} done")
    return results


def _until(ends: float, task: Callable[..., Any], given: Any) -> Any:
    """Run a task within its caller's time limit, which another process knows only by the clock."""
    with watched("Working", max(ends - time.time(), 0.0)):
        return task(*given)
