"""The commands `scan` and `uncertainty`."""

from __future__ import annotations

import math
from typing import Any

import click

import ocp
from ocp.cli.options import (
    gives_output,
    method_option,
    number,
    options,
    placement_options,
    takes_problem,
    tol_option,
    totals_options,
    values,
)
from ocp.cli.output import Output
from ocp.ensembles.variants import settable
from ocp.errors import ModelError
from ocp.model.problem import Problem
from ocp.results.blocks import Table


def _by_name(problem: Problem, items: tuple[str, ...]) -> dict[str, str]:
    parts = [item.partition("=") for item in items]
    names = settable(problem, [name for name, _, _ in parts])
    return {name: text.strip() for name, (_, _, text) in zip(names, parts, strict=True)}


@click.command()
@takes_problem
@click.option(
    "--vary",
    required=True,
    multiple=True,
    metavar="P=LOW:HIGH:N",
    help="N values of P; add :log for a logarithmic scale, or list them: P=1,2,5. Repeatable.",
)
@totals_options
@click.option("--starts", default=1, metavar="N", help="Try N starts at each point.")
@method_option
@tol_option()
@placement_options
@gives_output
def scan(problem: Problem, vary: tuple[str, ...], output: Output, **options: Any) -> int:
    """Solve MODEL at every point of a grid of values.

    With --out, rows are stored as they finish, and the same command resumes a run that was cut
    short. A point with no optimum is a row with its reason; the exit code is 1 only if all are.
    """
    grid = {}
    for name, text in _by_name(problem, vary).items():
        if not text:
            raise ModelError(f"--vary {name} has no values. Write {name}=LOW:HIGH:N.")
        grid[name] = values(text, f"--vary {name}")
    result = ocp.scan(problem, grid, out=output.folder, **options)
    solved = result.failed < len(result.rows)
    if output.folder is not None:
        output.path("scan-rows.jsonl")
    output.table("scan", result)
    outcomes = result.outcomes
    if outcomes:
        output.figure("scan", result, show="outcomes")
    if solved:
        output.figure("curves", result, show="curves")
    if {"cost", "burden"} <= set(outcomes):
        output.figure("tradeoff", result, show="tradeoff")
    output.finish("scan", result)
    return 0 if solved else 1


def _spread(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    text = text.strip().lstrip("±")
    return number(text.removesuffix("%"), "--spread") / (100 if text.endswith("%") else 1)


uncertain_options = options(
    click.option(
        "--seed", default=0, show_default=True, metavar="S", help="The seed of the draws."
    ),
    click.option(
        "--spread",
        callback=_spread,
        is_flag=False,
        flag_value="0.2",
        metavar="SHARE",
        help="Use uniform ranges about the model's values in place of [uncertainty]: 0.2 for ±20%.",
    ),
    click.option(
        "--vary",
        multiple=True,
        metavar="P[=LAW]",
        help='Vary only the values named so, each by its own law if given: "beta=uniform(1, 2)".',
    ),
    click.option(
        "--fit", metavar="FILE", help="Draw from the fit.json that `ocp fit --out` wrote."
    ),
)


def uncertain_inputs(problem: Problem, vary: tuple[str, ...], fit: str | None) -> Any:
    """What --vary and --fit ask to be drawn, as the verbs take it."""
    inputs: Any = {name: law or None for name, law in _by_name(problem, vary).items()} or None
    if fit is not None:
        from ocp.ensembles.joint import load_joint

        if vary:
            raise ModelError("--fit says which values vary. Give --fit or --vary, not both.")
        inputs = load_joint(fit)
    return inputs


@click.command()
@takes_problem
@click.option("--samples", default=200, show_default=True, metavar="N", help="Draw N samples.")
@uncertain_options
@click.option(
    "--of",
    multiple=True,
    metavar="FORMULA",
    help='Also give indices of a total, such as "peak(I)", or of a state over time.',
)
@click.option(
    "--simulate",
    is_flag=True,
    help="Simulate each sample with the controls off or held; no solves.",
)
@click.option(
    "--design", default="lhs", metavar="D", help="lhs (Latin hypercube, the default) or sobol."
)
@click.option(
    "--sobol",
    is_flag=True,
    help="Estimate Sobol indices directly, with N·(inputs + 1) more solves, not from a fit of "
    "polynomials to the sample.",
)
@click.option(
    "--strategies/--no-strategies",
    default=None,
    help="Compare every subset of the controls if the model names no strategies; or nothing.",
)
@click.option(
    "--wtp", metavar="LOW:HIGH:N", help="The willingness to pay, for the acceptability curves."
)
@method_option
@tol_option()
@placement_options
@gives_output
def uncertainty(
    problem: Problem,
    vary: tuple[str, ...],
    fit: str | None,
    wtp: str | None,
    output: Output,
    **options: Any,
) -> int:
    """Solve MODEL for random samples of its uncertain values.

    With --out, rows are stored as they finish, and the same command resumes a run that was cut
    short. A sample with no optimum is a row with its reason; the exit code is 1 only if all are.
    """
    inputs = uncertain_inputs(problem, vary, fit)
    prices = None if wtp is None else values(wtp, "--wtp")
    result = ocp.uncertainty(problem, inputs, wtp=prices, out=output.folder, **options)
    if output.folder is not None:
        _write(output, result)
    output.finish("uncertainty", result)
    return 0 if result.failed < len(result.rows) else 1


def _write(output: Output, result: ocp.Uncertainty) -> None:
    output.path("uncertainty-rows.jsonl")
    output.table("samples", result)
    if result.bands:
        columns = {"share of horizon" if result.relative else "t": result.t}
        for name, band in result.bands.items():
            columns |= {f"{name} {level}": row for level, row in vars(band).items()}
        output.table("bands", Table.of_columns(columns).with_dates(result.problem.tables.time))
        output.figure("bands", result, show="bands")
    if result.prcc:
        output.table("indices", _index_table(result))
        output.figure("indices", result, show="indices")
    if result.prcc_over_time:
        courses = {"t": result.t}
        for name, found in result.prcc_over_time.items():
            for key, one in found.items():
                courses |= {f"{name} by {key}": one.value, f"{name} by {key}, p": one.p}
        output.table("prcc_over_time", Table.of_columns(courses))
        output.figure("prcc_over_time", result, show="over time")
    if curves := result.acceptability:
        columns = {"willingness to pay": curves.wtp, **curves.probability}
        output.table("acceptability", Table.of_columns(columns))
        output.figure("acceptability", result, show="acceptability")


def _index_table(result: ocp.Uncertainty) -> Table:
    groups: list[tuple[str, str, Any]] = [
        (output, "prcc", found) for output, found in result.prcc.items()
    ]
    for output, sobol in result.sobol.items():
        groups += [(output, "sobol first", sobol.first), (output, "sobol total", sobol.total)]
    rows = [
        [output, index, name, e.value, e.low, e.high, getattr(e, "p", math.nan)]
        for output, index, found in groups
        for name, e in found.items()
    ]
    return Table(("output", "index", "input", "value", "low", "high", "p"), rows)
