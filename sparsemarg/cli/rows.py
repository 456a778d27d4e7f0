"""What the commands that write a file's rows again share."""

import argparse
import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any

from ..atomic import replacing
from ..errors import SparsemargError
from ..io.frames import write_csv
from . import tables
from .terminal import Exit


def add_output(command: argparse.ArgumentParser, subject: str) -> None:
    text = "where the rows go (default: standard output, unless --json takes it)"
    command.add_argument("--output", metavar="FILE", help=text)
    tables.add_output(command, None, subject)


def check_output(arguments: argparse.Namespace) -> None:
    if not (arguments.output or sys.stdout):
        raise SparsemargError("Standard output is closed; name a file with --output")


def written(
    result: Any, rows: Iterable[Sequence[object]], delimiter: str, arguments: argparse.Namespace
) -> Exit:
    """Report on a result, write the rows if it has converged, and return the exit status."""
    if arguments.json:
        print(json.dumps(result.to_dict()), flush=True)
    elif sys.stderr.isatty() or not result.converged:
        print(result.summary(), file=sys.stderr, flush=True)
    if result.converged and (arguments.output or not arguments.json):
        with replacing(arguments.output) if arguments.output else nullcontext() as out:
            write_csv(out or sys.stdout.buffer, rows, delimiter)
    tables.write_files(result, arguments)
    return Exit.OK if result.converged else Exit.NOT_CONVERGED
