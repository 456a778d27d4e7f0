"""Tables and results in files, as `docs/saving.md` describes them.

`archive` is the container, and `values` turns values into JSON and arrays. `contents` says what a
table and a fit are made of, and `results` what every other result is.
"""

from typing import Any

from ..atomic import FilePath
from ..errors import collected
from ..results.fit import Fit
from ..results.table import Table
from . import archive, contents, results, values


def save(thing: Any, path: FilePath) -> None:
    arrays: list[Any] = []
    write = contents.serialised if isinstance(thing, Table | Fit) else results.RESULT.write
    archive.write(path, values.encoded(write(thing), arrays), arrays)


def load(path: FilePath) -> Any:
    """Open the table or the result that `.save(path)` wrote.

    Nothing is fitted again. A formula in the file is used only if it is made of columns, constants,
    operators and a fixed list of mathematical functions, so the file cannot run code of its own.

    Args:
        path: The file, from this release or an earlier one.

    Returns:
        A table or a result, of the class that was saved.

    Raises:
        DataError: If the file cannot be read, is damaged, is from a newer release, or has a formula
            that is not allowed.
        TooLargeError: If it would not fit in memory.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sm.Table.from_array([[40, 22], [9, 31]]).save(f"{folder}/table.smg")
        ...     sm.load(f"{folder}/table.smg").total
        102.0
    """
    with archive.read(path) as (content, array), collected():  # its warnings were given at the fit
        saved = values.decoded(content, array)
        read = results.RESULT.read if saved["kind"] in results.KINDS else contents.deserialised
        return read(saved)
