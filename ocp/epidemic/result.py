"""What the results of this part share: tables of indices, and notes on what was taken as given."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.formatting import first_few
from ocp.model.infection.compartments import held_controls
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import used
from ocp.results.blocks import Table

WIDEST = 8  # columns of numbers on a terminal
_MOST_MEMBERS = 12  # a contact matrix alone has hundreds of indices


def values_text(values: Mapping[str, float], most: int = 12) -> str:
    """As in "S = 990, I = 10"."""
    return first_few((f"{name} = {value:.6g}" for name, value in values.items()), most)


def index_cell(value: float) -> float | str:
    """A sensitivity index as it is shown."""
    return "undefined" if math.isnan(value) else round(value, 6) + 0.0


def indices_table(
    problem: Problem,
    indices: Mapping[str, float],
    subject: str,
    more: Sequence[Mapping[str, float]] = (),
) -> Table:
    """The indices that are not 0, the largest in size first. `more` are of further components."""
    columns = [indices, *more]

    def sizes(name: str) -> list[float]:
        return [-round(abs(np.nan_to_num(column.get(name, 0.0))), 9) for column in columns]

    moving = sorted({n: None for column in columns for n, i in column.items() if i != 0}, key=sizes)
    members = [name for name in moving if problem.tables.families.family_of(name)]
    hidden = set(members[_MOST_MEMBERS:])
    moving = [name for name in moving if name not in hidden]
    labels = {name: _label(problem, name) for name in moving}
    labelled = any(labels.values())
    rows = [
        [
            name,
            *(index_cell(column.get(name, 0.0)) for column in columns),
            *[labels[name]] * labelled,
        ]
        for name in moving
    ]
    heads = [f"Component {k + 1}" for k in range(len(columns))] if more else ["Index"]
    title = f"Sensitivity indices: the per cent change in {subject} for a 1% rise"
    title += f" ({len(hidden):,} smaller ones of single groups are in the JSON)" * bool(hidden)
    return Table(["Name", *heads, *[""] * labelled], rows, title)


def _label(problem: Problem, name: str) -> str:
    if name.endswith(".every"):
        return "Time between the impulses"
    if name in problem.equations.sizes or name in problem.impulses:
        return "Size of an impulse"
    return "Initial value" if name in problem.states else problem[name].label


def named(names: Iterable[str], values: Any) -> Named[float]:
    """Floats by name, with no negative zeros."""
    return Named(zip(names, (np.asarray(values, dtype=float) + 0.0).tolist(), strict=True))


def settings_notes(
    problem: Problem, assumed: bool, varied: str = "", frozen: bool = True
) -> list[str]:
    """How time, controls, free values and, if `assumed`, the table `assume` were treated."""
    e, epidemic, notes = problem.equations, problem.tables.epidemic, []
    if assumed and epidemic is not None and epidemic.assume:
        values = ", ".join(f"{name} = {entry}" for name, entry in epidemic.assume.items())
        notes.append(f"Taken from [epidemic] assume: {values}.")
    levels = named(problem.controls, held_controls(problem)[: len(problem.controls)])
    if held := {name: level for name, level in levels.items() if name != varied}:
        notes.append(f"Controls are constant: {values_text(held)}.")
    if frozen and used(e.f, e.t).any():
        notes.append(
            f"The rates depend on time and are frozen at t = {problem.numbers.start:g}. The "
            "result is that of the frozen model, and is no threshold for a seasonal one."
        )
    acting = {symbol.name() for symbol in ca.symvar(ca.vertcat(e.f, e.initial))}
    free = {n: problem.numbers.inputs[e.inputs.index(n)] for n in e.free if n in acting}
    if free:
        notes.append(f"Free values are at their first guess: {values_text(free)}.")
    return notes
