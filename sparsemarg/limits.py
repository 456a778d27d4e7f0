"""The largest inputs that are taken. Anything past them is refused at once."""

from dataclasses import dataclass

from .errors import TooLargeError, in_figures


@dataclass(frozen=True)
class Limit:
    most: int
    unit: str
    way_out: str

    def check(self, count: int, owner: str) -> None:
        if count > self.most:
            raise TooLargeError(
                f"{owner} has {in_figures(count)} {self.unit}, and the limit is {self.most:,};"
                f" {self.way_out}"
            )


VARIABLES = Limit(10_000, "variables", "choose the columns to use")
LEVELS = Limit(5_000_000, "levels", "leave it out if it is an identifier, or merge levels")
MARGINS = Limit(5_000, "margins", "fit its parts apart")
MARGIN_CELLS = Limit(10_000_000, "constrained margin cells", "use smaller margins")
CONSTRAINTS = Limit(10_000_000, "constraints", "use smaller margins, or a log-linear model")
RESPONSE_CELLS = Limit(16_384, "cells", "use fewer responses, merge levels, or use gee")
MARGINAL_BLOCK = Limit(14, "variables joined by lines", "use a graph of type I, or fewer lines")
DERIVATIVES = Limit(2_000_000_000, "derivatives", "use fewer variables or lines, or merge levels")
MODEL_TEXT = Limit(1_000_000, "characters", "build it with functions such as homogeneous")
DENSE_CELLS = Limit(2_000_000_000, "cells", "use records or a sparse array, and ask for margins")
INDICATORS = Limit(1500, "indicators", "merge levels, use fewer variables, or use missing='drop'")
