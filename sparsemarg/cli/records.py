"""What the regressions share: reading a file's rows, with their covariates."""

import argparse
from collections.abc import Sequence
from typing import Any

from ..errors import collected
from ..io.counting import Options
from ..io.fields import parse_label
from ..io.files import read_columns
from ..models.covariates import variables_of
from ..models.formula import Formula, right_hand_side
from . import reading, survey


def records_of(
    arguments: argparse.Namespace,
    responses: Sequence[str],
    factors: Sequence[str | None],
    texts: Sequence[str],
) -> tuple[Any, dict[str, Any]]:
    """Return the file's columns, and the options that `regress` and `gee` both take.

    `factors` are the other columns that hold labels, and `texts` are the formulas.
    """

    def roles(present: Sequence[str]) -> tuple[list[str], list[str]]:
        with collected():  # the regression parses the formulas again, and warns then
            formulas = [Formula.parsed(right_hand_side(text), present) for text in texts]
        named = [*responses, *filter(None, factors), *(x for f in formulas for x in f.factors)]
        return named, variables_of(formulas)

    levels, design = dict(arguments.levels), survey.design_of(arguments)
    absent = list(map(parse_label, arguments.missing_values))
    options = Options.checked(arguments.count, levels, "drop", absent, design)
    columns = read_columns(arguments.file, reading.format_of(arguments), responses, options, roles)
    stopping = {key: getattr(arguments, key) for key in ("tol", "max_iter", "time_limit")}
    return columns, {"levels": levels, "missing_values": absent, "design": design, **stopping}
