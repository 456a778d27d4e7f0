"""Read an SPSS, Stata or SAS file through pyreadstat, a chunk of rows at a time."""

import codecs
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import DataError, SparsemargError, warn
from ..extras import optional
from ..tables.tally import Tally, streamed
from .codebook import Codebook
from .columns import choose
from .counting import Options
from .records import count_columns
from .sources import STAT_FORMATS, Source

# Values in a chunk. Most formats cannot seek a row, so each chunk passes over all those before it.
_CHUNK_VALUES = 1 << 24
_RECORD = 80  # bytes, in portable and transport files
_MEMBER = b"HEADER RECORD*******MEMB"


class StatFile:
    """An open file of one of the `STAT_FORMATS`. `source` says where to look for a catalogue."""

    def __init__(self, kind: str, stream: IO[bytes], source: Source, encoding: str | None) -> None:
        try:
            self._library = optional("pyreadstat", f"Reading {STAT_FORMATS[kind]}")
        except SparsemargError as error:
            raise DataError(f"{error}, or save it as CSV") from None
        self._kind, self._stream = kind, stream
        self._encoding = {} if encoding is None or kind == "por" else _for_iconv(encoding)
        # A missing range of a date may end at infinity, which no date can hold.
        ranges = {"user_missing": True, "disable_datetime_conversion": True}
        _, self._meta = self._read(metadataonly=True, **(ranges if kind == "sav" else {}))
        self.names: list[str] = self._meta.column_names
        self._labels = self._meta.variable_value_labels
        if kind == "sas7bdat" and (catalogue := _catalogue_beside(source)):
            self._labels = self._catalogued(catalogue)
        if kind == "xport":
            _check_transport(stream)
        elif kind == "por":
            _check_portable(stream)
        self._doubted: set[str] = set()

    def count(self, columns: Any, options: Options) -> Tally:
        """Tally the `columns`, or all of them. Only variables get their value labels."""
        names = options.variables(self.names, columns)
        needed = options.needed(names)
        choose(self.names, needed, None)
        books = {name: self._codebook(name, options) for name in names}

        def tallies() -> Iterator[Tally]:
            for first_row, raw in self._chunks(needed):
                raw |= {name: book.column(raw[name]) for name, book in books.items()}
                yield count_columns(raw, names, options, first_row)

        tally = streamed(tallies())
        for name in names:
            if name not in self._doubted:
                self._doubted.add(name)
                books[name].doubt_shared_labels()
        return replace(tally, levels={n: books[n].marked(x) for n, x in tally.levels.items()})

    def records(
        self, factors: Sequence[str], covariates: Sequence[str], options: Options
    ) -> dict[str, Any]:
        """Return every column by name, as `None` unless it is a factor, a covariate or needed."""
        needed = options.needed([*factors, *covariates])
        choose(self.names, needed, None)
        chunks = [chunk for _, chunk in self._chunks(needed)]
        raw: dict[str, Any] = {n: np.concatenate([x.pop(n) for x in chunks]) for n in needed}
        for name in dict.fromkeys([*factors, *covariates]):
            if name not in self._labels and raw[name].dtype.kind == "f":
                continue
            book = self._codebook(name, options)
            raw[name] = book.column(raw[name]) if name in factors else book.covariate(raw[name])
            if raw[name].declared:
                book.doubt_shared_labels()
        return dict.fromkeys(self.names) | raw

    def _chunks(self, needed: list[str]) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield the number of each chunk's first row, and its columns without value labels."""
        size, stated = max(_CHUNK_VALUES // len(needed), 1), self._meta.number_rows
        for first in count(0, size):
            frame, _ = self._read(usecols=needed, row_offset=first, row_limit=size)
            end = first + len(frame)
            chunk = {name: self._plain(name, frame.pop(name)) for name in needed}
            if end > first or not first:
                yield first, chunk
            if end < first + size or end == stated:
                break
        if end < (stated or 0):
            raise DataError(f"It ends after {end:,} of its {stated:,} rows; copy or save it again")

    def _plain(self, name: str, series: Any) -> "np.ndarray":
        """Return a column as numbers with NaN for a missing one, or as text or dates with None."""
        kind = self._meta.readstat_variable_types[name]
        if kind == "string":
            index, texts = series.factorize()
            return np.array([*(text.rstrip() or None for text in texts), None], object)[index]
        if series.dtype.kind == "M":
            return series.to_numpy("datetime64[us]")
        try:  # in its own precision, 0.1 stays 0.1
            return series.to_numpy(np.float32 if kind == "float" else np.float64)
        except TypeError:  # dates, or times of day
            return series.to_numpy(object, na_value=None)

    def _codebook(self, name: str, options: Options) -> Codebook:
        """Return a variable's codebook, without the codes that the file declares missing."""
        is_text = self._meta.readstat_variable_types[name] == "string"
        ranges = self._meta.missing_ranges.get(name, ())
        labels = {
            code.rstrip() if is_text else code: text
            for code, text in self._labels.get(name, {}).items()
            if isinstance(code, str) == is_text  # a number's .a to .z come as letters
            and not any(span["lo"] <= code <= span["hi"] for span in ranges)
        }
        # pyreadstat blanks the missing codes of a portable file, but does not say which they are.
        return Codebook(name, labels, options, keep_unused=self._kind != "por")

    def _catalogued(self, path: Path) -> dict[str, Mapping[Any, str]]:
        """Return the value labels of each variable whose format is in a SAS catalogue."""
        with open(path, "rb") as stream:
            _, catalogue = self._parse("sas7bcat", stream, f"The catalogue {path.name}")
        formats = {_format_name(name): own for name, own in catalogue.value_labels.items()}
        used = self._meta.variable_to_label.items()
        return {variable: formats.get(_format_name(name), {}) for variable, name in used}

    def _read(self, **choices: Any) -> tuple[Any, Any]:
        what = f"This is {STAT_FORMATS[self._kind]} that"
        return self._parse(self._kind, self._stream, what, **choices)

    def _parse(self, kind: str, stream: IO[bytes], what: str, **choices: Any) -> tuple[Any, Any]:
        """Call pyreadstat's reader of `kind`. `what` is the subject of the message if it fails."""
        library = self._library
        stream.seek(0)
        try:
            return getattr(library, f"read_{kind}")(stream, **self._encoding, **choices)
        except OverflowError:
            raise DataError(
                f"{what} has a date beyond the years 1 to 9999; leave its column out, or recode it"
            ) from None
        except (library.ReadstatError, library.PyreadstatError, TypeError, ValueError) as error:
            is_text = isinstance(error, UnicodeError) or any(
                words in str(error) for words in ("encoding", "character set")
            )
            advice = (
                "pass the encoding of its text, such as encoding='cp1252' (--encoding)"
                if is_text
                else "it may be damaged or cut short, so copy or save it again"
            )
            raise DataError(f"{what} cannot be read ({error}); {advice}") from None


def _check_transport(stream: IO[bytes]) -> None:
    """Refuse a library of several data sets, which pyreadstat would take for rows of the first."""
    stream.seek(0)
    members = sum(block.count(_MEMBER) for block in iter(lambda: stream.read(_RECORD << 14), b""))
    if members > 1:
        raise DataError(f"This SAS transport file holds {members} data sets; save one on its own")
    if stream.tell() % _RECORD:
        warn("The SAS transport file ends within a record, and may have been cut short")


def _check_portable(stream: IO[bytes]) -> None:
    """Refuse a portable file without the Z that ends its rows, of which it has no count."""
    stream.seek(max(stream.seek(0, os.SEEK_END) - 1024, 0))
    if not stream.read().rstrip(b" \r\n\0\x1a").endswith(b"Z"):
        raise DataError("This SPSS portable file is cut short; copy or save it again")


def _for_iconv(encoding: str) -> dict[str, str]:
    """Return pyreadstat's argument for an encoding that is named as Python names it."""
    try:
        name = codecs.lookup(encoding).name.replace("_", "-")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}") from None
    return {"encoding": {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name).upper()}


def _catalogue_beside(source: Source) -> Path | None:
    """Return the SAS catalogue that has the stem of a file, or else the formats of its folder."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    path = Path(source).expanduser()
    found = {x.stem.lower(): x for x in path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")}
    stem = path.stem.lower().removesuffix(".sas7bdat")  # of survey.sas7bdat.gz
    return found.get(stem) or found.get("formats")


def _format_name(text: str) -> str:
    """Return the name of a SAS format without its width: AGREE for agree8."""
    return text.upper().rstrip("0123456789.")
