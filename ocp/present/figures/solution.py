"""States, controls and costates over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from ocp.present.figures.style import COLOURS, literal, name_label, panels, time_label
from ocp.solution.solution import Solution


def draw(solution: Solution, axes: Any = None) -> Figure:
    """A panel for each control, state and costate."""
    return overlay({solution.method: solution}, axes)


def overlay(solutions: Mapping[str, Solution], axes: Any = None) -> Figure:
    """The same for several solutions of one model."""
    first = next(iter(solutions.values()))
    problem = first.problem
    wanted = [
        (kind, n) for kind in ("controls", "states", "costates") for n in getattr(first, kind)
    ]
    figure, made = panels(len(wanted), axes)
    for ax, (kind, name) in zip(made, wanted, strict=True):
        for i, (label, one) in enumerate(solutions.items()):
            style = "--" if i else "-"
            ax.plot(one.t, getattr(one, kind)[name], style, color=COLOURS[i], label=literal(label))
        title = f"Costate of {name}" if kind == "costates" else name_label(problem, name)
        ax.set_title(title, fontsize=9)
        ax.set_xlabel(time_label(problem), fontsize=8)
    if len(solutions) > 1:
        made[0].legend(frameon=False, fontsize=8)
    return figure
