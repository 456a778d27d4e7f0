"""The contingency table that users hold."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sparsemarg_kernels.jit import Floats

from ..atomic import FilePath
from ..errors import DataError, in_figures, listing
from ..io import arrays, records
from ..io.counting import Options
from ..io.frames import Frame
from ..tables.crosstab import Crosstab, IncompleteCrosstab
from ..tables.levels import Label, Levels, followed_by, plain, shown
from ..tables.survey.design import Design
from .blanks import Blanks


class Table:
    """Counts, cross-classified by named variables.

    Only the observed cells are stored, unless the table is mostly full, so a table may have far
    more cells than memory could hold. It never changes. Make one with `Table.from_records`,
    `Table.from_array` or `read_table`.

    Examples:
        >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
        >>> table
        <Table of A (2) and B (2): 4 cells, 4 observed, total 102>
    """

    _crosstab: Crosstab

    def __init__(self, *_: object, **__: object) -> None:
        raise TypeError("Make a table with Table.from_records, Table.from_array or read_table")

    @classmethod
    def from_records(
        cls,
        data: Any,
        columns: Sequence[str] | None = None,
        *,
        count: str | None = None,
        levels: Mapping[str, Iterable[Label]] | None = None,
        missing: str = "drop",
        missing_values: Iterable[Label] = (),
        design: Design | None = None,
    ) -> "Table":
        """Tabulate records, or frequency rows.

        Args:
            data: A pandas, Polars, Arrow or Dask dataframe, a dict of columns, or a two-way array
                with a row for each record.
            columns: The columns to use, or the names of an array's columns.
            count: The column that says how many observations a row stands for. It may be
                fractional. Without it a row is one observation.
            levels: The ordered labels of some variables. The default is a categorical's own order,
                and otherwise sorted, numbers as numbers.
            missing: "drop" leaves out rows with a missing value, and warns. "error" refuses them.
                "ignorable" keeps them, and a fit then uses what they do say.
            missing_values: Labels that mean missing, besides `None`, NaN and the empty string.
            design: The survey design. The counts are then sums of weights, and every error and test
                is design-based. Its columns are variables only if `columns` names them.

        Returns:
            The table, with a variable for each column.

        Raises:
            DataError: If a column is absent, a count is negative, or a label is not among `levels`.

        Examples:
            >>> rows = {"A": ["no", "yes", "yes"], "n": [5, 2, 1]}
            >>> sm.Table.from_records(rows, count="n").margin("A").tolist()
            [5.0, 3.0]
        """
        options = Options.checked(count, levels, missing, missing_values, design)
        return as_table(records.from_data(data, columns, options))

    @classmethod
    def from_array(
        cls,
        counts: Any,
        names: Sequence[str] | None = None,
        levels: Mapping[str, Iterable[Label]] | Sequence[Iterable[Label]] | None = None,
    ) -> "Table":
        """Make a table from an array of counts with an axis for each variable.

        Args:
            counts: An array, dense or sparse; or with labels, a pandas crosstab or series or an
                xarray `DataArray`. The counts are copied, and may be fractional.
            names: A name for each axis. The default is the array's own, or X1, X2, and so on.
            levels: Labels by name, or a list of them for each axis. The default is the array's own,
                or 0, 1, 2, ... An array that has its own is matched to these by label.

        Returns:
            The table, with a variable for each axis.

        Raises:
            DataError: If a count is negative or not finite, or the names or levels do not match the
                array's shape.

        Examples:
            >>> sm.Table.from_array([40, 22], ["vote"], {"vote": ["yes", "no"]}).levels
            {'vote': ('yes', 'no')}
        """
        return as_table(arrays.from_array(counts, names, levels))

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, in the order of the axes."""
        return self._crosstab.names

    @property
    def levels(self) -> dict[str, Levels]:
        """Each variable's labels, in order."""
        return dict(self._crosstab.levels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each variable."""
        return self._crosstab.shape

    @property
    def n_cells(self) -> int:
        """The number of cells, empty ones included."""
        return self._crosstab.n_cells

    @property
    def total(self) -> float:
        """The sum of the counts."""
        return self._crosstab.total * self._crosstab.scale

    @property
    def design(self) -> Design | None:
        """The survey design, if the table was made with one."""
        return survey.plan.design if (survey := self._crosstab.survey) else None

    @property
    def design_df(self) -> float | None:
        """The design's degrees of freedom: clusters less strata. `None` without a design."""
        return survey.df if (survey := self._crosstab.survey) else None

    @property
    def effective_sample_size(self) -> float:
        """Kish's: the number of equal weights that are as precise. Without a design, the total.

        It allows for the weights alone. Each estimate has its own, which allows for everything.
        """
        return self._crosstab.total / (self._crosstab.survey.kish if self._crosstab.survey else 1)

    def domain(self, labels: Mapping[str, Any] | None = None, /, **by_name: Any) -> "Table":
        """Return the table of a part of the population, as in `table.domain(sex="f")`.

        Under a design, the records outside it still count as their clusters.

        Args:
            labels: By variable, a list of the labels to keep; or one label, and the variable is
                then left out.
            by_name: The same, as keywords.

        Returns:
            The table of the records that have those labels.

        Raises:
            DataError: If a variable lacks a label, or no record has the labels.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> table.domain(A=1).to_array().tolist()
            [9.0, 31.0]
        """
        table, chosen, fixed = self._crosstab, dict[str, Levels](), list[str]()
        for key, given in {**(labels or {}), **by_name}.items():
            levels = table.levels[name := table.names[table.axes([key])[0]]]
            is_one = not isinstance(given, Iterable) or isinstance(given, str | bytes)
            is_one = is_one or (isinstance(given, tuple) and given in levels)
            wanted = set(map(plain, [given] if is_one else given))
            if strays := wanted - set(levels):
                raise DataError(f"{name} has no level {shown(strays)}; it has {shown(levels)}")
            chosen[name] = type(levels)(label for label in levels if label in wanted)
            fixed += [name] * is_one
        return as_table(table.domain(chosen, fixed))

    def margin(self, *names: str) -> Floats:
        """Return the counts of some variables, summed over all the others.

        Args:
            names: The variables.

        Returns:
            An array with an axis for each name, in the order asked. `levels` has its labels.

        Raises:
            ModelError: If a name is not that of a variable.
            TooLargeError: If the margin is too large to hold.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> table.margin("B").tolist()
            [49.0, 53.0]
        """
        counts = self._crosstab.margin(*names)
        return counts * self._crosstab.scale if self._crosstab.survey else counts

    def to_array(self) -> Floats:
        """Return the count of every cell.

        Returns:
            An array with an axis for each variable, in the order of `names`.

        Raises:
            TooLargeError: If the cells are too many to hold; use `margin`.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> table.to_array().tolist()
            [[40.0, 22.0], [9.0, 31.0]]
        """
        return self.margin(*self.names)

    def blanks(self) -> Blanks:
        """Describe the missing answers of a table that was made with `missing="ignorable"`.

        Returns:
            Their shares and patterns, and a `test()` that they are completely at random.

        Raises:
            DataError: If the rows with blanks were dropped when the table was made.

        Examples:
            >>> rows = {"A": [0, 0, 1, 1, 1] * 40, "B": [0, 1, 0, 1, None] * 40}
            >>> blanks = sm.Table.from_records(rows, missing="ignorable").blanks()
            >>> blanks
            <Blanks: 80.0% complete, 2 patterns>
        """
        if dropped := self._crosstab.dropped:
            raise DataError(
                f"This table has no blanks, for {dropped:,} rows that had some were dropped; make"
                " it with missing='ignorable'"
            )
        return Blanks(self._crosstab)

    def to_frame(self, *names: str, backend: str = "pandas") -> Any:
        """Return the counts as a dataframe, with a row for each cell.

        Args:
            names: The variables of a margin. With none, the rows are the table's observed cells.
            backend: The dataframe library: "pandas", "polars" or "pyarrow".

        Returns:
            A column of labels for each variable, and then `count`.

        Raises:
            ModelError: If a name is not that of a variable.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> table.to_frame("A")["count"].tolist()
            [62.0, 40.0]
        """
        return self._frame(names).native(backend)

    def to_csv(self, path: FilePath, *names: str) -> None:
        """Write the counts as CSV: each cell's labels, and its `count`.

        Args:
            path: The file.
            names: The variables of a margin. With none, the rows are the table's observed cells.

        Raises:
            SparsemargError: If the file cannot be written, or a name is not that of a variable.

        Examples:
            >>> import pathlib, tempfile
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     table.to_csv(path := pathlib.Path(folder, "table.csv"), "A")
            ...     path.read_text().splitlines()
            ['A,count', '0,62', '1,40']
        """
        self._frame(names).to_csv(path)

    def save(self, path: FilePath) -> None:
        """Write the table to a file that `load` opens, in this release and in every later one.

        Args:
            path: The file. One that exists is replaced only once the new one is whole.

        Raises:
            DataError: If a label is of a type that a file cannot hold.
            SparsemargError: If the file cannot be written.

        Examples:
            >>> import tempfile
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     table.save(f"{folder}/table.smg")
            ...     sm.load(f"{folder}/table.smg").names
            ('A', 'B')
        """
        from ..saving import save

        save(self, path)

    def __add__(self, other: "Table") -> "Table":
        """Add two tables cell by cell, matched by name and label, over the union of the labels."""
        if not isinstance(other, Table):
            return NotImplemented
        return as_table(self._crosstab.plus(other._crosstab))

    def __radd__(self, other: object) -> "Table":
        """Return this table for `0 + table`, so that `sum` works."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _frame(self, names: Sequence[str]) -> Frame:
        table = self._crosstab
        if names:
            levels = table.levels_of(table.array_axes(names, copies=4))
            return Frame.of_arrays(levels, count=self.margin(*names))
        if isinstance(table, IncompleteCrosstab):
            levels = {name: followed_by(own, "") for name, own in table.levels.items()}
            table = table.coded()
        else:
            levels = table.levels
        cells = table.cells.listed()
        return Frame(levels, cells.codes, {"count": cells.counts * table.scale})

    def __repr__(self) -> str:
        variables = listing(f"{name} ({size})" for name, size in zip(self.names, self.shape))
        design = f"; {survey.text()}" if (survey := self._crosstab.survey) else ""
        return (
            f"<Table of {variables}: {in_figures(self.n_cells)} cells,"
            f" {self._crosstab.size_text()}{design}>"
        )


def as_table(crosstab: Crosstab) -> Table:
    """Return the `Table` that shows a crosstab to the user."""
    table = object.__new__(Table)
    table._crosstab = crosstab
    return table


def crosstab_of(table: object) -> Crosstab:
    """Return the counts that a user's `Table` holds. Raises `DataError` for anything else."""
    if not isinstance(table, Table):
        raise DataError(
            f"The data must be a Table, not a {type(table).__name__}; make one with"
            " Table.from_records, Table.from_array or read_table"
        )
    return table._crosstab  # noqa: SLF001 - the one way in to what the public class hides
