"""Keep weighted data from being taken for a simple sample."""

from ..errors import ModelError, warn
from .crosstab import Crosstab


def on_weights(column: str) -> str:
    """Return the warning that a column of counts looks like survey weights."""
    return (
        f"The counts in {column} look like survey weights. Errors and tests take them as"
        " frequencies, and so are wrong if they are weights; name them in"
        " design=Design(weights=...) instead (--weights)"
    )


def doubt_weights(table: Crosstab) -> None:
    """Warn, where a test or an error is asked for, if the table's counts look like weights."""
    if table.weight_column is not None:
        warn(on_weights(table.weight_column))


def refuse_design(table: Crosstab, what: str, way_out: str) -> None:
    """Raise if the table has a design, which `what` cannot allow for."""
    if table.survey is not None:
        raise ModelError(f"{what} cannot allow for a survey design; {way_out}")
    doubt_weights(table)
