"""Options that several commands share. Each decorator hands its command a finished object."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click
import numpy as np

from ocp.cli.output import Output
from ocp.errors import ModelError
from ocp.formatting import significant
from ocp.formulas.misprints import refuse_span
from ocp.model.entry import read_quantity
from ocp.model.origin import Origin
from ocp.model.problem import Problem
from ocp.model.tables import Time
from ocp.solution.solution import Solution
from ocp.solution.storage import as_stated, is_saved, load_solution

Command = Callable[..., Any]
# The options in whose text a date stands for its time. The library reads those of --set itself.
_DATED = frozenset(("at", "vary", "grid", "span", "estimate", "between", "cost", "burden"))
_MOST_VALUES = 50_000  # no command takes more points


def stacked(command: Command, *decorators: Callable[[Command], Command]) -> Command:
    """Apply Click decorators in the order in which the help shows them."""
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several options as one decorator."""
    return lambda command: stacked(command, *decorators)


def takes_problem(command: Command) -> Command:
    """MODEL, --scenario, --strategy, --set and --constraint become the argument `problem`."""

    @functools.wraps(command)
    def run(
        model: str,
        scenario: str | None,
        strategy: str | None,
        settings: tuple[str, ...],
        constraints: tuple[str, ...],
        **others: Any,
    ) -> Any:
        problem = as_stated(model, "ocp")
        problem = problem if scenario is None else problem.scenario(scenario)
        problem = problem if strategy is None else problem.strategy(strategy)
        if settings:
            problem = problem.with_values(assignments(settings, "--set"))
        if constraints:
            problem = problem.subject_to(_named(constraints, problem))
        time = problem.tables.time
        others |= {key: _numbered(others[key], time) for key in _DATED.intersection(others)}
        with time.dating_errors():
            return command(problem=problem, **others)

    return stacked(
        run,
        click.argument("model"),
        click.option("--scenario", metavar="NAME", help="Use one of the model's scenarios."),
        click.option("--strategy", metavar="NAME", help="Use only the controls of one strategy."),
        click.option(
            "--set",
            "settings",
            metavar="NAME=VALUE",
            multiple=True,
            help="Set a parameter, an initial value, `end` or `today`, or hold a control constant. "
            "VALUE is a number, a date, a formula or [LOW,HIGH]. Repeatable.",
        ),
        click.option(
            "--constraint",
            "constraints",
            metavar='"NAME: FORMULA"',
            multiple=True,
            help='Add a constraint, such as "beds: I <= 0.1". Repeatable.',
        ),
    )


def _numbered(given: str | tuple[str, ...] | None, time: Time) -> Any:
    """An option as it was typed, with the model's time for each date in it."""
    if given is None or time.calendar is None:
        return given
    if isinstance(given, tuple):
        return tuple(map(time.calendar.numbered_text, given))
    return time.calendar.numbered_text(given)


def gives_output(command: Command) -> Command:
    """--json, --out, --figure-format and --verbose become the argument `output`."""

    @functools.wraps(command)
    def run(
        as_json: bool, out: Path | None, figure_format: str, verbose: int, **others: Any
    ) -> Any:
        with Output(as_json, out, figure_format, verbose) as output:
            return command(output=output, **others)

    return stacked(
        run,
        click.option("--json", "as_json", is_flag=True, help="Print one JSON object."),
        click.option(
            "--out",
            type=click.Path(file_okay=False, path_type=Path),
            metavar="DIR",
            help="Write CSV, JSON and figures into this folder.",
        ),
        click.option(
            "--figure-format",
            type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
            default="png",
            help="The format of figures in --out.",
        ),
        click.option(
            "-v",
            "--verbose",
            count=True,
            help="Show each start and each round of a solve. Given twice, IPOPT's own output too.",
        ),
    )


def tol_option(default: float = 1e-6) -> Callable[[Command], Command]:
    """--tol. One that is not given arrives as `default` itself, which may be `DEFAULT_TOL`."""

    def kept(context: click.Context, option: click.Parameter, value: float) -> float:
        given = context.get_parameter_source("tol") is not click.core.ParameterSource.DEFAULT
        return value if given else default

    words = "Relative tolerance."
    return click.option(
        "--tol", type=float, default=default, show_default=True, callback=kept, help=words
    )


method_option = click.option(
    "--method",
    default="collocation",
    metavar="M",
    help="collocation (the default), shooting, sweep or bvp.",
)


def starts_options(default: int = 1) -> Callable[[Command], Command]:
    """--starts and --seed."""
    return options(
        click.option(
            "--starts", default=default, show_default=True, metavar="N", help="Try N starts."
        ),
        click.option("--seed", default=0, metavar="S", help="The seed of those starts."),
    )


placement_options = options(
    click.option(
        "--workers",
        type=int,
        metavar="N",
        help="Use N local processes. By default, one for each core if the work is long enough.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler."),
)
totals_options = options(
    click.option("--cost", metavar="FORMULA", help='The cost, such as "integral(20*u*S)".'),
    click.option("--burden", metavar="FORMULA", help='What to avert, such as "integral(I)".'),
)
file_options = options(
    click.option(
        "--decimal", metavar="MARK", help="point or comma, where the table leaves it open."
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--encoding", metavar="NAME", help="The code page of a file that is not Unicode."),
)
wtp_option = click.option(
    "--wtp",
    metavar="X",
    callback=lambda _, __, text: None if text is None else number(text, "--wtp"),
    help="Name the best strategy at this willingness to pay for a unit of effect.",
)
every_option = click.option(
    "--every", metavar="DT", help="Hold every control over periods this long."
)


def held(problem: Problem, every: str | None) -> Problem:
    """The problem as --every asks for it."""
    if every is None:
        return problem
    if not problem.controls:
        raise ModelError("--every: the model has no controls to hold. Remove the option.")
    return problem.with_values({name: {"every": every} for name in problem.controls})


def number(text: str, option: str) -> float:
    """A number, which may be typed as a formula without names, such as 1/12."""
    with Origin(option).at():
        refuse_span(text, form="{}:{}:N" if option.startswith(("--vary", "--grid")) else "")
        value = read_quantity(text, ())
    if not isinstance(value, float) or not math.isfinite(value):
        raise ModelError(f"{option}: {text!r} is not a finite number. Give one, such as 0.5.")
    return value


def values(text: str, option: str) -> list[float]:
    """LOW:HIGH:N, LOW:HIGH:N:log, or A,B,C."""
    if ":" not in text:
        return [number(part, option) for part in text.rstrip(", ").split(",")]
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ModelError(f"{option} {text[:60]!r}: write LOW:HIGH:N, LOW:HIGH:N:log or A,B,C.")
    low, high, count = (number(part, option) for part in parts[:3])
    if count != int(count) or not 1 + (low != high) <= count <= _MOST_VALUES:
        raise ModelError(
            f"{option} {text[:60]!r}: N is the number of points, not the step. Give a whole "
            f"number from 2 to the limit of {_MOST_VALUES:,}."
        )
    if low == high and count > 1:
        raise ModelError(f"{option} {text[:60]!r} spans nothing. Give a HIGH other than LOW.")
    if parts[3:] and min(low, high) <= 0:
        raise ModelError(f"{option} {text[:60]!r}: a log scale cannot reach 0. Give positive ends.")
    with np.errstate(all="ignore"):
        spaced = (np.geomspace if parts[3:] else np.linspace)(low, high, int(count))
    return [significant(value, 15) for value in spaced]  # 0.3, not 0.30000000000000004


def assignments(items: Iterable[str], option: str) -> dict[str, str]:
    """NAME=VALUE items as a mapping."""
    found = {}
    for item in items:
        name, *rest = re.split(r"=(?![^\[]*\]\s*=)", item, maxsplit=1)  # a label may be >=65
        value = "".join(rest)
        if not (name.strip() and value.strip()):
            raise ModelError(f"{option} {item[:60]!r} lacks a name or a value. Write NAME=VALUE.")
        found[name.strip()] = value.strip()
    return found


def saved_solution(problem: Problem) -> Solution | None:
    """The saved solution that MODEL is, unless an option has changed its problem."""
    model = click.get_current_context().params["model"]
    saved = load_solution(model) if is_saved(model) else None
    return saved if saved is not None and saved.problem == problem else None


def _named(constraints: Iterable[str], problem: Problem) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in constraints:
        name, _, formula = (part.strip() for part in item.rpartition(":"))
        count = len(problem.tables.constraints) + len(found)
        name = name or f"constraint{count + 1}"
        if name in found:
            raise ModelError(f"--constraint: the name '{name}' is given twice. Rename one.")
        found[name] = formula
    return found
