"""Tabulate on Dask: a tally for each partition, and a tree that adds them up.

It runs on whatever scheduler Dask has: a cluster if a `Client` is open, and otherwise threads. A
task has no side effects, so one that is lost with its worker is simply run again.
"""

import sys
from collections.abc import Callable, Collection, Sequence
from typing import Any

from ..tables.tally import Tally, merged

_FAN_IN = 4


def is_dask_frame(data: object) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def selected(frame: Any, names: Collection[str]) -> Any:
    """Return the columns `names` of a Dask frame, whose own names need not be text."""
    return frame[[name for name in frame.columns if str(name) in names]]


def reduced(count: Callable[..., Tally], parts: Sequence[Any], *arguments: object) -> Tally:
    """Return the sum of `count(part, *arguments)` over the parts, computed on Dask."""
    from dask.delayed import delayed

    shared = [delayed(argument, traverse=False) for argument in arguments]
    tasks = [delayed(count)(part, *shared) for part in parts]
    while len(tasks) > 1:
        tasks = [delayed(merged)(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    return tasks[0].compute()
