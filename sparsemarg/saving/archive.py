"""The container: a zip file of one JSON document and of arrays in NumPy's format."""

import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..atomic import FilePath, replacing
from ..errors import DataError
from ..memory import require

FORMAT, VERSION = "sparsemarg", 1

_DOCUMENT = "content.json"
_NOT_OURS = "This was not written by .save(); for a file of data, use read_table"


def write(path: FilePath, content: Any, arrays: Sequence["np.ndarray"]) -> None:
    document = json.dumps({"format": FORMAT, "version": VERSION, "content": content})
    with (
        replacing(path) as out,
        zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, document)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def read(path: FilePath) -> Iterator[tuple[Any, Callable[[int], "np.ndarray"]]]:
    """Open a saved file as its content and a reader of arrays by number. Errors name the file."""
    try:
        with open(path, "rb") as file:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise DataError(_NOT_OURS)
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                require(2 * size, f"Loading {path}", "open it on a larger machine")

                def array(number: int) -> "np.ndarray":
                    with archive.open(f"{number}.npy") as member:
                        return np.lib.format.read_array(member, allow_pickle=False)

                yield _content(archive), array
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise DataError(f"{path} is truncated or damaged: {error}") from None
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _content(archive: zipfile.ZipFile) -> Any:
    try:
        document = json.loads(archive.read(_DOCUMENT))
        is_ours, version = document["format"] == FORMAT, int(document["version"])
    except (KeyError, RuntimeError, TypeError, ValueError):
        is_ours = False
    if not is_ours:
        raise DataError(_NOT_OURS)
    if version > VERSION:
        raise DataError(
            f"The file has format version {version}, and this release reads up to {VERSION};"
            " upgrade sparsemarg"
        )
    return document.get("content")
