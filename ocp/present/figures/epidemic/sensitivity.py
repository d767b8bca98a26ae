"""Sensitivity indices as bars, the largest on top."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ocp.epidemic.indices.sensitivity import Sensitivity
from ocp.epidemic.reproduction.components import Component
from ocp.epidemic.reproduction.number import Threshold
from ocp.present.figures.style import COLOURS, literal, panels, symbol

_MOST_BARS = 25


def draw(result: Sensitivity | Threshold, axes: Any = None) -> Figure:
    """Indices that are 0 or undefined get no bar. Each component of R0 has a panel."""
    if isinstance(result, Sensitivity):
        parts = {"$R_0$" if result.of == "r0" else literal(result.subject): result}
    else:
        # The caller's axes may be only one, which then shows R0 itself.
        several = result.detailed if axes is None else ()
        each: Sequence[Component | Threshold] = several if several else (result,)
        parts = {
            f"$R_{{0,{k}}}$" if several else "$R_0$": Sensitivity(
                result.problem, "r0", one.r0, one.indices, one.other_indices
            )
            for k, one in enumerate(each, 1)
        }
    bars = max(min(len(one.ranked()), _MOST_BARS) for one in parts.values())
    size = (4.8 if len(parts) == 1 else 3.7, 0.9 + 0.21 * max(bars, 4))
    figure, made = panels(len(parts), axes, min(len(parts), 2), size)
    for ax, (subject, one) in zip(made, parts.items(), strict=True):
        _bars(ax, one, subject)
    return figure


def _bars(ax: Axes, result: Sensitivity, subject: str) -> None:
    ranked = [(name, index) for name, index in result.ranked().items() if not math.isnan(index)]
    shown = dict(ranked[:_MOST_BARS])
    colours = [COLOURS[1] if index > 0 else COLOURS[0] for index in shown.values()]
    bars = ax.barh(range(len(shown)), list(shown.values()), color=colours, height=0.7)
    ax.bar_label(bars, [f"{i:+.3g}".replace("-", "−") for i in shown.values()], padding=3, size=8)
    labels = ["initial " * (name in result.problem.states) + symbol(name) for name in shown]
    ax.set_yticks(range(len(shown)), labels)
    ax.axvline(0, color="black", linewidth=0.7)
    low, high = min([0, *shown.values()]), max([0, *shown.values()])
    room = 0.22 * (high - low or 1)
    ax.set(xlim=(low - room * (low < 0), high + room), ylim=(max(len(shown), 1) - 0.4, -0.6))
    part = f": the {_MOST_BARS} largest" * (len(ranked) > _MOST_BARS)
    ax.set_title(f"Sensitivity of {subject} ({result.value:.6g}){part}")
    ax.set_xlabel("Per cent change for a 1% rise" if shown else "No index is defined and not 0")
