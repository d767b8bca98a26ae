"""The sizes of impulses, as stems at their times."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from ocp.model.groups.families import split_name
from ocp.present.figures.style import literal, palette, symbol, time_axis
from ocp.solution.solution import Solution

_NAMED = 8  # members of a family that a key has room for


def sized(runs: Sequence[Solution]) -> dict[str, list[str]]:
    """By family, the impulses that have a size other than 0 in some run."""
    found: dict[str, dict[str, None]] = {}
    for run in runs:
        for name, occurrences in run.impulses.items():
            if any(occurrences.sizes):
                found.setdefault(split_name(name)[0], {})[name] = None
    return {family: list(names) for family, names in found.items()}


def draw(ax: Axes, runs: Sequence[Solution], colours: Sequence[Any], names: list[str]) -> None:
    """Colour tells the runs apart; or, in a single run, the members of a family."""
    by_member = len(runs) == 1 and len(names) > 1
    for run, colour in zip(runs, colours, strict=True):
        for name, own in zip(names, palette(len(names)), strict=False):
            if name in run.impulses and (found := run.impulses[name]).sizes:
                shown, label = own if by_member else colour, ", ".join(split_name(name)[1])
                ax.vlines(found.t, 0, found.sizes, shown, linewidth=1.0)
                ax.plot(found.t, found.sizes, "o", color=shown, ms=3.5, label=literal(label, 16))
    ax.hlines(0, runs[0].start, max(run.end for run in runs), "black", linewidth=0.5)
    problem = next(run.problem for run in runs if names[0] in run.impulses)
    family, entry = symbol(split_name(names[0])[0]), problem.impulses[names[0]]
    unit = f" ({literal(entry.unit, 24)})" * (entry.unit not in ("", "1"))
    ax.set(title=literal(entry.label, 32), ylabel=family + unit)
    time_axis(ax, problem)
    ax.margins(x=0.01)
    if by_member and len(names) <= _NAMED:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
