"""What a result says of itself, from which its text, HTML and JSON are all rendered."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np

from ..inference.chibar import ChiBarTest
from ..inference.chisquare import ChiSquareTest, ModelTest
from ..inference.parameters import Parameter
from ..solutions.certificate import Certificate
from .layout import Section, aligned, html_element, html_row, html_table, wrapped


class Part(Protocol):
    """A piece of a description: tables for a reader, and keys for JSON. Either may be empty."""

    def sections(self) -> list[Section]: ...

    def data(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class Description:
    """Some `facts` at the head, then `parts`, then `notes`.

    `values` gives the keys of the JSON that no part has. It is called only for JSON.
    """

    facts: Mapping[str, str]
    parts: Sequence[Part]
    values: Callable[[], Mapping[str, Any]] = dict
    notes: Sequence[str] | None = None

    def text(self) -> str:
        blocks = ["\n".join(wrapped(f"{name:<13}", fact) for name, fact in self.facts.items())]
        for s in self._sections():
            blocks.append("\n".join(filter(None, [s.above, aligned(s.rows, s.n_labels), s.below])))
        if self.notes:
            blocks.append("\n".join(["Notes", *(wrapped("- ", note) for note in self.notes)]))
        return "\n\n".join(filter(None, blocks))

    def html(self) -> str:
        """Return HTML with every string escaped, in which notebooks do not look for mathematics."""
        facts = [html_row([key], 1, "th") + html_row([x], 1, "td") for key, x in self.facts.items()]
        blocks = [html_table(facts)]
        for s in self._sections():
            rows = [html_row(row, s.n_labels, "td" if i else "th") for i, row in enumerate(s.rows)]
            blocks += [html_element("p", s.above), html_table(rows), html_element("p", s.below)]
        if self.notes:
            blocks.append(f"<ul>{''.join(html_element('li', note) for note in self.notes)}</ul>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'

    def data(self) -> dict[str, Any]:
        """Return plain data that is valid JSON. Its keys are public."""
        of_parts = {key: value for part in self.parts for key, value in part.data().items()}
        notes = {} if self.notes is None else {"notes": self.notes}
        return plain_data({**self.values(), **of_parts, **notes})

    def _sections(self) -> Iterator[Section]:
        return (section for part in self.parts for section in part.sections())


def attributes(owner: object, names: str) -> dict[str, Any]:
    """Return the attributes that `names` lists, with spaces between, by name."""
    return {name: getattr(owner, name) for name in names.split()}


def plain_data(value: Any) -> Any:
    """Return `value` as JSON has it: lists, dicts, `None` for what is not finite, and text."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(plain_data, value.tolist() if isinstance(value, np.ndarray) else value))
    if isinstance(value, ModelTest):
        value = attributes(value, "kind statistic df denominator_df pvalue log_pvalue reason")
    elif isinstance(value, ChiSquareTest):
        value = attributes(value, "statistic df pvalue log_pvalue")
    elif isinstance(value, Certificate | Parameter | ChiBarTest):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: plain_data(item) for key, item in value.items()}
    return value if isinstance(value, int | str | None) else str(value)
