"""Open a path, standard input or a stream, and tell by its first bytes what it holds."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from ..errors import DataError, listing
from ..extras import optional

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

WORKBOOK = re.compile(r"xl/workbook\d*\.xml")  # some programs number it
_CLUTTER = (".", "thumbs.db", "desktop.ini")  # what desktops add to a folder
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"RDX": "an R data file",
    b"ARROW1": "an Arrow file",
    b"%PDF": "a PDF",
}
# By the names that pyreadstat gives their readers.
STAT_FORMATS = {
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
    "dta": "a Stata file",
    "sas7bdat": "a SAS file",
    "xport": "a SAS transport file",
}
_STAT_MARKS = {
    "sav": rb"\$FL[23].{60}(?:[\x02\x03]\0{3}|\0{3}[\x02\x03])",
    "por": rb".{40,60}SPSS PORT FILE.{100,500}SPSSPORT",
    "dta": rb"<stata_dta><header>|[\x68-\x73][\x01\x02]\x01",  # from Stata 13, or before it
    "sas7bdat": rb".{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "xport": rb"HEADER RECORD\*{7}LIB(?:RARY |V8   )HEADER RECORD!{7}",
}
_UNREADABLE = {
    rb".{12}\xc2\xea\x81\x63": "a SAS catalogue, which holds only labels; name the file beside it",
    rb"(?:\*\*COMPRESSED\*\* ){2}": "a SAS CPORT file; unpack it in SAS with PROC CIMPORT",
    rb"\x1c\0{7}ENCRYPTEDSAV": "an SPSS file with a password; save it without one",
}


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Turn any error in reading `source` into a `DataError` that names the file."""
    name = (
        source if isinstance(source, str | os.PathLike) else getattr(source, "name", "the stream")
    )
    name = "standard input" if name == "-" else name
    name = name if isinstance(name, str | os.PathLike) else "the stream"  # not a descriptor
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot read {name}: {getattr(error, 'strerror', '') or error}") from None
    except UnicodeError as error:
        raise DataError(f"Cannot decode {name} ({error}); open it in binary mode") from None
    except DataError as error:
        raise DataError(f"{name}: {error}") from None


def opened(source: Source, stack: ExitStack) -> tuple[str, Any]:
    """Open `source`, and return the kind of its content and a decompressed stream of it.

    The kinds are "lines", for a stream that is already text; "text", "xlsx" and "parquet"; and
    the keys of `STAT_FORMATS`.
    """
    stream: Any = source
    if source == "-":
        stream = getattr(sys.stdin, "buffer", sys.stdin)
    elif isinstance(source, str | os.PathLike):
        stream = stack.enter_context(open(os.path.expanduser(source), "rb"))  # noqa: SIM115
    elif not hasattr(source, "read"):
        raise DataError(f"A {type(source).__name__} is no file; for it use Table.from_records")
    if getattr(stream, "closed", False):
        raise DataError("It is closed; pass an open stream, or a path")
    if isinstance(stream.read(0), str):  # temporary files and codecs' readers are no `TextIOBase`
        return "lines", stream

    for _ in range(4):
        replay = _Replay(stream)
        start, peekable = replay.start, io.BufferedReader(replay)
        if start.startswith((b"PAR1", b"PK\x03\x04")):
            whole = _seekable(stream, peekable, stack)
            if start.startswith(b"PAR1"):
                return "parquet", whole
            with _unpacking():
                archive = stack.enter_context(zipfile.ZipFile(whole))
            if any(map(WORKBOOK.fullmatch, archive.namelist())):
                return "xlsx", whole
            with _unpacking():
                stream = stack.enter_context(archive.open(_only_member(archive)))
        elif start.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=peekable)
        elif start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
            stream = bz2.BZ2File(peekable)
        elif start.startswith(b"\xfd7zXZ"):
            stream = lzma.LZMAFile(peekable)  # noqa: SIM115
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            stream = optional("pyarrow", "Reading zstd").CompressedInputStream(peekable, "zstd")
        else:
            break
    for kind, pattern in _STAT_MARKS.items():
        if re.match(pattern, start, re.DOTALL):
            # pyreadstat seeks from the start of a stream, so the file must begin there.
            is_whole = _is_seekable(stream) and stream.tell() == len(start)
            return kind, stream if is_whole else _copied(peekable, stack)
    for pattern, what in _UNREADABLE.items():
        if re.match(pattern, start, re.DOTALL):
            raise DataError(f"This is {what}")
    for mark, what in _OTHER_FORMATS.items():
        if (
            start.startswith(mark)
            and not start.replace(b"\r", b"").replace(b"\n", b"").decode("latin-1").isprintable()
        ):
            raise DataError(f"This is {what}; save it as CSV, xlsx or Parquet")
    return "text", peekable


@contextmanager
def _unpacking() -> Iterator[None]:
    """Turn the errors of `zipfile` that are no `BadZipFile` into a `DataError`."""
    try:
        yield
    except DataError:
        raise
    except (RuntimeError, ValueError) as error:
        raise DataError(
            f"The archive is damaged, or packed by a method such as Deflate64 ({error}); unpack it"
            " first"
        ) from None


class _Replay(io.RawIOBase):
    """A stream that replays the `start` already read from another, and leaves that one open."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.start = stream, b""
        while len(self.start) < 1024 and (more := stream.read(1024 - len(self.start))):
            self.start += more
        self._unread = self.start

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._stream.read(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        return len(data)


def _seekable(stream: Any, peekable: IO[bytes], stack: ExitStack) -> IO[bytes]:
    return stream if _is_seekable(stream) else _copied(peekable, stack)


def _is_seekable(stream: Any) -> bool:
    return isinstance(stream, io.BufferedReader | io.BytesIO) and stream.seekable()


def _copied(peekable: IO[bytes], stack: ExitStack) -> IO[bytes]:
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(peekable, copy)
    return copy


def _only_member(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not member.filename.endswith("/")
        and not member.filename.rpartition("/")[2].lower().startswith(_CLUTTER)
    ]
    if len(members) != 1:
        found = listing(member.filename for member in members) or "no file"
        raise DataError(f"The archive holds {found}; unpack it and name one, or save it as xlsx")
    if members[0].flag_bits & 1:
        raise DataError("The archive has a password; unpack it first")
    return members[0]
