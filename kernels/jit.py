"""How every kernel is compiled, and the array types they pass around."""

import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, event
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first call, to run without the GIL; cache it where that is possible."""
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath=_FAST_MATH)(function)
    with suppress(RuntimeError, OSError):  # a read-only install, and no writable home
        compiled._cache = _Cache(function)  # noqa: SLF001 - as `cache=True` sets Numba's own
    return compiled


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


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache of a kernel, whose failures cost a compilation and nothing more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # unpickling may raise anything
            # Numba's own would first import its whole compiler, which takes a quarter of a second.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # the disk is full, or the files are another user's
            super().save_overload(sig, data)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Cache files that end in a checksum, since damaged machine code would load and run."""

    def _dump(self, obj: Any) -> bytes:
        data = super()._dump(obj)
        return data + _checksum(data)  # pickle ignores what follows its end

    def _load_index(self) -> Any:
        with suppress(Exception), open(self._index_path, "rb") as file:
            pickle.load(file)  # Numba's version
            if _is_whole(file.read()):
                return super()._load_index()
        return {}

    def _load_data(self, name: str) -> Any:
        with open(self._data_path(name), "rb") as file:
            return pickle.loads(data) if _is_whole(data := file.read()) else None


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _is_whole(data: bytes) -> bool:
    return len(data) > 4 and data[-4:] == _checksum(data[:-4])
