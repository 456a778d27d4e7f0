"""Write a file so that it takes the place of an older one only once it is whole."""

import errno
import io
import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NoReturn

from .errors import SparsemargError

FilePath = str | os.PathLike[str]

_MOST_LINKS = 40  # as Linux follows, so that a loop of links ends


def checked_path(path: FilePath) -> str:
    """Return a user's path as text, with `~` expanded."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise SparsemargError(f"Expected the path of a file, not a {type(path).__name__}")
    if "\0" in (name := os.fsdecode(path)):
        raise SparsemargError(f"A path cannot hold a null character, as {name!r} does")
    return os.path.expanduser(name)


def require_writable(path: FilePath) -> None:
    """Raise the error that writing to `path` would, and leave all as it is."""
    with _reporting(path) as path:
        if (descriptor := _descriptor_of(path)) is not None:
            os.write(descriptor, b"")
        elif _is_replaceable(path):
            draft = _draft_of(Path(os.path.realpath(path)))
            draft.touch(exist_ok=False)
            draft.unlink()
        elif not os.access(path, os.W_OK):  # opening a pipe would wait for its reader
            _fail(errno.EACCES)


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """Open a draft that replaces the file at `path` once closed. A stream is written directly."""
    with _reporting(path) as path:
        if (descriptor := _descriptor_of(path)) is not None:
            for printed in filter(None, (sys.stdout, sys.stderr)):
                with suppress(ValueError):  # it is closed
                    printed.flush()
            with io.BufferedWriter(_Stream(descriptor, "w", closefd=False)) as out:
                yield out
        elif _is_replaceable(path):
            with _drafting(Path(os.path.realpath(path))) as out:
                yield out
        else:
            with io.BufferedWriter(_Stream(path, "w")) as out:
                yield out


def _descriptor_of(path: str) -> int | None:
    """Return the open file descriptor that a path such as `/dev/stdout` names, if it names one.

    Opening such a path anew would empty the file to which the stream is redirected.
    """
    folders = {
        os.path.realpath(one) for one in ("/dev/fd", "/proc/self/fd", "/proc/thread-self/fd")
    }
    place = path
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(place)
        if name.isdecimal() and os.path.realpath(folder) in folders:
            return int(name)
        if not os.path.islink(place):
            break
        place = os.path.join(folder, os.readlink(place))
    return None


class _Stream(io.FileIO):
    """A file that is written in order. One that appends would put a rewritten header at its end."""

    def seekable(self) -> bool:
        return False

    def tell(self) -> int:
        raise io.UnsupportedOperation("tell")


def _is_replaceable(path: str) -> bool:
    """Return whether `path` is a file or is free, and not a device or a pipe.

    Raises:
        OSError: If it is a folder or a read-only file, which a rename would not notice.
    """
    if not os.path.basename(path):
        _fail(errno.EISDIR if path else errno.ENOENT)
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return True
    if stat.S_ISDIR(mode):
        _fail(errno.EISDIR)
    if stat.S_ISREG(mode):
        if not mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):  # root could open it
            raise OSError(errno.EACCES, "it is read-only; make it writable, or choose another name")
        os.close(os.open(path, os.O_WRONLY))
    return stat.S_ISREG(mode)


def _draft_of(target: Path) -> Path:
    if not target.parent.exists():
        raise OSError(errno.ENOENT, f"there is no folder {target.parent}; make it first")
    return target.with_name(f".{os.urandom(8).hex()}.part")


@contextmanager
def _drafting(target: Path) -> Iterator[BinaryIO]:
    draft = _draft_of(target)
    out = draft.open("xb")
    try:
        with out:
            with suppress(OSError):  # there is no older file, or the file system has no modes
                shutil.copymode(target, draft)
            yield out
            out.flush()
            os.fsync(out.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _reporting(path: FilePath) -> Iterator[str]:
    """Yield the checked path, and turn the system's errors into one that names it."""
    name = checked_path(path)
    try:
        yield name
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SparsemargError(f"Cannot write {path}: {error.strerror or error}") from None


def _fail(code: int) -> NoReturn:
    raise OSError(code, os.strerror(code))
