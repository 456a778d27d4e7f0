"""Count the current rows of a Delta table, as `deltalake` reads them from its log."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..errors import DataError, SparsemargError
from ..extras import optional
from ..tables.tally import Tally, streamed
from .counting import Options
from .records import count_columns

_BATCH = 1 << 18  # rows


def count_delta(path: str, columns: Any, options: Options) -> Tally:
    arrow, lake = (optional(name, "Reading a Delta table") for name in ("pyarrow", "deltalake"))
    try:
        table = lake.DeltaTable(path)
        schema = arrow.schema(table.schema().to_arrow())
        names = options.variables(schema.names, columns)
        schema = arrow.schema(map(schema.field, options.needed(names)))
        # Unlike its Arrow datasets, its queries follow deletion vectors and renamed columns.
        quoted = ", ".join('"' + name.replace('"', '""') + '"' for name in schema.names)
        rows = lake.QueryBuilder().register("t", table).execute(f"SELECT {quoted} FROM t")
        return streamed(_batches(rows, schema, names, options))
    except (SparsemargError, MemoryError):
        raise
    except Exception as error:  # some of its errors are of no narrower class
        raise DataError(f"The Delta table cannot be read: {error}") from None


def _batches(rows: Any, schema: Any, names: Sequence[str], options: Options) -> Iterator[Tally]:
    import pyarrow

    def counted() -> Tally:
        table = pyarrow.Table.from_batches(held, reader.schema)
        # A query gives partition columns as dictionaries, whose order nobody chose.
        raw = {field.name: table[field.name].cast(field.type) for field in schema}
        return count_columns(raw, names, options, first_row)

    reader = pyarrow.RecordBatchReader.from_stream(rows)
    held, size, first_row = list[Any](), 0, 0
    for batch in reader:
        held.append(batch)
        if (size := size + batch.num_rows) >= _BATCH:
            yield counted()
            held, size, first_row = [], 0, first_row + size
    yield counted()
