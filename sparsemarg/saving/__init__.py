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
    """Open a table or a result that `save` wrote. No code in the file is ever run.

    Args:
        path: The file.

    Returns:
        What was saved. A type checker cannot know its type, so state it: `fit: sm.Fit =
        sm.load(path)`.

    Raises:
        DataError: If the file cannot be read, is damaged, or is from a later version of the format.
        TooLargeError: If its contents would not fit in memory.

    Examples:
        >>> table = sm.Table.from_array([[20, 5, 3], [9, 30, 1], [8, 7, 15]], ["A", "B"])
        >>> sm.fit(table, "A = B").save("fit.smg")
        >>> round(sm.load("fit.smg").deviance, 2)
        6.98
    """
    with archive.read(path) as (content, array), collected():  # its warnings were given at the fit
        return contents.deserialised(values.decoded(content, array))
