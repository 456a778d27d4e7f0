"""Find the Parquet files of a folder, and the columns that its `key=value` subfolders give."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NoReturn
from urllib.parse import unquote

from ..errors import DataError
from ..tables.levels import Label
from .counting import Options
from .fields import parse_label

Part = tuple[str, dict[str, Label]]  # a file, and its value of each partition key

_NULL = "__HIVE_DEFAULT_PARTITION__"
# These keep the files of overwritten and deleted rows, and say in a log which files are current.
_LOGS = {"Delta": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.metadata.json"}


def is_delta_table(path: str) -> bool:
    return Path(path, _LOGS["Delta"]).is_dir()


def parts_of(path: str, options: Options) -> list[Part]:
    """Return the files in a folder and below it, with the labels that their subfolders give."""
    within = Path(path).resolve()
    while "=" in within.name or within.name == "data":  # it may be part of a table with a log
        _refuse_log(within := within.parent)
    files = {file: _keys(Path(file).relative_to(path).parent) for file in _files(path)}
    if not files:
        raise DataError("The folder has no Parquet files in it")
    labels = {
        key: _labels(key, {own.get(key, _NULL) for own in files.values()}, options)
        for key in dict.fromkeys(key for own in files.values() for key in own)
    }
    return [
        (file, {key: labels[key].get(own.get(key, _NULL)) for key in labels})
        for file, own in files.items()
    ]


def _files(path: str) -> Iterator[str]:
    """Yield the files of data. Writers start the names of their other files with `.` or `_`."""

    def fail(error: OSError) -> NoReturn:
        raise error

    for folder, inner, names in os.walk(path, onerror=fail, followlinks=True):
        _refuse_log(Path(folder))
        inner[:] = sorted(x for x in inner if x[0] != "." and (x[0] != "_" or "=" in x))
        yield from (os.path.join(folder, name) for name in sorted(names) if name[0] not in "._")


def _refuse_log(folder: Path) -> None:
    for kind, log in _LOGS.items():
        if any(folder.glob(log)):
            way_out = "pass that folder itself"
            if kind != "Delta":
                way_out = "read it with its own library, and pass that to Table.from_records"
            raise DataError(
                f"{folder} is a table of {kind}, whose files may hold overwritten and deleted"
                f" rows; {way_out}"
            )


def _keys(subfolder: Path) -> dict[str, str]:
    pairs = (name.partition("=") for name in subfolder.parts)
    return {unquote(key): unquote(value) for key, equals, value in pairs if key and equals}


def _labels(key: str, texts: Collection[str], options: Options) -> dict[str, Label]:
    """Return the label of each value of a key, leaving out those that mean missing.

    They are numbers if all are written as numbers and no two are equal, and otherwise text. A name
    cannot tell 1 from "1", so any `levels` decide the form.
    """
    given = options.levels.get(key, ())
    parsed = {text: parse_label(text) for text in texts if text != _NULL}
    parsed = {text: x for text, x in parsed.items() if options.absent.isdisjoint([text, x])}
    if given:
        parsed = {t: int(t) if re.fullmatch("0[0-9]{1,18}", t) else x for t, x in parsed.items()}
    are_distinct = len(set(parsed.values())) == len(parsed)
    are_numbers = are_distinct and not any(isinstance(x, str) for x in parsed.values())
    spelt = {str(label): label for label in given}
    return {text: spelt.get(text, x if are_numbers else text) for text, x in parsed.items()}
