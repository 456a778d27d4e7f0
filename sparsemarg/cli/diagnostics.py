"""What can be asked of a fit, new or saved: a named test, its misfits, and its margins as CSV."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ModelError, SparsemargError, warn
from ..io.frames import Frame
from ..results.fit import Fit, solution_of
from ..results.summary import compared
from ..solutions.testing import KINDS
from . import reading, tables
from .terminal import Exit


def add_diagnostics(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("for more about a fit").add_argument
    add("--test", choices=KINDS, metavar="KIND", help=f"add a test: {', '.join(KINDS)}")
    add("--misfits", action="store_true", help="add the margins that fit worst")
    add("--output", metavar="FILE", help="write the observed and fitted margins as CSV")
    add(
        "--margin",
        nargs="+",
        action="append",
        default=[],
        metavar="NAME",
        help="a margin for --output; repeat for each (default: those of the model)",
    )


def are_asked(arguments: argparse.Namespace) -> bool:
    """Return whether any of these flags is given. Raises if `--margin` lacks `--output`."""
    if arguments.margin and not arguments.output:
        raise SparsemargError("--margin chooses what --output writes; give --output FILE too")
    return bool(arguments.test or arguments.misfits or arguments.output)


def shown(fit: Fit, arguments: argparse.Namespace) -> Exit:
    """Print a fit with what was asked of it, write the files, and return the exit status."""
    more: dict[str, Any] = {}
    for key, is_asked, ask in (
        ("requested_test", arguments.test, lambda: fit.test(arguments.test)),
        ("misfits", arguments.misfits, fit.misfits),
    ):
        if is_asked:
            try:
                more[key] = ask()
            except ModelError as error:  # which should not cost the fit itself
                more[key] = None
                warn(str(error))
    status = tables.shown(fit, arguments, more=more)
    if arguments.output:
        _margins(fit, list(map(reading.split, arguments.margin))).to_csv(arguments.output)
    return status


def _margins(fit: Fit, margins: Sequence[Sequence[str]]) -> Frame:
    """Return the cells of several margins. A variable that a margin sums over is left blank."""
    solution = solution_of(fit)
    margins = margins or solution.modelled_margins() or [[name] for name in solution.manifest]
    frames = [compared(solution, solution.checked_axes(x, copies=40)).frame() for x in margins]
    levels = {name: (*own, None) for frame in frames for name, own in frame.levels.items()}
    place, blanks = {x: i for i, x in enumerate(levels)}, [len(x) - 1 for x in levels.values()]
    blocks = [np.tile(blanks, (len(frame.codes), 1)) for frame in frames]
    for block, frame in zip(blocks, frames):
        block[:, [place[name] for name in frame.levels]] = frame.codes
    figures = {x: np.concatenate([frame.figures[x] for frame in frames]) for x in frames[0].figures}
    return Frame(levels, np.concatenate(blocks), figures)
