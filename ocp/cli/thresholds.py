"""The commands `r0`, `equilibria` and `bifurcation`."""

from __future__ import annotations

import click

import ocp
from ocp.cli.options import assignments, gives_output, number, saved_solution, takes_problem, values
from ocp.cli.output import Output
from ocp.errors import ModelError
from ocp.model.problem import Problem
from ocp.results.result import Result


def _along(problem: Problem, output: Output) -> None:
    find = ocp.solve if problem.tables.objective else ocp.simulate
    solution = saved_solution(problem) or find(problem)
    if problem.equations.delays:
        output.remarks.append("No effective R: it does not apply to a model with delays.")
    else:
        _add(output, "effective", "effective_r", ocp.effective_r(solution))
    if solution.status == "optimal":
        try:
            indices = ocp.sensitivity(solution)
        except ModelError as error:
            output.remarks.append(f"No indices of the objective. {error}")
        else:
            _add(output, "objective", "objective_indices", indices)


def _add(output: Output, key: str, file: str, result: Result) -> None:
    output.include(key, result)
    output.table(file, result)
    output.figure(file, result)


@click.command()
@takes_problem
@click.option(
    "--grid",
    metavar="P=LOW:HIGH:N",
    multiple=True,
    help="Given twice: R0 over a grid of two parameters or constant controls.",
)
@click.option(
    "--solve",
    "along",
    is_flag=True,
    help="Also solve, and give the effective R over time and the indices of the optimal "
    "objective. A model with no objective is simulated.",
)
@gives_output
def r0(problem: Problem, grid: tuple[str, ...], along: bool, output: Output) -> None:
    """The basic reproduction number of MODEL, with its formula and sensitivity indices.

    Controls are 0 unless --set holds them at another level.
    """
    axes = {name: values(text, "--grid") for name, text in assignments(grid, "--grid").items()}
    result = ocp.r0(problem)
    if axes:
        _add(output, "grid", "r0_grid", ocp.r0_grid(problem, axes))
    if along:
        _along(problem, output)
    output.table("r0_indices", result)
    output.figure("r0", result)
    output.finish("r0", result)


@click.command()
@takes_problem
@click.option("--starts", default=400, metavar="N", help="Search from N random starts.")
@click.option(
    "--global",
    "everywhere",
    is_flag=True,
    help="Also test the conditions for global stability of the disease-free state.",
)
@click.option("--samples", default=20_000, metavar="N", help="Test those at N states.")
@click.option("--seed", default=0, metavar="S", help="The seed of the starts and the samples.")
@gives_output
def equilibria(
    problem: Problem, starts: int, everywhere: bool, samples: int, seed: int, output: Output
) -> None:
    """The equilibria of MODEL, with their stability and sensitivity indices.

    Controls are 0 unless --set holds them at another level.
    """
    result = ocp.equilibria(problem, starts=starts, seed=seed)
    if everywhere:
        evidence = ocp.global_stability(problem, samples=samples, seed=seed)
        output.include("global_stability", evidence)
    output.table("equilibria", result)
    output.figure("equilibria", result)
    output.finish("equilibria", result)


@click.command()
@takes_problem
@click.option("--parameter", required=True, metavar="P", help="The parameter or control to vary.")
@click.option("--span", metavar="LOW:HIGH", help="Follow the branches over these values of P.")
@click.option("--draw", metavar="STATE", help="Draw this state, not the sum of the infected.")
@gives_output
def bifurcation(
    problem: Problem, parameter: str, span: str | None, draw: str | None, output: Output
) -> None:
    """The direction of the bifurcation of MODEL at R0 = 1, and its endemic branches."""
    if span is not None and span.count(":") != 1:
        raise ModelError(f"--span {span[:60]!r} is not of the form LOW:HIGH. Write it so.")
    limits = None if span is None else [number(end, "--span") for end in span.split(":")]
    result = ocp.bifurcation(problem, parameter, limits)
    output.table("bifurcation", result)
    output.figure("bifurcation", result, name=draw)
    output.finish("bifurcation", result)
