"""The commands `robust`, `replan` and `tradeoff`."""

from __future__ import annotations

from typing import Any

import click

import ocp
from ocp.cli.ensembles import uncertain_inputs, uncertain_options
from ocp.cli.options import (
    assignments,
    gives_output,
    method_option,
    number,
    placement_options,
    takes_problem,
    tol_option,
)
from ocp.cli.output import Output
from ocp.model.problem import Problem
from ocp.results.blocks import Table


def _number(_: click.Context, option: click.Parameter, text: str | None) -> float | None:
    return None if text is None else number(text, option.opts[0])


@click.command()
@takes_problem
@click.option("--futures", metavar="A,B", help="Use only these scenarios as the futures.")
@click.option(
    "--risk", default="mean", metavar="R", help="mean (the default), worst or cvar of the futures."
)
@click.option(
    "--level",
    callback=_number,
    metavar="L",
    help="The level of cvar: 0.9, the default, for the mean of the worst tenth.",
)
@click.option(
    "--chance",
    callback=_number,
    metavar="P",
    help="Keep each limit with at least this probability, such as 0.95, and not in each future.",
)
@click.option(
    "--samples", type=int, metavar="N", help="Draw N futures, 30 if the model has no scenarios."
)
@uncertain_options
@click.option(
    "--fresh",
    type=int,
    metavar="N",
    help="Try the policy on N new samples: by default 200, or enough to show the chance.",
)
@method_option
@tol_option()
@placement_options
@gives_output
def robust(
    problem: Problem,
    futures: str | None,
    vary: tuple[str, ...],
    fit: str | None,
    output: Output,
    **options: Any,
) -> int:
    """Find one policy for all futures of MODEL: its scenarios, or samples.

    The constraints hold in each future, or with the --chance. Exits 1 if that is not shown, or the
    verdict is neither "agree" nor "conditions hold".
    """
    named = None if futures is None else [n.strip() for n in futures.split(",") if n.strip()]
    result = ocp.robust(problem, named, vary=uncertain_inputs(problem, vary, fit), **options)
    output.table("futures", result)
    policy = Table.of_columns({"t": result.t, **result.controls})
    output.table("policy", policy.with_dates(problem.tables.time))
    output.figure("robust", result, show="curves")
    output.figure("futures", result, show="futures")
    output.schedule(result.timetable)
    output.finish("robust", result)
    return 0 if result.verification.passed and result.chance_shown is not False else 1


@click.command()
@takes_problem
@click.option("--every", required=True, callback=_number, metavar="DT", help="Plan this often.")
@click.option(
    "--horizon", callback=_number, metavar="H", help="Look this far ahead, and not to the end."
)
@click.option(
    "--truth",
    multiple=True,
    metavar="NAME=VALUE",
    help="A value of the true system, which the planner does not know; or the name of a scenario. "
    "Repeatable.",
)
@method_option
@tol_option()
@gives_output
def replan(problem: Problem, truth: tuple[str, ...], output: Output, **options: Any) -> None:
    """Solve MODEL, apply the policy to the true system for DT, observe it, and solve again."""
    true = problem
    for item in truth:
        named = "=" not in item and item not in problem and problem.scenarios
        true = true.scenario(item) if named else true.with_values(assignments([item], "--truth"))
    result = ocp.replan(problem, truth=true, **options)
    output.table("replan", result)
    output.schedule(result.solution.timetable)
    output.figure("replan", result)
    output.finish("replan", result)


@click.command()
@takes_problem
@click.option(
    "--between",
    required=True,
    nargs=2,
    metavar="FORMULA FORMULA",
    help='The two totals, such as "peak(I)" "integral(u^2)". Less of each is better.',
)
@click.option("--points", default=11, show_default=True, metavar="N", help="Find N points.")
@method_option
@tol_option()
@placement_options
@gives_output
def tradeoff(problem: Problem, output: Output, **options: Any) -> None:
    """Find the efficient curve between two totals of MODEL, with the policy of each point."""
    result = ocp.tradeoff(problem, **options)
    output.table("tradeoff", result)
    rows = [
        [point, *row]
        for point, found in enumerate(result.points, 1)
        for row in Table.of_columns({"t": found.solution.t, **found.solution.controls}).rows
    ]
    output.table(
        "policies", Table(["point", "t", *problem.controls], rows).with_dates(problem.tables.time)
    )
    output.figure("tradeoff", result)
    output.finish("tradeoff", result)
