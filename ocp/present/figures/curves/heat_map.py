"""A large family in one panel: time along, its groups upwards, and its values as colours."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from ocp.numerics.batch import Array
from ocp.present.figures.curves.quantities import Panel, whole_of
from ocp.present.figures.style import literal, root_figure, time_axis
from ocp.solution.solution import Solution

_MOST_TICKS = 8
_DECADES = 8  # of a logarithmic scale; further down there is only the solver's error
_STRAY = 1e-6  # a smaller share of the largest value is no change of sign


def draw(ax: Axes, solution: Solution, panel: Panel, rows: Sequence[Array], log: bool) -> None:
    """`rows` has each member's values. Those of both signs get a scale that is white at 0."""
    values = np.ma.masked_invalid(rows)
    low, high = (float(np.ma.filled(end, 0.0)) for end in (values.min(), values.max()))
    size = max(-low, high) or 1.0
    colours, norm = "viridis", Normalize(min(low, 0.0), max(high, 0.0) if low or high else 1.0)
    if log and high > 0:
        norm = LogNorm(max(low, high / 10**_DECADES), high)
    elif min(-low, high) > _STRAY * size:
        colours, norm = "RdBu_r", Normalize(-size, size)
    t = solution.t
    edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    bands = np.arange(len(panel) + 1) - 0.5
    mesh = ax.pcolormesh(edges, bands, values, cmap=colours, norm=norm, rasterized=True)
    marked = range(0, len(panel), -(-len(panel) // _MOST_TICKS))
    ax.set_yticks(marked, [literal(panel[i].labels, 16) for i in marked])
    whole = whole_of(solution.problem, panel)
    assert whole is not None
    ax.set(title=whole.title(solution.problem) or whole.symbol)
    time_axis(ax, solution.problem)
    bar = root_figure(ax).colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(whole.axis(solution.problem, titled=True))
    bar.outline.set_linewidth(0)
