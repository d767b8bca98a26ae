"""The effective reproduction number over time."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ocp.epidemic.reproduction.effective import EffectiveR
from ocp.present.figures.style import COLOURS, DASHES, GREY, legend_above, panels, time_axis


def draw(result: EffectiveR, axes: Any = None) -> Figure:
    """Beside it, where they differ, the number for the same states with the controls at 0."""
    figure, (ax,) = panels(1, axes, size=(5.0, 2.8))
    ax.axhline(1, color="black", linewidth=0.7)
    ax.plot(result.t, result.r, color=COLOURS[0], label="With the controls", zorder=3)
    if not np.allclose(result.r, result.without_controls, equal_nan=True):
        look: dict[str, Any] = {"color": GREY, "linestyle": DASHES[1]}
        ax.plot(result.t, result.without_controls, label="Same states, controls at 0", **look)
        legend_above(ax, axes is None)
    ax.set_ylabel("Effective reproduction number")
    time_axis(ax, result.problem)
    ax.set_ylim(bottom=0)
    return figure
