"""One solution, or several overlaid: controls, states and costates over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import AutoLocator

from ocp.errors import ModelError
from ocp.formatting import significant
from ocp.model.problem import Problem
from ocp.numerics.batch import Array
from ocp.optimality.sizes import sizes_of
from ocp.present.figures.curves import heat_map, impulses, switches
from ocp.present.figures.curves import phase as portraits
from ocp.present.figures.curves.limits import limits, mark
from ocp.present.figures.curves.quantities import Panel, Quantity, choose, combined, whole_of
from ocp.present.figures.style import (
    COLOURS,
    DASHES,
    GREY,
    legend_above,
    line_looks,
    literal,
    palette,
    panels,
    root_figure,
    time_axis,
)
from ocp.solution.solution import Solution

_PANEL = (2.75, 1.95)  # inches
PAST: dict[str, Any] = {"facecolor": "#F3EFE4", "edgecolor": "#D8D2C0", "linewidth": 0.5}
_BEFORE: dict[str, Any] = {"color": "black"}
_SIGNED = ("controls", "costates")  # which a logarithmic scale would not show


def draw(
    result: Any,
    axes: Any = None,
    names: Any = None,
    phase: Sequence[str] | None = None,
    log: bool = False,
    columns: int | None = None,
) -> Figure:
    """A panel for each of `names`; by default the impulses, controls, states and costates.

    A name is one of the model's, `lambda_X`, a formula, or "controls", "states", "definitions",
    "costates" or "constraints"; names in an inner list share a panel. `phase` gives two or three
    names to draw against each other instead. `log` puts all but controls and costates on a
    logarithmic scale. A family has one panel, which for a large one is a heat map; overlaid
    solutions show its total, or its mean if it is not a state.
    """
    solutions = _labelled(result)
    if phase is not None:
        return portraits.draw(solutions, axes, phase)
    runs = list(solutions.values())
    idle = all(one.status == "simulated" and not np.any([*one.controls.values()]) for one in runs)
    priced = len(runs) == 1 and _has_prices(runs[0])
    kinds = ["controls"] * (not idle) + ["states"] + ["costates"] * priced
    chosen, problem = choose(runs, names, kinds), runs[0].problem
    chosen = [combined(problem, panel) for panel in chosen] if len(runs) > 1 else chosen
    if not (columns is None or (isinstance(columns, int) and columns > 0)):
        raise ModelError(f"columns is {columns!r}. Give a whole number, 1 or more.")
    shared = any(len(panel) > 1 for panel in chosen)
    pulsed = impulses.sized(runs) if names is None else {}
    figure, made = time_panels(len(pulsed) + len(chosen), axes, shared, columns)
    # Where curves share a panel, colour tells them apart and only dashes are left for the runs.
    by_dashes = shared and len(runs) > 1
    if by_dashes and len(runs) > len(DASHES):
        raise ModelError(
            f"Curves that share a panel can be told apart for {len(DASHES)} solutions, not for "
            f"{len(runs)}. Choose a few `names`, or overlay fewer solutions."
        )
    looks = [look | {"color": "black"} if by_dashes else look for look in line_looks(len(runs))]
    lined = {}
    for ax, members in zip(made, pulsed.values(), strict=False):
        impulses.draw(ax, runs, [look["color"] for look in looks], members)
    for ax, panel in zip(made[len(pulsed) :], chosen, strict=True):
        large = len(runs) == 1 and len(panel) > len(COLOURS) and whole_of(problem, panel)
        if large and panel[0].values(runs[0]) is not None:
            rows = [_drawn(runs[0], one) for one in panel]
            heat_map.draw(ax, runs[0], panel, rows, log and panel[0].kind not in _SIGNED)
            continue
        lined[ax] = panel
        for one, look in zip(runs, looks, strict=True):
            _draw_run(ax, one, panel, look, alone=len(runs) == 1)
        if not ax.lines:
            raise ModelError(f"A simulation has no costate of {panel[0].name}. Draw a solution.")
    key = mark_limits(list(lined), list(lined.values()), runs, [look["color"] for look in looks])
    key += mark_past(lined, runs[0])
    key += switches.mark(lined, runs[0]) if len(runs) == 1 else []
    for ax, panel in lined.items():
        if log and panel[0].kind not in _SIGNED:
            _log_scale(ax)
        else:
            reach_zero(ax)
        label_panel(ax, problem, panel, dashed=len(runs) == 1)
    if axes is None:
        label_time_once(made)
    named = [(literal(n, 40), Line2D([], [], **x)) for n, x in zip(solutions, looks, strict=True)]
    if key := named * (len(runs) > 1) + key:
        legend_above(made[0], axes is None, key)
    return figure


def mark_past(lined: Mapping[Axes, Panel], solution: Solution) -> list[tuple[str, Any]]:
    """Draw what led up to today, on a shaded ground, and return its key."""
    if solution.past is None:
        return []
    t = np.append(solution.past.t[:-1], np.nextafter(solution.start, -np.inf))
    for ax, panel in lined.items():
        ax.axvspan(t[0], solution.start, zorder=0, **PAST)
        for one, look in zip(panel, line_looks(len(panel)), strict=True):
            if one.kind not in ("costates", "constraints"):
                with suppress(ModelError):  # a formula with a total has no past
                    curve(
                        ax, solution, one, t, linewidth=1.0, **look if len(panel) > 1 else _BEFORE
                    )
    return [("Before today", Patch(**PAST))]


def mark_limits(
    made: Sequence[Axes], chosen: Sequence[Panel], runs: Sequence[Solution], colours: Sequence[Any]
) -> list[tuple[str, Any]]:
    """Draw the limits on what each panel shows, and return their key."""
    key: dict[str, Any] = {}
    for run, colour in zip(runs, colours if len(runs) > 1 else [GREY], strict=True):
        every = limits(run)
        for ax, panel in zip(made, chosen, strict=False):
            key |= mark(ax, run, [pair for one in panel for pair in one.levels(run, every)], colour)
    return list(key.items())


def time_panels(
    count: int, axes: Any, shared: bool = False, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    """Panels for curves over time. Those that curves share are wider, for their keys."""
    size = (_PANEL[0] + 0.6 * shared, _PANEL[1]) if count > 1 else (4.6, 2.8)
    return panels(count, axes, columns or columns_for(count, shared), size)


def reach_zero(ax: Axes) -> None:
    """Begin the axis at 0 if the curves come near it, lest a low level look like none."""
    if 0 < ax.dataLim.y0 < ax.dataLim.y1 / 3:
        ax.set_ylim(bottom=0)


def columns_for(count: int, wide: bool = False) -> int:
    """Three columns fit a journal's page; many panels get four, if that leaves fewer holes."""
    if count <= 4:
        return 2 if count == 4 else count
    return 3 if wide or count <= 9 or (count <= 15 and -count % 3 <= -count % 4) else 4


def label_time_once(made: Sequence[Axes]) -> None:
    """Keep the label of the time axis only at the foot of each column."""
    grid: Any = made[0].get_gridspec()
    for ax in made[: -grid.ncols]:
        ax.set_xlabel("")


def label_panel(ax: Axes, problem: Problem, panel: Panel, dashed: bool = False) -> None:
    """The title and the axes of a panel, and a key beside it if it has several curves."""
    time_axis(ax, problem)
    ax.margins(x=0.01)
    if isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
        locator.set_params(steps=[1, 2, 5, 10])  # labels like 2022.5 run into each other
    if len(panel) == 1:
        ax.set_title(panel[0].title(problem, combined=True))
        ax.set_ylabel(panel[0].axis(problem, titled=True))
        return
    kinds, whole = {one.kind for one in panel}, whole_of(problem, panel)
    keys = [literal(one.labels, 16) if whole else one.symbol for one in panel]
    if whole:
        ax.set(title=whole.title(problem), ylabel=whole.axis(problem, titled=True))
    elif len(kinds) == 1 and kinds != {"formula"}:
        span = f" {panel[0].symbol} to {panel[-1].symbol}" * (len(panel) > len(COLOURS))
        ax.set_title(panel[0].kind.capitalize() + span)
    if not (whole or kinds & {"costates", "formula", "constraints"}):
        units = {problem[one.name].unit for one in panel}
        ax.set_ylabel(literal(units.pop(), 24) if len(units) == 1 and units != {"1"} else "")
    if len(panel) <= len(COLOURS):
        handles = [Line2D([], [], **look) for look in line_looks(len(panel), dashed)]
        ax.legend(handles, keys, loc="upper left", bbox_to_anchor=(1, 1), handlelength=2.2)
        return
    scale = ScalarMappable(Normalize(-0.5, len(panel) - 0.5), ListedColormap(palette(len(panel))))
    bar = root_figure(ax).colorbar(scale, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    marked = np.linspace(0, len(panel) - 1, 4).round().astype(int).tolist()
    bar.set_ticks(marked, labels=[keys[i] for i in marked])
    bar.outline.set_linewidth(0)


def curve(ax: Axes, solution: Solution, one: Quantity, t: Array | None = None, **look: Any) -> None:
    """Draw one quantity, if the solution has it."""
    if (values := _drawn(solution, one, t)) is not None:
        ax.plot(solution.t if t is None else t, values, **look)


def _drawn(solution: Solution, one: Quantity, t: Array | None = None) -> Any:
    values = one.values(solution, t)
    if values is None:
        return None
    # An axis would magnify the rounding errors of a constant, or of a costate that is 0.
    if one.kind == "costates" and not one.members and _negligible(solution, one.name):
        values = np.zeros_like(values)
    if np.isfinite(values).all() and np.ptp(values) <= 1e-9 * np.abs(values).max():
        values = np.full_like(values, significant(values[0], 8))
    return values


def _has_prices(solution: Solution) -> bool:
    """Whether any costate is more than rounding. None is where no state bears on the optimum."""
    if not solution.costates:
        return False
    sizes = sizes_of(solution.form, solution.trajectory)
    worth = np.abs([*solution.costates.values()]).max(axis=1)
    worth *= sizes.states[: len(worth)]
    return bool(worth.max() > 1e-12 * sizes.objective)


def _negligible(solution: Solution, state: str) -> bool:
    """Whether all of a state is worth next to nothing beside the others."""
    worth = {
        name: np.abs(costate).max() * np.abs(solution.states[name]).max()
        for name, costate in solution.costates.items()
    }
    largest = max(np.abs(costate).max() for costate in solution.costates.values())
    small = np.abs(solution.costates[state]).max() <= 1e-9 * largest
    return bool(small and worth[state] <= 1e-9 * max(worth.values()))


def _draw_run(
    ax: Axes, solution: Solution, panel: Panel, look: dict[str, Any], alone: bool
) -> None:
    for one, own in zip(panel, line_looks(len(panel)), strict=True):
        own["linewidth"] = 1.0 if len(panel) > len(COLOURS) else 1.4
        own["linestyle"] = (own if alone else look)["linestyle"]
        curve(ax, solution, one, **own if len(panel) > 1 else look)
    if (
        len(panel) == 1
        and panel[0].kind == "controls"
        and panel[0].name in solution.problem.controls
    ):
        _mark_range(ax, solution, panel[0].name)


def _mark_range(ax: Axes, solution: Solution, name: str) -> None:
    """Show a control's bounds, unless they are so far off that they would flatten the curve."""
    numbers, i = solution.problem.numbers, list(solution.controls).index(name)
    low, high, values = numbers.lower[i], numbers.upper[i], solution.controls[name]
    if name in solution.problem.equations.ranges:
        return  # bounds that move are drawn as limits
    reach = np.ptp(values) if np.ptp(values) > 1e-6 * (high - low) else np.inf
    for bound in (low, high) if low < high else ():
        if np.isfinite(bound) and np.abs(values - bound).min() <= 3 * max(
            reach, np.abs(values).max()
        ):
            ax.hlines(bound, solution.start, solution.end, GREY, linewidth=0.5, alpha=0.5, zorder=1)


def _log_scale(ax: Axes) -> None:
    values = np.concatenate([np.asarray(line.get_ydata()) for line in ax.lines])
    values = values[np.isfinite(values) & (values > 0)]
    if values.size:
        ax.set_yscale("log", nonpositive="mask")
        if values.min() < 1e-8 * values.max():  # further down there is only the solver's error
            ax.set_ylim(1e-8 * values.max(), 3 * values.max())


def _labelled(result: Any) -> dict[str, Solution]:
    """Solutions by their labels. Those in a list are labelled by what tells them apart."""
    given = result if isinstance(result, Mapping) else None
    runs = [result] if isinstance(result, Solution) else list(given.values() if given else result)
    if not runs or not all(isinstance(one, Solution) for one in runs):
        raise ModelError("Only solutions can be overlaid. Give results of solve or of simulate.")
    labels = [str(key) for key in given] if given else _differences(runs)
    if len(set(labels)) < len(labels):
        labels = [f"{i}: {label}" for i, label in enumerate(labels, 1)]
    return dict(zip(labels, runs, strict=True))


def _differences(runs: Sequence[Solution]) -> list[str]:
    problems = [one.problem for one in runs]
    common = [
        n for n in problems[0].equations.names if all(n in p.equations.names for p in problems)
    ]
    differing = [n for n in (*common, "end") if len({str(p[n]) for p in problems}) > 1][:3]
    if differing:
        return [", ".join(f"{name} = {p[name]}" for name in differing) for p in problems]
    statuses = [one.status for one in runs]
    return statuses if len(set(statuses)) > 1 else [one.method for one in runs]
