"""The command `fit`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

import ocp
from ocp.cli.options import (
    file_options,
    gives_output,
    number,
    starts_options,
    takes_problem,
)
from ocp.cli.output import Output
from ocp.errors import ModelError
from ocp.files import same_file
from ocp.fitting.writing import check_target
from ocp.model.problem import Problem
from ocp.results.blocks import Table


def _observed(items: Iterable[str]) -> dict[str, str]:
    """COLUMN=FORMULA; a lone name is both."""
    found: dict[str, str] = {}
    for item in items:
        parts = [part.strip() for part in re.split(r"(?<![<>=!])=(?!=)", item)]
        column = "=".join(parts[:-1]) or parts[-1]
        if column in found:
            raise ModelError(f"--observe: the column '{column}' is given twice. Keep one.")
        found[column] = parts[-1]
    return found


def _by_column(
    items: Iterable[str], columns: Iterable[str], read: Callable[[str], Any]
) -> dict[str, Any]:
    """VALUE for every column, and COLUMN=VALUE for one."""
    found: dict[str, Any] = {}
    for item in sorted(items, key=lambda item: "=" in item):
        column, equals, value = (part.strip() for part in item.rpartition("="))
        found |= dict.fromkeys([column] if equals else columns, read(value))
    return found


def _chosen(items: Iterable[str]) -> dict[str, list[str]]:
    """COLUMN=VALUE. A column may be given several values, and an empty one picks empty cells."""
    found: dict[str, list[str]] = {}
    for item in items:
        column, equals, value = (part.strip() for part in item.partition("="))
        if not (equals and column):
            raise ModelError(f"--where {item[:60]!r} lacks a name or a value. Write COLUMN=VALUE.")
        found.setdefault(column, []).append(value)
    return found


@click.command()
@takes_problem
@click.argument("data")
@click.option(
    "--estimate",
    metavar="P,P",
    multiple=True,
    required=True,
    help="Parameters and initial values to estimate. Give bounds as P=LOW:HIGH, or a prior as "
    '"P=lognormal(2.6, 0.2)".',
)
@click.option(
    "--observe",
    metavar="COLUMN=FORMULA",
    multiple=True,
    required=True,
    help="What a column measures. integral(...) is a total over each reporting interval, as in "
    '"cases=integral(incidence)". Repeatable.',
)
@click.option(
    "--loss",
    metavar="[COLUMN=]LOSS",
    multiple=True,
    help="least-squares (the default), log, poisson or negative-binomial.",
)
@click.option("--sd", metavar="[COLUMN=]X", multiple=True, help="A known standard deviation.")
@click.option("--time", metavar="COLUMN", help="The column of times, if its name does not say.")
@click.option("--origin", metavar="WHEN", help="The year, date or number of the model's start.")
@click.option(
    "--until",
    metavar="WHEN",
    help="Fit the rows up to this date or time, and test the forecast on the later ones. By "
    "default, fit those up to the model's end.",
)
@click.option("--dates", metavar="ORDER", help="dmy, mdy or ymd, where the dates leave it open.")
@click.option("--weeks", metavar="CALENDAR", help="iso or mmwr, where the weeks leave it open.")
@click.option("--period", metavar="DT", help="The time that each total covers, in model units.")
@click.option(
    "--gaps",
    metavar="MEANING",
    help="For blanks or zeros between totals: accumulate (a value covers the time since the last "
    "report) or missing.",
)
@click.option(
    "--cumulative", metavar="COLUMN", multiple=True, help="This column holds running totals."
)
@click.option("--where", metavar="COLUMN=VALUE", multiple=True, help="Use only these rows.")
@click.option("--sum", is_flag=True, help="Add up the rows of each time.")
@file_options
@starts_options(8)
@click.option(
    "--write", type=click.Path(path_type=Path), metavar="FILE", help="Save the fitted model."
)
@click.option("--force", "--overwrite", is_flag=True, help="Let --write replace a file.")
@gives_output
def fit(
    problem: Problem,
    data: str,
    estimate: tuple[str, ...],
    observe: tuple[str, ...],
    loss: tuple[str, ...],
    sd: tuple[str, ...],
    period: str | None,
    where: tuple[str, ...],
    write: Path | None,
    force: bool,
    output: Output,
    **options: Any,
) -> None:
    """Estimate parameters and initial values of MODEL from the table DATA (CSV or xlsx).

    The controls are off, unless --set holds them constant. The search begins at the model's values.
    """
    if write is not None:
        check_target(write, force)
        if same_file(write, data):
            raise ModelError(f"--write {write}: that is the data. Choose another name.")
    output.protect(data, "estimates.csv", "residuals.csv")
    formulas = _observed(observe)
    result = ocp.fit(
        problem,
        data,
        estimate,
        formulas,
        loss=_by_column(loss, formulas, str),
        sd=_by_column(sd, formulas, lambda text: number(text, "--sd")),
        period=None if period is None else number(period, "--period"),
        where=_chosen(where),
        **options,
    )
    if write is not None:
        result.write(write, force)
        output.remarks.append(f"Wrote the fitted model to {write}")
        if held := [name for name, entry in problem.controls.items() if entry.range is None]:
            output.remarks.append(
                f"It holds {', '.join(held)} constant, as the fit did. To optimise a control, "
                f'give it a range again, as in --set "{held[0]}=[LOW,HIGH]".'
            )
    rows = [(name, e.value, e.low, e.high, e.note) for name, e in result.estimates.items()]
    output.table("estimates", Table(("name", "value", "low", "high", "note"), rows))
    output.table("residuals", result)
    output.figure("fit", result)
    output.finish("fit", result)
