"""`read_table`: a table from a file."""

from collections.abc import Iterable, Mapping, Sequence

from ..io.counting import Options
from ..io.files import Format, tabulate_file
from ..io.sources import Source
from ..results.table import Table, as_table
from ..tables.levels import Label
from ..tables.survey.design import Design


def read_table(
    path: Source,
    columns: Sequence[str] | None = None,
    *,
    count: str | None = None,
    levels: Mapping[str, Iterable[Label]] | None = None,
    missing: str = "drop",
    missing_values: Iterable[Label] = (),
    grid: bool | Sequence[str] = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip: int | None = None,
    sheet: str | None = None,
    design: Design | None = None,
) -> Table:
    """Tabulate a CSV, TSV, xlsx, Parquet, SPSS, Stata or SAS file.

    The file streams, so memory follows its distinct cells. `columns` to `missing_values` are as in
    `Table.from_records`. `encoding` to `sheet` are needed only where the file is ambiguous.

    In text and xlsx, labels that are written as numbers become numbers, and only an empty field is
    missing unless `missing_values` lists more.

    SPSS, Stata and SAS files need pyreadstat. Their value labels become the levels, in the order of
    their codes, and the codes that they declare missing are missing. `levels` and `missing_values`
    take labels or codes. Give a variable's codes as its `levels` to keep them as numbers.

    Args:
        path: A file, which may be compressed; a folder of Parquet files; an open stream; or "-" for
            standard input.
        grid: Read a two-way table of counts, with labels across the top and down the side. Give the
            names of the rows' and the columns' variables, or `True` to take them from the corner.
        encoding: The encoding of text with no byte-order mark, such as "cp1250". It overrides the
            one that an SPSS, Stata or SAS file states.
        delimiter: The character between fields.
        decimal: "." or ",".
        skip: The number of lines above the header.
        sheet: The name of a workbook's sheet.
        design: The survey design, as in `Table.from_records`.
    """
    options = Options.checked(count, levels, missing, missing_values, design)
    form = Format(encoding, delimiter, decimal, skip, sheet)
    return as_table(tabulate_file(path, form, columns, options, grid))
