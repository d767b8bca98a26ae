"""Read a tariff that is typed with `if` as a sum of corners.

    if(u < k, a·u, a·k + b·(u - k))     becomes     a·u + (b - a)·max(u - k, 0)

That holds for any `if` in a cost or a limit whose branches are linear in one control, and meet at
fixed levels of it. `Corners` and `Segments` then treat it as if it had been typed with `max`.
Whether the branches meet depends on the values, so the new formula is in numbers.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.graph import rebuilt
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.corners import convex_corners
from ocp.rewriting.editing import with_equations, with_goals
from ocp.rewriting.options import Options
from ocp.rewriting.trajectory import Trajectory

_SHARES = np.array([0.25, 0.75, 0.01, 0.5, 0.99])  # of a piece: two give its line, and all test it
_ROUNDING = 1e-12  # of the largest value


class Hinges:
    """The rewrite of `original` for every such `if`."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        """Not beside typed corners: a solution keeps the multipliers of those, and of no others."""
        e = form.equations
        if not (options.segments and options.slacks and used(column(e.jumps), e.u).any()):
            return False
        return not convex_corners(form) and _rewritten(form) is not form.bolza

    def __init__(self, original: StandardForm, options: Options | None = None) -> None:
        self.form = replace(original, bolza=_rewritten(original))

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The same trajectory."""
        return trajectory

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The same, without the multipliers of the corners."""
        multipliers = trajectory.multipliers and replace(trajectory.multipliers, corners=None)
        return replace(trajectory, multipliers=multipliers)


@built_once
def _rewritten(form: StandardForm) -> Bolza:
    e, kinks = form.equations, list[ca.SX]()

    def as_corners(code: int, operands: list[ca.SX]) -> ca.SX | None:
        # CasADi adds up the two branches of an `if`, each times its condition, and drops one of 0.
        both = code == ca.OP_ADD and all(one.is_op(ca.OP_IF_ELSE_ZERO) for one in operands)
        if not (both or code == ca.OP_IF_ELSE_ZERO):
            return None
        formula = ca.SX.binary(code, *operands)
        controls = [u for u in e.u.nonzeros() if used(formula, u).any()]
        if len(controls) != 1 or used(formula, column([e.t, e.x, e.w])).any():
            return None
        u, formula = controls[0], ca.substitute(formula, e.p, ca.SX(form.numbers.inputs))
        if len(ca.symvar(formula)) > 1 or (found := _pieces(formula, u)) is None:
            return None
        levels, intercept, slopes = found
        kinks.extend(u - level for level in levels)
        rises = zip(np.diff(slopes).tolist(), levels.tolist(), strict=True)
        return intercept + slopes[0] * u + sum(rise * ca.fmax(u - k, 0) for rise, k in rises)

    bolza = with_goals(form.bolza, lambda goals: rebuilt(goals, as_corners))
    return with_equations(bolza, kinks=[*e.kinks, *kinks]) if kinks else form.bolza


def _pieces(formula: ca.SX, u: ca.SX) -> tuple[Array, float, Array] | None:
    """Its corners, its first line at 0, and the slopes; None unless it is a broken line in u."""

    def at(expression: ca.SX, values: Array) -> Array:
        return np.asarray(ca.Function("piece", [u], [expression])(values.reshape(1, -1)).full()[0])

    sides: list[ca.SX] = []

    def note(code: int, operands: list[ca.SX]) -> None:
        if code in (ca.OP_LT, ca.OP_LE, ca.OP_FMAX, ca.OP_FMIN):
            sides.append(operands[0] - operands[1])

    rebuilt(formula, note)
    if not sides or not ca.is_linear(column(sides), u):
        return None
    ends = (at(side, np.array([0.0, 1.0])) for side in sides)
    levels = np.unique([low / (low - high) for low, high in ends if low != high])
    if not len(levels):
        return None
    reach = np.abs(levels).max() or 1.0
    edges = np.concatenate([levels[:1] - reach, levels, levels[-1:] + reach])
    points = edges[:-1, None] + np.diff(edges)[:, None] * _SHARES
    values = at(formula, points).reshape(points.shape)
    slopes = (values[:, 1] - values[:, 0]) / (points[:, 1] - points[:, 0])
    intercept = float(values[0, 0] - slopes[0] * points[0, 0])
    line = intercept + slopes[0] * points + (points[..., None] - levels).clip(0) @ np.diff(slopes)
    meets = np.abs(line - values).max() <= _ROUNDING * np.abs(values).max()
    return (levels, intercept, slopes) if meets else None
