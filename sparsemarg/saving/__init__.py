"""Tables and fits in files, as `docs/saving.md` describes them.

`archive` is the container, `values` turns values into JSON and arrays, and `contents` says what a
table and a fit are made of.
"""

from typing import Any

from ..atomic import FilePath
from ..errors import collected
from . import archive, contents, values


def save(thing: Any, path: FilePath) -> None:
    arrays: list[Any] = []
    archive.write(path, values.encoded(contents.serialised(thing), arrays), arrays)


def load(path: FilePath) -> Any:
    """Open the table or the fit that `.save(path)` wrote. No code in the file is ever run."""
    with archive.read(path) as (content, array), collected():  # its warnings were given at the fit
        return contents.deserialised(values.decoded(content, array))
