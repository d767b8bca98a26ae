"""The direct solution drawn over the indirect one, and their difference."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ocp.numerics.batch import Array
from ocp.optimality.sizes import costate_sizes, sizes_of
from ocp.present.figures.curves import solution as courses
from ocp.present.figures.curves.quantities import Panel, choose
from ocp.present.figures.style import COLOURS, GREY, legend_above, palette, time_axis
from ocp.solution.solution import Solution
from ocp.verification.verdict import Verification

_KINDS = ("controls", "states", "costates")
_FLOOR = 1e-14


def draw(result: Verification, axes: Any = None, names: Any = None) -> Figure:
    """Lines for the solution that was checked, and circles for the indirect one.

    The last panels give the largest difference among the controls, the states and the costates,
    each relative to its size. A second opinion is judged by its objective alone, and has no such
    panels. With neither, the checked solution is drawn alone.
    """
    ours, theirs = result.solution, result.other
    if theirs is None:
        figure = courses.draw(ours, axes, names)
        if axes is None:
            # Both would take the same place above the panels.
            entitle = figure.legends[0].set_title if figure.legends else figure.suptitle
            entitle(f"Verdict: {result.verdict}. There is no second solution to draw.")
        return figure
    compared = theirs is result.indirect
    chosen = choose([ours], names, _KINDS if compared else _KINDS[:2])
    kinds = [kind for kind in _KINDS if compared and getattr(ours, kind)]
    role = "Indirect" if compared else "Second opinion"
    count, shared = len(chosen) + len(kinds), any(len(panel) > 1 for panel in chosen)
    figure, made = courses.time_panels(count, axes, shared)
    for ax, panel in zip(made, chosen, strict=False):
        _both(ax, ours, theirs, panel)
    for ax, kind in zip(made[len(chosen) :], kinds, strict=True):
        _difference(ax, ours, theirs, kind, result.gap_limits[kind])
    if axes is None:
        courses.label_time_once(made)
    key = {
        f"Checked ({ours.method})": Line2D([], [], color=GREY if shared else COLOURS[0]),
        f"{role} ({theirs.method})": Line2D([], [], **_circles(GREY if shared else COLOURS[1])),
    }
    limits = courses.mark_limits(made, chosen, [ours], [GREY])
    legend_above(made[0], axes is None, [*key.items(), *limits])
    return figure


def _circles(colour: Any, size: float = 4) -> dict[str, Any]:
    return {"marker": "o", "ls": "", "color": colour, "fillstyle": "none", "markersize": size}


def _both(ax: Axes, ours: Solution, theirs: Solution, panel: Panel) -> None:
    marks = theirs.start + (np.arange(16) + 0.5) / 16 * (theirs.end - theirs.start)
    alone = len(panel) == 1
    for one, colour in zip(panel, palette(len(panel)), strict=True):
        courses.curve(ax, ours, one, color=colour, linewidth=1.6 if alone else 1.0)
        look = _circles(COLOURS[1]) if alone else _circles(colour, 2.5)
        courses.curve(ax, theirs, one, marks, markeredgewidth=0.8, **look)
    courses.label_panel(ax, ours.problem, panel)


def _difference(ax: Axes, ours: Solution, theirs: Solution, kind: str, limit: float) -> None:
    shares = (ours.t - ours.start) / (ours.end - ours.start)
    # Between the drawing times, so that no point falls on a jump, where either side is right.
    shares = np.concatenate([[0], (shares[1:] + shares[:-1]) / 2, [1]])
    at = [one.at(one.start + shares * (one.end - one.start)) for one in (ours, theirs)]
    a, b = (np.column_stack(list(getattr(samples, kind).values())) for samples in at)
    gap = (np.abs(a - b) / _sizes(theirs, kind)).max(axis=1)
    ax.semilogy(at[0].t, np.maximum(gap, _FLOOR), color=COLOURS[2], linewidth=0.9)
    ax.axhline(limit, color=GREY, linestyle=":", linewidth=1)
    top = max(limit, gap.max())
    ax.set_ylim(max(min(gap.min(), limit / 1e3), top * 1e-10), top * 40)
    note = "limit of the mean" if kind == "controls" else "limit"
    place = ("axes fraction", "data")
    ax.annotate(
        note, (0.02, limit), (0, 2), xycoords=place, textcoords="offset points", color=GREY, size=8
    )
    ax.set(title=f"Difference in the {kind}", ylabel="Relative")
    time_axis(ax, ours.problem)
    ax.margins(x=0.01)


def _sizes(solution: Solution, kind: str) -> Array:
    """The sizes that the verdict's gaps are relative to."""
    sizes, numbers = sizes_of(solution.form, solution.trajectory), solution.problem.numbers
    if kind == "controls":
        width = numbers.upper - numbers.lower
        return np.where(np.isfinite(width) & (width > 0), width, sizes.controls)
    found = sizes.states if kind == "states" else costate_sizes(solution.trajectory, sizes)
    return found[: len(solution.problem.states)]
