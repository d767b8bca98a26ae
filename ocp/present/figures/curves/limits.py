"""The limits that a solution's constraints set, drawn on the curves that they restrict."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ocp.model.goals import Inequality
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, column, used
from ocp.present.figures.style import GREY
from ocp.solution.evaluation import path_at
from ocp.solution.solution import Solution

_LINE: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": (0, (3, 2))}
_MARK: dict[str, Any] = {"color": "black", "marker": "<", "markersize": 5, "linestyle": ""}
_SHADE: dict[str, Any] = {"alpha": 0.16, "linewidth": 0}
_ROUNDING = 1e-9  # two curves that are computed from the same states differ by no more
_TOUCHING = 1e-2  # of a curve's size: nearer than this, it is drawn on its limit
_FAR = 20  # times a curve's size: a limit beyond this would flatten it


@dataclass(frozen=True, eq=False)
class Limit:
    """One comparison of the constraint `name`: `values` against `limit`, at the solution's times.

    One with an `instant` holds only then. `names` are the states and controls in it.
    """

    name: str
    values: Array
    limit: Array
    names: frozenset[str]
    instant: float | None

    def on(self, curve: Array) -> Array | None:
        """The limit in a curve's own terms; None unless `values` is linear in the curve."""
        slack = _ROUNDING * np.abs(self.values).max()
        if np.abs(self.values - curve).max() <= slack:
            return self.limit
        if np.ptp(self.values) <= 1e3 * slack or not np.ptp(curve):
            return None
        low, high = curve.argmin(), curve.argmax()
        slope = (self.values[high] - self.values[low]) / np.ptp(curve)
        shift = self.values[low] - slope * curve[low]
        fits = np.abs(slope * curve + shift - self.values).max() <= slack
        return (self.limit - shift) / slope if fits else None


def limits(solution: Solution, t: Array | None = None) -> list[Limit]:
    """Those on a curve, its peak or its value at one time. A limit on an integral has no curve."""
    e, found = solution.form.equations, []
    path = path_at(solution.form, solution.trajectory, solution.t if t is None else t)
    for row, excess, time in _over_time(solution.problem):
        expression = row.sign * excess + row.limit
        values, limit = e.batch(column([expression, row.limit]))(*path)[0].T
        inside = ca.which_depends(expression, column([e.x, e.u]), 1, False)
        names = frozenset(compress((*e.states, *e.controls), inside))
        instant = None if time is None else float(e.batch(time)(*path)[0][0, 0])
        found.append(Limit(row.name, values, limit, names, instant))
    return found


def _over_time(problem: Problem) -> Iterator[tuple[Inequality, ca.SX, ca.SX | None]]:
    """Each comparison with its excess as a function of time, and the one time of it, if any."""
    goals, e = problem.goals, problem.equations
    yield from ((row, row.excess, None) for row in goals.path)
    for name, moving in e.ranges.items():
        for sign, bound in zip((-1.0, 1.0), moving[:2], strict=True):
            if not bound.is_constant() and moving.lower is not moving.upper:
                row = Inequality(f"range of {name}", sign * (e.scope[name] - bound), bound, sign)
                yield row, row.excess, None
    totals: list[tuple[ca.SX, ca.SX, ca.SX | None]] = [(goals.final, e.x, e.end)]
    totals += [(peak.symbol, peak.inner, None) for peak in goals.peaks]
    totals += [(one.symbol, one.inner, one.time) for one in goals.dated]
    for row in goals.ends:
        held = [total for total in totals if used(row.excess, total[0]).any()]
        if len(held) == 1 and not goals.is_total(row.limit, peaks=True):
            ((symbol, inner, time),) = held
            if not goals.is_total(excess := ca.substitute(row.excess, symbol, inner)):
                yield row, excess, time


def mark(
    ax: Axes, solution: Solution, found: Sequence[tuple[Limit, Array]], colour: Any = GREY
) -> dict[str, Any]:
    """Draw limits, each with its level on this axis, and shade where they bind. Gives their key."""
    key: dict[str, Any] = {}
    size = np.abs(ax.dataLim.intervaly).max()
    for limit, level in found:
        shown, look, label = slice(None), _LINE, "Limit"
        if limit.instant is not None:
            k = int(np.abs(solution.t - limit.instant).argmin())
            label = "Limit at the end" if k == len(solution.t) - 1 else "Limit at one time"
            shown, look = slice(k, k + 1), _MARK
        if size and not np.abs(level[shown]).min() <= _FAR * size:
            continue
        ax.plot(solution.t[shown], level[shown], **look)
        key[label] = Line2D([], [], **look)
        for start, end in _binding(solution, limit):
            ax.axvspan(start, end, color=colour, zorder=0, **_SHADE)
            ax.vlines(
                [start, end], 0, 1, colour, alpha=0.3, transform=ax.get_xaxis_transform(), lw=0.6
            )
            key["Constraint binds"] = Patch(color=colour, **_SHADE)
    return key


def _binding(solution: Solution, limit: Limit) -> list[tuple[float, float]]:
    """A constraint's times are those of all its comparisons, so only this one's are kept."""
    report = solution.constraints.get(limit.name)
    gap = np.abs(limit.values - limit.limit)
    near = _TOUCHING * np.abs(limit.values).max()
    times = () if report is None or limit.instant is not None else report.times
    return [(a, b) for a, b in times if np.interp((a + b) / 2, solution.t, gap) <= near]
