"""Run a kernel over fixed chunks on a thread pool.

Numba's own `parallel=True` aborts when two Python threads call it on the workqueue layer, and its
OpenMP layer dies after `fork`. A plain pool around `nogil` kernels survives both. The chunks depend
on the work alone, so a result does not depend on the number of threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from .jit import Floats

_Result = TypeVar("_Result")

_GRAIN = 400_000  # operations below which a chunk is not worth waking a thread for
_MOST_CHUNKS = 16

_pool: ThreadPoolExecutor | None = None
_lock = threading.Lock()


def thread_count() -> int:
    """Return `SPARSEMARG_THREADS`, or else the number of cores that this process may use."""
    setting = os.environ.get("SPARSEMARG_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def over_chunks(
    task: Callable[[int, int], _Result], size: int, cost: int = 1, most: int = _MOST_CHUNKS
) -> list[_Result]:
    """Return `task(start, stop)` for consecutive chunks of `size` items of `cost` operations."""
    wanted = min(most, size, size * cost // _GRAIN)
    if wanted < 2:
        return [task(0, size)]
    chunks = 1 << (wanted.bit_length() - 1)  # a power of two divides evenly among threads
    cuts = [size * i // chunks for i in range(chunks + 1)]
    waiting, results = deque(range(chunks)), dict[int, _Result]()

    def work() -> None:
        while True:
            try:
                i = waiting.popleft()
            except IndexError:
                return
            results[i] = task(cuts[i], cuts[i + 1])

    # The caller works too, so that nothing waits on a thread that is slow to wake.
    helpers = [_shared_pool().submit(work) for _ in range(min(thread_count(), chunks) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[i] for i in range(chunks)]


def accumulate(
    task: Callable[[int, int, Floats], None], size: int, cost: int, length: int
) -> Floats:
    """Return the sum over chunks of what `task(start, stop, out)` adds to `length` zeros."""

    def private(start: int, stop: int) -> Floats:
        out = np.zeros(length)
        task(start, stop, out)
        return out

    # A chunk must do much more work than its private copy of the result takes to add.
    most = min(_MOST_CHUNKS, size * cost // (32 * max(length, 1)))
    total, *others = over_chunks(private, size, cost, most)
    for other in others:
        total += other
    return total


def _shared_pool() -> ThreadPoolExecutor:
    global _pool
    with _lock:
        if _pool is None:
            _pool = ThreadPoolExecutor(thread_count(), thread_name_prefix="sparsemarg")
        return _pool


def _forget_pool() -> None:
    """Drop the pool in a forked child, which inherits it but none of its threads."""
    global _pool, _lock
    _pool, _lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)
