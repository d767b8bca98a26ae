"""The times at which a model is not smooth, and how they move with the unknowns θ.

At an *event* the state jumps, by an impulse, or the rates jump at a time that depends on θ, such as
the date in `if(t < change, ...)`. The sensitivities jump there too. A *stop* is any time that a
step of the integration should not cross: an event, a fixed switch, or a corner.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.fitting.integration.runs import resolution
from ocp.fitting.observer import Observer
from ocp.formulas.lags import source_of
from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.pulses import pulses
from ocp.model.events.switching import formula_switches
from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.crossings import Crossings
from ocp.numerics.graph import JUMPING, has_operation

_GRID = 2001  # points at which a curved condition that moves with θ is searched for its roots
_PROBES = 8  # runs that are searched for brief pulses. If they agree, the others are not


class Events:
    """Of one observer, from its start to `end`. Inputs come as (runs, inputs)."""

    def __init__(self, observer: Observer, end: float) -> None:
        e, theta = observer.equations, observer.theta
        self.equations, self.span = e, (observer.start, end)
        self.latest = observer.problem.numbers.end
        self.impulses = len(e.impulses)
        self.fixed = _fixed_switches(observer, *self.span)

        lags = observer.lags.nonzeros()
        jumps = [e.start + delay.lag for delay in e.delays]  # where the history ends
        jumps += [impulse.time + lag for impulse in e.impulses for lag in lags]
        corners: list[ca.SX] = []
        for name, (lag, _) in e.lagged.items():
            if (series := e.series.get(source_of(name))) and used(lag, theta).any():
                (jumps if series.between == "step" else corners).append(lag + series.corners)
        self._curved: list[tuple[Crossings, Batch, bool]] = []
        for found, gaps in ((jumps, e.jumps), (corners, e.kinks)):
            for gap in _moving(observer, column(gaps)):
                slope = ca.gradient(gap, e.t)
                if used(slope, e.t).any() or has_operation(gap, JUMPING):
                    parts = Batch("gap", [e.t, e.p], [gap, slope, ca.gradient(gap, theta)])
                    self._curved.append((Crossings(e.t, e.p, gap), parts, found is jumps))
                else:
                    found.append(ca.substitute(-gap / slope, e.t, 0))
        times = column([e.impulse_times, *jumps])
        self._times = Batch("times", [e.p], [times, column(corners), observer.lags])
        self._drifts = Batch("drifts", [e.p], [times, ca.jacobian(times, theta).T])
        every_lag = column(lag for lag, _ in e.lagged.values())
        self._limited = Batch("limited", [e.p], [every_lag, e.impulse_times])
        self._moving_impulses = used(e.impulse_times, theta)
        self._end, self._unknowns = observer.numbers.end, theta.numel()

    def allowed(self, inputs: Array) -> Array:
        """Whether each run has a meaning: no lag is negative, and no impulse leaves the horizon."""
        lags, times = self._limited(inputs)
        times = times[:, self._moving_impulses]
        inside = (times >= self.span[0]) & (times <= self.latest)
        return np.asarray((lags >= 0).all(axis=1) & inside.all(axis=1))

    def impulse_times(self, inputs: Array) -> Array:
        """(runs, impulses). As in a simulation, one at the very end never happens."""
        times = self._times(inputs)[0][:, : self.impulses]
        return np.where(times < self._end - SAME_TIME * (self._end - self.span[0]), times, np.inf)

    def with_drifts(self, inputs: Array) -> tuple[Array, Array]:
        """For one run, the times of the events, impulses first, and their derivatives by θ."""
        times, drifts = (part[0] for part in self._drifts(inputs[None]))
        times[: self.impulses] = self.impulse_times(inputs[None])[0]
        found = [(times, drifts.reshape(len(times), self._unknowns))]
        for crossings, parts, jumps in self._curved:
            if jumps:
                roots = crossings(inputs, np.linspace(*self.span, _GRID))
                gap, slope, by_theta = parts(roots, inputs)
                # A gap may also change sign by a jump, which is the event of another condition.
                true = np.abs(gap[:, 0]) <= SAME_TIME * np.ptp(self.span) * np.abs(slope[:, 0])
                found.append((roots[true], -by_theta[true] / slope[true]))
        times, drifts = map(np.concatenate, zip(*found, strict=True))
        return np.where(times >= self.span[0], times, np.inf), drifts

    def stops(self, inputs: Array) -> Array:
        """(runs, stops), in no order, and infinite where a run has fewer than others."""
        times, corners, lags = self._times(inputs)
        grid, own = np.linspace(*self.span, _GRID), [np.empty(0)] * len(inputs)
        if self._curved:
            own = [
                np.concatenate([roots(row, grid) for roots, *_ in self._curved]) for row in inputs
            ]
        switches = np.hstack([times, np.tile(self.fixed, (len(inputs), 1)), _padded(own)])
        # A lag later, a jump in the rates returns as a corner.
        echoes = (switches[:, :, None] + lags[:, None]).reshape(len(inputs), -1)
        stops = np.hstack([switches, corners, echoes, self._pulse_ends(inputs)])
        return np.where(np.isnan(stops), np.inf, stops)

    def _pulse_ends(self, inputs: Array) -> Array:
        def ends(row: Array) -> Array:
            return pulses(self.equations, row, *self.span).ravel()

        if self.equations.forcing is None:
            return np.empty((len(inputs), 0))
        probed = [ends(row) for row in inputs[:_PROBES]]
        if all(np.array_equal(found, probed[0]) for found in probed):
            return np.tile(probed[0], (len(inputs), 1))
        return _padded([*probed, *map(ends, inputs[_PROBES:])])


def _fixed_switches(observer: Observer, start: float, end: float) -> Array:
    """The times of the switches that stay in place when θ changes."""
    inputs = observer.numbers.inputs
    moved = inputs.copy()
    moved[observer.index] += 1e-6 * (np.abs(inputs[observer.index]) + _irrational(observer.index))
    here, there = (formula_switches(observer.equations, p, start, end) for p in (inputs, moved))
    distances = np.abs(here[:, None] - there).min(axis=1, initial=np.inf)
    return np.asarray(here[distances <= resolution(start, end)])


def _irrational(index: list[int]) -> Array:
    """Steps of about 1 that cancel in no sum or difference of the unknowns."""
    return np.asarray(np.exp(np.arange(1, len(index) + 1) / len(index)))


def _moving(observer: Observer, gaps: ca.SX) -> list[ca.SX]:
    """The distinct ones among the gaps that depend on t and θ, but on no state."""
    gaps = observer.uncontrolled(gaps)
    timed = used(gaps, observer.equations.t) & ~used(gaps, observer.state_symbols)
    rows = np.flatnonzero(timed & used(gaps, observer.theta)).tolist()
    return list({str(gaps[row]): gaps[row] for row in rows}.values())


def _padded(rows: list[Array]) -> Array:
    table = np.full((len(rows), max(map(len, rows))), np.inf)
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table
