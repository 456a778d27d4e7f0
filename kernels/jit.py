"""How every kernel is compiled, and the array types they pass around."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first call, to run without the GIL; cache it where that is possible."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": _FAST_MATH}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install, and no writable home
        return numba.njit(**options)(function)


def inlined(function: _Function) -> _Function:
    """Compile a part of a kernel that is too short to be worth a call, to be inlined."""
    return numba.njit(inline="always")(function)


@contextmanager
def on_compiling(say: Callable[[], None]) -> Iterator[None]:
    """Call `say` the first time that a kernel is not in the cache."""
    waiting = [say]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
