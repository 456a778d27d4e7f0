"""Models that are products of conditional distributions, some of which may be tied."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ..tables.crosstab import Crosstab
from ..tables.levels import Levels
from .base import Shorthand, Term
from .loglinear import Loglinear
from .names import Names


class Node(NamedTuple):
    """The distribution of `children` given `parents`. Nodes with one `tie` have the same one."""

    children: Names
    parents: Names
    tie: Hashable = None


class NetworkTerm(Shorthand, ABC):
    """A term that lists its conditional distributions. Each one's parents lie in an earlier one."""

    @property
    def hidden(self) -> dict[str, Levels]:
        """The latent variables that the term declares."""
        return {}

    @property
    def stands_alone(self) -> bool:
        """Whether no log-linear model states the term, so that it cannot be joined with others."""
        return False

    @abstractmethod
    def nodes(self, table: Crosstab) -> list[Node]:
        """Return the conditional distributions, parents before children."""

    def expanded(self, table: Crosstab) -> Sequence[Term]:
        families = tuple(node.parents + node.children for node in self.nodes(table))
        scope = tuple(dict.fromkeys(name for names in families for name in names))
        return [Loglinear(families, scope, title=str(self))]
