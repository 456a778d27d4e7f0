"""Order models, nested or not, by BIC or AIC."""

import argparse

from ..api.rank import rank
from . import fitting, tables
from .terminal import Exit

EPILOG = f"""\
{fitting.SEE_MODELS}example:
  sparsemarg rank panel.csv --columns T1 T2 T3 --model "[T1 T2][T2 T3]" \\
      --model "latent_class(1)" --model "latent_class(2)"
"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--model", action="append", required=True, metavar="TEXT", help="a model; repeat for each")
    add("--by", choices=["bic", "aic"], default="bic", help="the criterion (default: bic)")
    tables.add_output(command, None)
    fitting.add_fitting(command)


def run(arguments: argparse.Namespace) -> Exit:
    fits = fitting.converged_fits(arguments, arguments.model)
    return tables.shown(rank(*fits, by=arguments.by), arguments)
