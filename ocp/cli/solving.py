"""The commands `simulate`, `solve` and `verify`."""

from __future__ import annotations

import functools
from contextlib import suppress
from typing import Any

import click

import ocp
from ocp.cli.options import (
    Command,
    every_option,
    gives_output,
    held,
    method_option,
    number,
    saved_solution,
    stacked,
    starts_options,
    takes_problem,
    tol_option,
)
from ocp.cli.output import Output
from ocp.model.problem import Problem
from ocp.solution.solution import DEFAULT_TOL, Solution

_SOLVER_OPTIONS = ("method", "every", "starts", "guess", "tol", "intervals", "degree", "ipopt")


def _takes_times(command: Command) -> Command:
    """--at becomes the argument `at`, a list of times."""

    @functools.wraps(command)
    def run(at: str | None, **others: Any) -> Any:
        parts = None if at is None else at.rstrip(", ").split(",")
        return command(at=parts and [number(part, "--at") for part in parts], **others)

    words = "Report values at these times or dates. They are the rows of the saved table too."
    return click.option("--at", metavar="T,T", help=words)(run)


def _solves(command: Command) -> Command:
    """The problem and the solver's options become the argument `solution`."""

    @functools.wraps(command)
    def run(
        problem: Problem,
        method: str,
        every: str | None,
        starts: int,
        seed: int,
        guess: str | None,
        tol: float,
        intervals: int | None,
        degree: int | None,
        ipopt: tuple[str, ...],
        **others: Any,
    ) -> Any:
        problem = held(problem, every)
        start = None if guess is None else ocp.load_solution(guess)
        solution = _saved_to_verify(problem) or ocp.solve(
            problem,
            method,
            tol,
            start,
            starts=starts,
            seed=seed,
            intervals=intervals,
            degree=degree,
            ipopt=dict(map(_ipopt_option, ipopt)) or None,
        )
        return command(solution=solution, **others)

    return stacked(
        _takes_times(run),
        method_option,
        tol_option(DEFAULT_TOL),
        every_option,
        starts_options(),
        click.option("--guess", metavar="FILE", help="Start from a saved solution."),
        click.option("--intervals", type=int, help="Solve on so many even intervals, unrefined."),
        click.option("--degree", type=int, help="The nodes in each interval."),
        click.option(
            "--ipopt",
            metavar="NAME=VALUE",
            multiple=True,
            help="An option of IPOPT, which then works alone.",
        ),
    )


def _ipopt_option(text: str) -> tuple[str, str | float]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise ocp.ModelError(f"--ipopt {text} is not NAME=VALUE. Write it as in max_iter=500.")
    for kind in (int, float):
        with suppress(ValueError):
            return name, kind(value)
    return name, value


def _saved_to_verify(problem: Problem) -> Solution | None:
    """`verify run.json` checks that very solution, unless an option asks for another."""
    context = click.get_current_context()
    default = click.core.ParameterSource.DEFAULT
    as_it_is = all(context.get_parameter_source(name) is default for name in _SOLVER_OPTIONS)
    return saved_solution(problem) if context.command.name == "verify" and as_it_is else None


def _write(output: Output, name: str, solution: Solution, at: list[float] | None = None) -> None:
    if output.folder is not None:
        solution.save(output.path(f"{name}.json"))
        output.table(name, solution if at is None else solution.at(at))
        if name == "solution":
            output.schedule(solution.timetable)


@click.command()
@takes_problem
@tol_option(1e-8)
@_takes_times
@gives_output
def simulate(problem: Problem, tol: float, at: list[float] | None, output: Output) -> None:
    """Integrate MODEL with its controls off, or held constant with --set."""
    solution = ocp.simulate(problem, tol=tol)
    _write(output, "simulation", solution, at)
    output.figure("simulation", solution)
    output.finish("summary", solution, at=at)


@click.command()
@takes_problem
@gives_output
@_solves
def solve(solution: Solution, at: list[float] | None, output: Output) -> None:
    """Find the optimal controls of MODEL."""
    _write(output, "solution", solution, at)
    output.figure("solution", solution)
    output.finish("summary", solution, at=at)


@click.command()
@takes_problem
@gives_output
@_solves
def verify(solution: Solution, at: list[float] | None, output: Output) -> int:
    """Solve MODEL, and check the result against Pontryagin's principle.

    MODEL may be a saved solution (.json), which is then checked as it stands.
    """
    result = ocp.verify(solution)
    _write(output, "solution", solution, at)
    if result.indirect is not None:
        _write(output, "indirect", result.indirect)
    if result.better is not None:
        _write(output, "better", result.better)
    output.figure("verification", result)
    output.finish("verification", result, at=at)
    return 0 if result.passed else 1
