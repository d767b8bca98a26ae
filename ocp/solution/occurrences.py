"""When each impulse happened along a solution, and how large it was."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.switching import impulse_times
from ocp.model.tables import Time
from ocp.named import Named
from ocp.numerics.batch import Batch, column, used
from ocp.results.blocks import Table
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.impulses import outermost
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.samples import MOST_ROWS


@dataclass(frozen=True)
class Occurrences:
    """The times `t` within the horizon, as the model lists them, and the `sizes`, if it has any."""

    t: tuple[float, ...]
    sizes: tuple[float, ...]


def occurrences_along(form: StandardForm, trajectory: Trajectory) -> Named[Occurrences]:
    """By the name of each entry of [impulses]."""
    e, (start, end) = form.source.equations, trajectory.breaks[[0, -1]]
    times = impulse_times(e, trajectory.inputs)
    share, close = (times - start) / (end - start), SAME_TIME
    happens = (share >= -close) & (share <= 1 + (-close if used(e.end, e.w).any() else close))
    happens[list(outermost(form.source).last)] = True
    found = {}
    for name in form.source.impulses:
        own = [i for i, one in enumerate(e.impulses) if one.name == name and happens[i]]
        sizes = column(size for i in own if (size := e.impulses[i].amount) is not None)
        values = Batch("sizes", [e.p], [sizes])(trajectory.inputs[None])[0][0]
        found[name] = Occurrences(tuple(times[own].tolist()), tuple((values + 0.0).tolist()))
    for rule in e.rules:
        fired = tuple(time for name, time in trajectory.fired if name == rule.name)
        size = Batch("size", [e.p], [column([] if rule.amount is None else [rule.amount])])
        found[rule.name] = Occurrences(
            fired, (*size(trajectory.inputs[None])[0][0].tolist(),) * len(fired)
        )
    return Named(found)


def occurrence_table(impulses: Named[Occurrences], time: Time) -> Table:
    """A row for each, as far as a screen goes."""
    rows = [
        (name, time.dated(f"t = {t:.8g}").removeprefix("t = "), f"{size:.6g}" * bool(found.sizes))
        for name, found in impulses.items()
        for t, size in zip(found.t, found.sizes or np.zeros(len(found.t)), strict=True)
    ]
    more = [(f"... and {len(rows) - MOST_ROWS} more", "", "")] * (len(rows) > MOST_ROWS)
    return Table(("Impulse", "date" if time.calendar else "t", "size"), rows[:MOST_ROWS] + more)
