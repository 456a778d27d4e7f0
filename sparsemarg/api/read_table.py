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
    r"""Tabulate a CSV, TSV, xlsx, Parquet, SPSS, Stata or SAS file.

    The file streams, so memory follows its distinct cells. `encoding`, `delimiter`, `decimal`,
    `skip` and `sheet` are needed only where the file is ambiguous.

    In text and xlsx, labels that are written as numbers become numbers, and only an empty field is
    missing unless `missing_values` lists more.

    SPSS, Stata and SAS files need pyreadstat. Their value labels become the levels, in the order of
    their codes, and the codes that they declare missing are missing. `levels` and `missing_values`
    take labels or codes. Give a variable's codes as its `levels` to keep them as numbers.

    Args:
        path: A file, which may be compressed; a folder of Parquet files; an open stream; or "-" for
            standard input.
        columns: The variables. The default is every column but the counts and the design's.
        count: The column of frequencies. Without it each row counts once.
        levels: A dict from a variable to its labels in order, unused ones included.
        missing: "drop" leaves out a row with a missing value, with a warning. "error" refuses it,
            and "ignorable" keeps it.
        missing_values: Further labels that mean missing.
        grid: Read a two-way table of counts, with labels across the top and down the side. Give the
            names of the rows' and the columns' variables, or `True` to take them from the corner.
        encoding: The encoding of text with no byte-order mark, such as "cp1250". It overrides the
            one that an SPSS, Stata or SAS file states.
        delimiter: The character between fields.
        decimal: "." or ",".
        skip: The number of lines above the header.
        sheet: The name of a workbook's sheet.
        design: The survey design, which makes errors and tests design-based.

    Returns:
        A `Table` of the counts.

    Raises:
        DataError: If the file cannot be read, or lacks a column that is named.
        TooLargeError: If the file is past a limit on size.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("votes.csv").write_text("before,after\nno,yes\nno,no\nyes,yes\n")
        >>> sm.read_table("votes.csv").margin("before", "after").tolist()
        [[1.0, 1.0], [0.0, 1.0]]
    """
    options = Options.checked(count, levels, missing, missing_values, design)
    form = Format(encoding, delimiter, decimal, skip, sheet)
    return as_table(tabulate_file(path, form, columns, options, grid))
