"""Count the rows of a Parquet file, or of a folder of them, a batch at a time."""

from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from typing import IO, Any

from ..errors import DataError
from ..extras import optional
from ..tables.tally import Tally, streamed
from . import partitions
from .columns import choose
from .counting import Options
from .records import count_columns

_BATCH = 1 << 20  # rows
_BATCH_VALUES = 1 << 24


def count_parquet(stream: IO[bytes], columns: Any, options: Options) -> Tally:
    arrow, parquet = (optional(name, "Reading Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        file = parquet.ParquetFile(stream)
        names = _variables(file.schema_arrow, columns, options)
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
    arrow, dataset = (optional(name, "Reading Parquet") for name in ("pyarrow", "pyarrow.dataset"))
    try:
        found = dataset.dataset(path, format="parquet", partitioning="hive")
    except arrow.ArrowException as error:
        raise DataError(f"A folder must hold Parquet files alone: {error}") from None
    if not found.files:
        raise DataError("The folder has no Parquet files in it")
    names = _variables(found.schema, columns, options)
    keys = dict.fromkeys(found.partitioning.schema.names)
    parts = [
        (part.path, {**keys, **dataset.get_partition_keys(part.partition_expression)})
        for part in found.get_fragments()
    ]
    if len(parts) > 1 and find_spec("dask"):
        return partitions.reduced(_count_part, parts, names, options)
    return streamed(_count_part(part, names, options) for part in parts)


def _count_part(part: tuple[str, dict[str, Any]], names: Sequence[str], options: Options) -> Tally:
    import pyarrow
    import pyarrow.parquet

    path, keys = part
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            return streamed(_batches(file, keys, names, options))
    except (DataError, OSError, pyarrow.ArrowException) as error:
        raise DataError(f"In {path}: {error}") from None


def _variables(schema: Any, columns: Any, options: Options) -> tuple[str, ...]:
    """Return the columns that become variables, leaving out an unnamed index saved by pandas."""
    present = [name for name in schema.names if not name.startswith(("__index_level_", "__null_"))]
    return choose(present, columns, options.count)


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
    size, first_row = min(_BATCH, _BATCH_VALUES // len(needed)), 0
    # Row groups are read one by one: read as a run, they are all kept in memory until its end.
    groups = (file.iter_batches(size, [i], stored) for i in range(file.num_row_groups))
    batches = (batch for group in groups for batch in group)
    for batch in batches if file.metadata.num_rows else [schema.empty_table()]:
        raw = {
            name: batch[name] if name in stored else pyarrow.repeat(keys[name], batch.num_rows)
            for name in needed
        }
        raw.update({name: raw[name].cast(pyarrow.large_string()) for name in unordered})
        yield count_columns(raw, names, options, first_row)
        first_row += batch.num_rows
