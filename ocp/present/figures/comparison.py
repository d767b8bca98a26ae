"""A model's strategies: on the cost-effectiveness plane, or over time."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.economics.comparison import Comparison
from ocp.economics.outcomes import NO_CONTROL, discount
from ocp.errors import ModelError
from ocp.model.groups.values import by_key
from ocp.present.figures import style
from ocp.present.figures.curves.quantities import combined, quantity
from ocp.present.figures.curves.solution import mark_limits
from ocp.present.figures.ranking import plane

_MOST_PANELS = 12


def draw(comparison: Comparison, axes: Any = None, show: str = "plane") -> Figure:
    """The plane, or with `show="curves"` the controls and the infected states by strategy."""
    if show == "curves":
        return _curves(comparison, axes)
    if show != "plane":
        raise ModelError(f"A comparison cannot show {show!r}. Choose 'plane' or 'curves'.")
    problem = comparison.problem
    written, suffix = problem.tables.economics, ", discounted" * (discount(problem) > 0)
    cost, burden = written.get("cost"), written.get("burden")
    effect = "Infections averted" if burden is None else f"{burden.label or 'Burden'} averted"
    effect += f" ({burden.unit})" if burden and burden.unit else ""
    price = (cost and cost.label) or "Cost"
    price += f" ({cost.unit})" if cost and cost.unit else ""
    return plane(comparison, axes, effect + suffix, price + suffix)


def _curves(comparison: Comparison, axes: Any) -> Figure:
    problem, epidemic = comparison.problem, comparison.problem.tables.epidemic
    states = epidemic.infected if epidemic else tuple(problem.states)
    families, first = problem.tables.families, comparison.solutions[NO_CONTROL]
    controls = list(by_key(problem.controls, families).values())[: _MOST_PANELS - 3]
    names = [*controls, *by_key(states, families).values()][:_MOST_PANELS]
    chosen = [combined(problem, [quantity(first, name) for name in members]) for members in names]
    # With more strategies than colours, those on the frontier come first.
    others = [name for name in comparison.solutions if name != NO_CONTROL]
    drawn = sorted(others, key=lambda name: name not in comparison.frontier)[: len(style.COLOURS)]
    looks = {NO_CONTROL: {"color": style.GREY, "linewidth": 1.0}} | {
        name: {"color": colour, "linestyle": dashes}
        for name, colour, dashes in zip(drawn, style.COLOURS, cycle(style.DASHES))
    }
    figure, made = style.panels(len(names), axes, columns=2 if len(names) == 4 else 3)
    runs = [comparison.solutions[key] for key in looks]
    for ax, (one,) in zip(made, chosen, strict=True):
        pairs = zip(runs, looks.values(), strict=True)
        handles = [ax.plot(run.t, np.asarray(one.values(run)), **look)[0] for run, look in pairs]
        title = (
            one.title(problem, combined=True)
            if one.members
            else style.name_label(problem, one.name)
        )
        ax.set(title=title, ylabel=one.axis(problem))
        style.time_axis(ax, problem)
    labels = [style.literal(name, 28) for name in looks]
    limits = mark_limits(made, chosen, runs, [look["color"] for look in looks.values()])
    style.legend_above(made[-1], axes is None, [*zip(labels, handles, strict=True), *limits])
    return figure
