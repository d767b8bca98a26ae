"""The command `report`."""

from __future__ import annotations

from typing import Any

import click

import ocp
from ocp.cli.options import (
    every_option,
    gives_output,
    held,
    method_option,
    starts_options,
    takes_problem,
    tol_option,
    wtp_option,
)
from ocp.cli.output import Output
from ocp.model.problem import Problem


@click.command()
@takes_problem
@method_option
@tol_option()
@every_option
@starts_options()
@wtp_option
@click.option(
    "--fit",
    metavar="FILE",
    help="Open with the decision, from the fit.json that `ocp fit --out` wrote: the data, where we "
    "stand today, the schedule and the forecast.",
)
@click.option("--samples", type=int, metavar="N", help="Forecast with N draws, by default 200.")
@click.option(
    "--prcc",
    type=int,
    is_flag=False,
    flag_value=500,
    metavar="N",
    help="Add partial rank correlations from N simulations; 500 if N is left out.",
)
@click.option("--chance", type=float, metavar="P", help="Keep each limit with this probability.")
@gives_output
def report(problem: Problem, every: str | None, output: Output, **options: Any) -> int:
    """Write the whole analysis of MODEL into --out: one HTML page, with its files beside it.

    Exit 1 if no optimum was found or the check did not confirm it. The page is written even so.
    """
    if output.folder is None:
        raise click.UsageError("A report needs a folder. Add --out DIR.")
    problem = held(problem, every)
    result = ocp.report(problem, output.folder, figure_format=output.figure_format, **options)
    output.written += ["report.html", "figures/", "data/", "latex/", "repeat/"]
    output.finish("report", result)
    return 0 if result.passed else 1
