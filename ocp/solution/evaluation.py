"""The value of any formula along a trajectory."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp.formulas.formula import Formula, FormulaError, Operations
from ocp.model.equations import Equations
from ocp.model.events.impulses import SAME_TIME, is_outside
from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import formula_switches
from ocp.numerics.batch import Array, Batch, call, column, merged, used
from ocp.numerics.bisection import sign_changes
from ocp.numerics.cache import remembered, stored
from ocp.numerics.crossings import clipping_times
from ocp.numerics.curve import times_in
from ocp.numerics.graph import JUMPING, has_operation
from ocp.numerics.maximum import maximum
from ocp.numerics.quadrature import integral
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.impulses import final_state
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.triggered.filippov import averaged

_SHARES = np.linspace(0, 1, 33)  # of each interval, at which a peak or a crossing is looked for
_ROUNDING = 1e-11  # of the largest value of a gap
_NOT_SMOOTH = (*JUMPING, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)


def path_at(
    form: StandardForm, trajectory: Trajectory, t: Array
) -> tuple[Array, Array, Array, Array]:
    """(t, x, u, p) at the given times, with the controls within their bounds."""
    u = np.clip(trajectory.controls(t), form.numbers.lower, form.numbers.upper)
    x = trajectory.states(t)
    if form.source.equations.impulses:
        x[t >= trajectory.breaks[-1]] = final_state(form.source, trajectory)
    return t, x, u, trajectory.inputs


def evaluate(
    form: StandardForm, trajectory: Trajectory, formula: Formula, t: Array, discount: float = 0.0
) -> Array | float:
    """The formula at times `t`; or one number, if it does not vary in time.

    Its integrals are discounted from the start, at the rate `discount`.
    """
    along, e = Along(form, trajectory), form.equations
    totals: Operations = {
        "integral": lambda inner: ca.SX(along.integral(inner, discount)),
        "peak": lambda inner: ca.SX(along.peak(inner)),
        "initial": lambda inner: ca.SX(along.initial(inner)),
        "final": lambda inner: ca.SX(along.values(inner)(trajectory.breaks[-1:])[0]),
        "at": lambda inner, time: ca.SX(along.at(inner, time)),
    }
    expression = e.expression(formula, {**along.watched.operations, **totals})
    if used(expression, column([e.t, e.x, e.u])).any():
        return along.values(expression)(t)
    return float(along.values(expression)(trajectory.breaks[:1])[0])


class Along:
    """Totals of expressions along a trajectory.

    The mesh knows only the switches in time of the model itself. So it is split wherever a
    condition on a state changes, and at the switches and pulses of what `watched.operations` built.
    """

    def __init__(
        self, form: StandardForm, trajectory: Trajectory, watched: Equations | None = None
    ) -> None:
        self.form, self.trajectory = form, trajectory
        self.watched = watched or form.equations.watching_afresh()

    def values(self, expression: ca.SX) -> Callable[[Array], Array]:
        """One expression as a function of times."""
        function = self._columns(expression)
        return lambda t: function(t)[:, 0]

    def initial(self, expression: ca.SX) -> float:
        """At the start, before any impulse there."""
        t, x, u, p = path_at(self.form, self.trajectory, self.trajectory.breaks[:1])
        if (stated := self.form.source.equations).impulses or stated.rules:
            x[0, : len(stated.states)] = call(stated.constants, p)[0]
        return float(self.form.equations.batch(expression)(t, x, u, p)[0][0, 0])

    def at(self, expression: ca.SX, time: ca.SX) -> float:
        """At a time, after any impulse there."""
        e, breaks = self.form.equations, self.trajectory.breaks
        if used(time, column([e.t, e.x, e.u])).any():
            raise FormulaError("the time in at(...) is not constant. Write, say, at(I, 30).")
        t, (start, end) = self.values(time)(breaks[:1]), breaks[[0, -1]]
        if not np.isfinite(t[0]) or is_outside(t[0], start, end):
            raise FormulaError(
                f"the time {t[0]:g} in at(...) lies outside the horizon, {start:g} to {end:g}. "
                "Choose a time within it."
            )
        nearest = breaks[np.abs(breaks - t).argmin()]
        on_break = abs(nearest - t[0]) <= SAME_TIME * (end - start)
        return float(self.values(expression)(np.where(on_break, nearest, t))[0])

    def integral(self, rate: ca.SX, discount: float) -> float:
        """Over the horizon, discounted from its start."""
        values, breaks = self.values(rate), self._breaks(rate)
        if _has_controls(rate, self.form.equations):
            bounds = self.form.numbers.lower, self.form.numbers.upper
            corners = clipping_times(self.trajectory.controls, *bounds)
            breaks = merged(breaks, corners) if len(corners) else breaks
        if not discount:
            return integral(values, breaks)
        return integral(lambda t: values(t) * np.exp(-discount * (t - breaks[0])), breaks)

    def integrals(self, rate: ca.SX, begins: Array, ends: Array) -> Array:
        """From each of `begins` to its end."""
        values, breaks = self.values(rate), self._breaks(rate)
        found = np.zeros(len(ends))
        for i in np.flatnonzero(begins < ends):
            between = breaks[(breaks > begins[i]) & (breaks < ends[i])]
            found[i] = integral(values, np.concatenate([[begins[i]], between, [ends[i]]]))
        return found

    def peak(self, expression: ca.SX) -> float:
        """The largest value, which may be a limit from one side of a jump."""
        function, t = self.values(expression), times_in(self._breaks(expression), _SHARES).ravel()
        if self.form.source.equations.impulses:
            t = np.append(t, self.trajectory.breaks[-1])
        return maximum(function, t)

    def _columns(self, expressions: ca.SX) -> Callable[[Array], Array]:
        e = self.form.equations
        function = stored(expressions, Batch, e, lambda: e.batch(expressions))

        def values(times: Array) -> Array:
            t, _, u, p = path = path_at(self.form, self.trajectory, times)
            return averaged(self.form, self.trajectory, lambda x: function(t, x, u, p)[0], path)

        return values

    def _breaks(self, expression: ca.SX) -> Array:
        e, own, inputs = self.form.equations, self.watched, self.trajectory.inputs
        breaks = with_pulses(own, inputs, self.trajectory.breaks)
        if len(switches := formula_switches(own, inputs, breaks[0], breaks[-1])):
            breaks = merged(breaks, switches)
        noted = [*e.jumps, *e.kinks, *own.jumps, *own.kinks]
        if not (noted and _has_corners(expression)):
            return breaks
        gaps = column(noted)
        if not (on_states := np.flatnonzero(used(gaps, column([e.x, e.u]))).tolist()):
            return breaks
        batch, grid = e.batch(gaps[on_states]), merged(times_in(breaks, _SHARES))
        noise = np.zeros(len(on_states))

        def function(t: Array) -> Array:
            values = batch(*path_at(self.form, self.trajectory, t))[0]
            return np.where(np.abs(values) < noise, 0.0, values)

        if self.trajectory.shares is not None:  # along a slide, a gap changes sign by rounding
            noise = _ROUNDING * np.abs(function(grid)).max(axis=0)
        with np.errstate(all="ignore"):
            # A state may pass a level only just, between two points.
            grid = merged(grid, _turning_points(grid, function(grid)))
            # The second pass looks at the first one's roots too: a brief pulse sits round a corner.
            grid = merged(grid, sign_changes(function, grid))
            return merged(breaks, sign_changes(function, grid))


@remembered
def _has_controls(expression: ca.SX, equations: Equations) -> bool:
    return bool(used(expression, equations.u).any())


@remembered
def _has_corners(expression: ca.SX) -> bool:
    return has_operation(expression, _NOT_SMOOTH)


def _turning_points(t: Array, values: Array) -> Array:
    """Of each column, by the parabola through three points."""
    middles, slopes = (t[1:] + t[:-1]) / 2, np.diff(values, axis=0) / np.diff(t)[:, None]
    k, which = np.nonzero(np.isfinite(slopes[1:] - slopes[:-1]) & (slopes[1:] * slopes[:-1] < 0))
    share = slopes[k, which] / (slopes[k, which] - slopes[k + 1, which])
    return np.asarray(middles[k] + share * (middles[k + 1] - middles[k]))
