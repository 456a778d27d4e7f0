"""Count the rows of a Parquet file, or of a folder of them, a batch at a time."""

from base64 import b64decode
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import IO, Any

import numpy as np

from ..errors import DataError, listing, warn
from ..extras import optional
from ..tables.levels import marked_if_sorted
from ..tables.tally import Tally, streamed
from . import folders, partitions
from .columns import Column, choose, read_column
from .counting import Options
from .delta import count_delta
from .records import count_columns

_BATCH = 1 << 20  # rows
_BATCH_VALUES = 1 << 24


def count_parquet(stream: IO[bytes], columns: Any, options: Options) -> Tally:
    arrow, parquet = (optional(name, "Reading Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        file = parquet.ParquetFile(stream)
        names = _variables(file, (), columns, options)
        return streamed(_batches(file, {}, names, options))
    except arrow.ArrowException as error:
        raise DataError(f"The Parquet file cannot be read: {error}") from None


def whole(stream: IO[bytes]) -> Any:
    arrow, parquet = (optional(name, "Reading Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        return parquet.ParquetFile(stream).read()
    except arrow.ArrowException as error:
        raise DataError(f"The Parquet file cannot be read: {error}") from None


def count_folder(path: str, columns: Any, options: Options) -> Tally:
    """Tally a Parquet folder, on Dask if installed. Subfolders named `key=value` give columns."""
    if folders.is_delta_table(path):
        return count_delta(path, columns, options)
    arrow, parquet = (optional(name, "Reading Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    parts = folders.parts_of(path, options)
    first, keys = parts[0]
    try:
        with parquet.ParquetFile(first) as file:
            names = _variables(file, keys, columns, options)
    except arrow.ArrowException as error:
        raise DataError(f"A folder must hold Parquet files alone. In {first}: {error}") from None
    if len(parts) > 1 and find_spec("dask"):
        return partitions.reduced(_count_part, parts, names, options)
    return streamed(_count_part(part, names, options) for part in parts)


def _count_part(part: folders.Part, names: Sequence[str], options: Options) -> Tally:
    import pyarrow
    import pyarrow.parquet

    path, keys = part
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            return streamed(_batches(file, keys, names, options))
    except (DataError, OSError, pyarrow.ArrowException) as error:
        raise DataError(f"In {path}: {error}") from None


def _variables(file: Any, keys: Collection[str], columns: Any, options: Options) -> tuple[str, ...]:
    """Return the columns that become variables, leaving out an unnamed index saved by pandas."""
    stored = file.schema_arrow.names
    present = [name for name in stored if not name.startswith(("__index_level_", "__null_"))]
    names = options.variables([*present, *(key for key in keys if key not in stored)], columns)
    _doubt_order(file, [name for name in names if name not in options.levels])
    return names


def _doubt_order(file: Any, names: Sequence[str]) -> None:
    """Warn of ordered categories whose order is lost: Parquet keeps it only for text in a file."""
    import pyarrow

    def ordered_in(schema: Any) -> set[str]:
        return {field.name for field in schema if getattr(field.type, "ordered", False)}

    meant = {name for name, ordered in _pandas_categories(file.schema_arrow).items() if ordered}
    if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        meant |= ordered_in(pyarrow.ipc.read_schema(pyarrow.py_buffer(b64decode(written))))
    meant -= ordered_in(file.schema_arrow)
    if lost := [name for name in names if name in meant]:
        warn(
            f"Parquet has not kept the order or the unused levels of {listing(lost)}, written as"
            f" ordered, so the labels are sorted; state them with levels={{{lost[0]!r}: [...]}}"
            " (--levels)"
        )


def _pandas_categories(schema: Any) -> dict[str, bool]:
    """Return the columns that pandas wrote as categoricals, and whether each was ordered."""
    try:
        return {
            column["field_name"]: column["metadata"]["ordered"]
            for column in schema.pandas_metadata["columns"]
            if column["pandas_type"] == "categorical"
        }
    except (KeyError, TypeError, ValueError):  # pandas did not write it
        return {}


def _batches(
    file: Any, keys: dict[str, Any], names: Sequence[str], options: Options
) -> Iterator[Tally]:
    import pyarrow

    schema, needed = file.schema_arrow, options.needed(names)
    stored = [name for name in needed if name in schema.names]
    choose([*schema.names, *(key for key in keys if key not in stored)], needed, None)
    # Polars writes a Categorical's labels in the order that it met them, which nobody chose.
    unordered = [
        n for n in stored if b"_PL_CATEGORICAL" in b"".join(schema.field(n).metadata or ())
    ]
    # The order of a pandas categorical is meant even where it is that of the rows.
    categorical = [
        n for n, ordered in _pandas_categories(schema).items() if not ordered and n in names
    ]
    size, first_row = min(_BATCH, _BATCH_VALUES // len(needed)), 0
    # Row groups are read one by one: read as a run, they are all kept in memory until its end.
    groups = (file.iter_batches(size, [i], stored) for i in range(file.num_row_groups))
    batches = (batch for group in groups for batch in group)
    for batch in batches if file.metadata.num_rows else [schema.empty_table()]:
        same = np.broadcast_to(np.array(0, int), batch.num_rows)
        raw = {n: batch[n] if n in stored else Column([keys[n]], same) for n in needed}
        for name in categorical:
            raw[name] = replace(read_column(name, raw[name]), mark=marked_if_sorted)
        raw.update({name: batch[name].cast(pyarrow.large_string()) for name in unordered})
        yield count_columns(raw, names, options, first_row)
        first_row += batch.num_rows
