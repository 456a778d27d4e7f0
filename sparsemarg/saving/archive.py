"""The container: a zip file of one JSON document and of arrays in NumPy's format."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from ..atomic import FilePath, checked_path, replacing
from ..errors import DataError, SparsemargError, TooLargeError
from ..memory import require

FORMAT, VERSION = "sparsemarg", 1

_DOCUMENT = "content.json"
_MOST_PACKING = 1032  # the greatest ratio that Deflate reaches
_NOT_OURS = "This was not written by .save(); for a file of data, use read_table"


def write(path: FilePath, content: Any, arrays: Sequence["np.ndarray"]) -> None:
    document = json.dumps({"format": FORMAT, "version": VERSION, "content": content})
    with (
        replacing(path) as out,
        zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        # Unlike `writestr`, `open` stamps no time, so equal content makes equal files.
        with archive.open(_DOCUMENT, "w", force_zip64=True) as member:
            member.write(document.encode())
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def read(path: FilePath) -> Iterator[tuple[Any, Callable[[int], "np.ndarray"]]]:
    """Open a saved file as its content and a reader of arrays by number. Errors name the file."""
    name = checked_path(path)
    try:
        with open(name, "rb") as file:
            if not b"PK\x03\x04".startswith(start := file.read(4)):
                raise DataError(_NOT_OURS)
            whole: IO[bytes] = file if file.seekable() else io.BytesIO(start + file.read())
            with _as_damage():
                length, archive = whole.seek(0, io.SEEK_END), zipfile.ZipFile(whole)
                size = sum(member.file_size for member in archive.infolist())
                if size > _MOST_PACKING * length:
                    raise ValueError("it lists more than it could hold")
                require(2 * size, f"Loading {path}", "open it on a larger machine")
                yield _content(archive), lambda number: _array(archive.read(f"{number}.npy"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}") from None
    except MemoryError:
        raise TooLargeError(f"Loading {path} ran out of memory; use a larger machine") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


@contextmanager
def _as_damage() -> Iterator[None]:
    """Blame the file for any foreign error. `zipfile` and NumPy raise many kinds on bad bytes."""
    try:
        yield
    except (SparsemargError, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"[:200]
        raise DataError(f"The file is truncated or damaged ({cause}); use another copy") from None


def _array(member: bytes) -> "np.ndarray":
    """Parse a member that was read whole, since `zipfile` tests its checksum only at its end."""
    stream, npy = io.BytesIO(member), np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if math.prod(shape) * dtype.itemsize != len(member) - stream.tell():
        raise ValueError("an array's header does not match its length")
    return npy.read_array(io.BytesIO(member), allow_pickle=False)


def _content(archive: zipfile.ZipFile) -> Any:
    if _DOCUMENT not in (names := archive.namelist()) and "0.npy" not in names:
        raise DataError(_NOT_OURS)
    document = json.loads(archive.read(_DOCUMENT))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(_NOT_OURS)
    if (version := int(document["version"])) > VERSION:
        raise DataError(
            f"The file has format version {version}, and this release reads up to {VERSION};"
            " upgrade sparsemarg"
        )
    return document.get("content")
