"""What every result has: it never changes, and it describes itself."""

from abc import ABC, abstractmethod
from typing import Any, NoReturn

from ..atomic import FilePath
from ..report.description import Description


class Result(ABC):
    """What every result offers: `summary`, `to_dict`, `save`, and HTML in a notebook.

    A result never changes. Its text, HTML and JSON are rendered from one description.
    """

    def summary(self) -> str:
        """Return the result as text for a reader.

        Returns:
            The tables and notes, in lines ready for `print`. A long table is cut short.

        Examples:
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> fit.summary().splitlines()[0]
            'Model        A = B'
        """
        return self._describe().text()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which is what the command's `--json` prints.

        Returns:
            Dicts, lists, text and numbers. A figure that is undefined is `None`.

        Examples:
            >>> table = sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"])
            >>> found = sm.estimate(table, sm.mean("A"), sm.mean("B"))
            >>> list(found.to_dict()["parameters"])
            ['mean[A]', 'mean[B]']
        """
        return self._describe().data()

    def save(self, path: FilePath) -> None:
        """Write the result to a file that `load` opens, in this release and in every later one.

        Args:
            path: The file. One that exists is replaced only once the new one is whole.

        Raises:
            DataError: If the result has code that a file may not hold: your own `coefficient`, or a
                formula with other than the usual functions.
            SparsemargError: If the file cannot be written.

        Examples:
            >>> import tempfile
            >>> fit = sm.fit(sm.Table.from_array([[40, 22], [9, 31]], ["A", "B"]), "A = B")
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.smg")
            ...     sm.load(f"{folder}/fit.smg").df
            1
        """
        from ..saving import save

        save(self, path)

    def _repr_html_(self) -> str:
        return self._describe().html()

    @abstractmethod
    def __repr__(self) -> str: ...

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A result never changes, so its {name} cannot be set")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A result never changes, so its {name} cannot be deleted")

    def _hold(self, **values: object) -> None:
        """Set attributes, while the result is being made."""
        vars(self).update(values)

    @abstractmethod
    def _describe(self) -> Description: ...


class Printed(Result):
    """A result that is mostly a table, so that `print` shows its summary."""

    def __str__(self) -> str:
        return self.summary()


def warning_text(converged: bool) -> str:
    """Return what a `repr` adds for a fit that has not converged."""
    return "" if converged else ", NOT CONVERGED"
