"""The flags that state a survey design."""

import argparse

from ..tables.survey.design import LONELY, METHODS, Design
from .reading import split


def add_design(command: argparse.ArgumentParser, strata: str = "--strata") -> None:
    add = command.add_argument_group("for a survey design").add_argument
    add("--weights", metavar="COLUMN", help="the sampling weights")
    flags = dict.fromkeys([strata, "--design-strata"])
    add(*flags, dest="design_strata", nargs="+", metavar="COLUMN", help="the sample's strata")
    add("--clusters", nargs="+", metavar="COLUMN", help="the sampling units, stage by stage")
    add("--population", nargs="+", metavar="COLUMN", help="the units that each stage drew from")
    add(
        "--replicates",
        nargs="+",
        metavar="COLUMN",
        help=f"the replicate weights; or one of {', '.join(METHODS)}, to make them",
    )
    add("--replicate-method", choices=METHODS, help="the kind of those columns")
    add("--replicate-scale", type=float, metavar="X", help="the factor for their squares")
    add("--fay", type=float, metavar="X", help="Fay's factor, for brr")
    add("--mse", action="store_true", default=None, help="measure replicates from the full sample")
    add("--lonely", choices=LONELY, help="what to do with a stratum that has one cluster")
    add("--design-df", type=float, metavar="N", help="the design's degrees of freedom")


def design_of(arguments: argparse.Namespace) -> Design | None:
    """Return the design that the flags state, or `None` if there are none."""
    replicates = arguments.replicates and split(arguments.replicates)
    given = {
        "weights": arguments.weights,
        "strata": arguments.design_strata and split(arguments.design_strata),
        "clusters": arguments.clusters and split(arguments.clusters),
        "population": arguments.population and split(arguments.population),
        "replicates": replicates[0] if replicates and len(replicates) == 1 else replicates,
        "method": arguments.replicate_method,
        "scale": arguments.replicate_scale,
        "df": arguments.design_df,
        **{key: getattr(arguments, key) for key in ("fay", "mse", "lonely")},
    }
    given = {key: value for key, value in given.items() if value is not None}
    return Design(**given) if given else None
