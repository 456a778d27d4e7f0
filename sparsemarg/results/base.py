"""What every result has: it never changes, and it describes itself."""

from abc import ABC, abstractmethod
from typing import Any, NoReturn

from ..atomic import FilePath
from ..report.description import Description


class Result(ABC):
    """An immutable value, whose text, HTML and JSON are rendered from one `Description`."""

    def summary(self) -> str:
        """Return the result as text for a reader."""
        return self._describe().text()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data, which is what the command's `--json` prints."""
        return self._describe().data()

    def save(self, path: FilePath) -> None:
        """Write the result to a file that `load` opens, in this release and in every later one."""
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
