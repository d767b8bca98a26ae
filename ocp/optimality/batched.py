"""Simulating many policies at once, for their objectives and constraints alone.

Each policy is a row, with its own time and step size. One CasADi function takes an adaptive step of
Dormand and Prince in every row, so a batch costs little more than its longest member. Steps end at
*stops*: where a control changes, a formula switches or an impulse happens.

    a row:  | t | h | y | highest | longest h | next stop | u | delayed states at t and t + h | p |

y has the states, the running cost and the integrals, and `highest` is the largest value so far of
each path constraint. A step changes the first four.
"""

from __future__ import annotations

from contextlib import suppress
from itertools import accumulate, pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import between, known_times
from ocp.numerics import dormand_prince
from ocp.numerics.batch import Array, Batch, column, evaluate_each
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, chebyshev
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.integration import integrate
from ocp.optimality.sizes import positive
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.ties import history_values, ties_of, with_delayed
from ocp.rewriting.roots import with_safe_roots
from ocp.rewriting.siphons import Siphon, siphons
from ocp.rewriting.trajectory import Trajectory

_MOST_STEPS = 1500  # beyond the stops. A model that needs more is stiff, and is left to CVODES
_TRIAL_STEPS = 60  # after each so many, a row that would clearly need too many is given up
_FOR_CVODES = 12  # rows, as it takes them one by one
_FIRST_STEP, _SHORTEST_STEP = 1e-2, 1e-10  # of the horizon
_WITH_DELAYS = 1 / 150  # of the horizon: the longest step, as the past is interpolated linearly
_FLOOR = 1e-3  # of its initial value: below this, the error of a state counts absolutely
_OF_AN_INTEGRAL = 0.1  # of its rate times the horizon: the least size of an integral
_INSIDE = 1e-9  # of a step: its stages keep clear of a switch at either end
_NODES, _PIECES = chebyshev(6), 48  # of a simulation by CVODES


class Policies(NamedTuple):
    """Controls that are constant on equal steps of the horizon, and their inputs."""

    controls: Array  # (policies, steps, controls)
    inputs: Array  # (policies, inputs)

    def take(self, rows: Array | slice | list[int]) -> Policies:
        """Some of the policies."""
        return Policies(self.controls[rows], self.inputs[rows])


class Outcomes(NamedTuple):
    """A row for each policy, with NaN where its simulation broke down."""

    objective: Array  # (policies,), minimised
    excess: Array  # (policies, constraints): the most by which each is missed; negative if kept


def simulate_many(form: StandardForm, policies: Policies, tol: float) -> Outcomes:
    """The outcomes, to about `tol`. A held control takes the value in the middle of its period."""
    stops, controls = _schedules(form, policies)
    y, highest, stiff = _march(form, stops, controls, policies.inputs, tol)
    for k in np.flatnonzero(stiff)[:_FOR_CVODES]:
        with suppress(IntegrationFailed):
            y[k], highest[k] = _by_cvodes(form, stops[k], controls[k], policies.inputs[k], tol)
    bolza, count, inputs = form.bolza, len(form.equations.states), policies.inputs.copy()
    if peaks := form.equations.peaks:  # each level is put at the peak that was reached
        first = form.equations.inputs.index(peaks[0])
        of_peaks = [c.kind == "peak" for c in bolza.path_constraints]
        inputs[:, first : first + len(peaks)] += highest[:, of_peaks]
        highest[:, of_peaks] = 0.0
    multipliers = np.zeros(len(bolza.end_constraints))
    terminal, ends, *_ = bolza.at_end(y[:, :count], y[:, count + 1 :], inputs, multipliers)
    return Outcomes(terminal[:, 0] + y[:, count], np.hstack([highest, bolza.end_misses(ends)]))


def as_curve(form: StandardForm, policy: Policies) -> Curve:
    """The controls of one policy, exactly as they are simulated here."""
    stops, controls = _schedules(form, policy)
    return Curve(stops[0], controls[0, :, None])


def _schedules(form: StandardForm, policies: Policies) -> tuple[Array, Array]:
    """The stops (policies, K + 1), the last repeated; and the controls (policies, K, controls)."""
    e, numbers, (count, steps, _) = form.equations, form.numbers, policies.controls.shape
    changes = np.flatnonzero(np.diff(policies.controls, axis=1).any(axis=(0, 2))) + 1
    lags = np.append(0.0, ties_of(form).lags if e.delays else [])
    horizons, known = _constants(form.bolza)(policies.inputs)[1], dict[bytes, Array]()
    for inputs, (start, end) in zip(policies.inputs, horizons, strict=True):
        if inputs.tobytes() not in known:
            own = np.append(start + changes / steps * (end - start), start)
            own = np.add.outer(np.append(own, known_times(e, numbers, inputs, end)), lags)
            known[inputs.tobytes()] = with_pulses(e, inputs, between(own.ravel(), start, end))
    stops = np.repeat(horizons[:, 1:], max(map(len, known.values())), axis=1)
    for row, inputs in zip(stops, policies.inputs, strict=True):
        own = known[inputs.tobytes()]
        row[: len(own)] = own
    start, span = horizons[:, :1, None], np.diff(horizons)[:, :, None]

    def chosen(t: Array) -> Array:
        since, every = t[:, :, None] - start, np.where(numbers.held, numbers.every, span)
        begun = since // every * every
        since = np.where(numbers.held, (begun + np.minimum(begun + every, span)) / 2, since)
        step = (since / span * steps).astype(int).clip(0, steps - 1)
        u = np.take_along_axis(policies.controls, step, axis=1)
        if numbers.by_period:
            periods = np.round(begun / every).astype(int).reshape(-1, u.shape[2])
            u = np.clip(u, *numbers.bounds_in(periods).reshape(2, *u.shape))
        return u

    middles = (stops[:, 1:] + stops[:, :-1]) / 2
    controls = chosen(middles)
    if e.delays:
        ties = ties_of(form)
        for j in np.flatnonzero(ties.of_controls):
            earlier = chosen(middles - ties.lags[j])[..., ties.sources[j] - len(e.states)]
            inputs = np.repeat(policies.inputs, middles.shape[1], axis=0)
            past = history_values(form, middles.ravel(), inputs)[:, j].reshape(count, -1)
            begun = middles - ties.lags[j] > start[:, 0]
            controls[..., ties.columns.start + j] = np.where(begun, earlier, past)
    return stops, controls


class _Columns(NamedTuple):
    t: slice
    h: slice
    y: slice
    highest: slice
    longest: slice
    stop: slice
    u: slice
    delayed: slice
    p: slice


def _march(
    form: StandardForm, stops: Array, controls: Array, inputs: Array, tol: float
) -> tuple[Array, Array, Array]:
    """y and `highest` at the end, or NaN; and whether each row was given up as stiff."""
    e, bolza = form.equations, with_safe_roots(form).bolza
    step, at = _step(bolza, tuple(siphons(form)))
    initial, span = _constants(bolza)(inputs)[0], stops[:, -1] - stops[:, 0]
    rows, states = np.zeros((len(stops), at.p.stop)), slice(2, 2 + len(e.states))
    rows[:, 0], rows[:, 1], rows[:, states] = stops[:, 0], _FIRST_STEP * span, initial
    rows[:, at.highest], rows[:, at.p], rows[:, at.stop] = -np.inf, inputs, stops[:, :1]
    rows[:, at.longest] = span[:, None] * (_WITH_DELAYS if e.delays else 1.0)
    shared = np.append(_FLOOR * positive(np.abs(initial[0]), 0.0), [tol, span.max()])
    results, stiff = np.full((len(rows), at.highest.stop), np.nan), np.zeros(len(rows), dtype=bool)
    past = _Past(form, stops[:, 0], inputs) if e.delays else None
    # A leg is a stop and the controls up to it. Those of all policies stand in one table.
    legs = np.concatenate([stops[:, 1:, None], controls], axis=2).reshape(-1, 1 + len(e.controls))
    # By row: its policy, its end, and the leg that it is on.
    which, ends = np.arange(len(rows)), stops[:, -1]
    leg, most = which * controls.shape[1] - 1, _MOST_STEPS + stops.shape[1]
    for count in range(most):
        t = rows[:, 0]
        arrived, going = t >= rows[:, at.stop.start], ~(t >= ends)
        if e.impulses and len(on := np.flatnonzero(arrived & going)):
            now = t[on], rows[on, states], rows[on, at.p], [SAME_TIME * span.max()]
            rows[on, states] += _jumps(bolza)(*now)[0]
        leg += arrived
        if count % _TRIAL_STEPS == _TRIAL_STEPS - 1:
            sound = rows[:, 1] > _SHORTEST_STEP * span[which]
            slow = (t - stops[which, 0]) / span[which] < count / most / 4
            stiff[which[going & sound & slow]] = True
            going &= sound & ~slow
        if not going.all():
            results[which[t >= ends]] = rows[t >= ends, : at.highest.stop]
            rows, which, ends, leg = rows[going], which[going], ends[going], leg[going]
            if not len(rows):
                break
        rows[:, at.stop.start : at.u.stop] = legs.take(leg, axis=0)
        if past:
            rows[:, at.delayed] = past.read(which, rows[:, 0], rows[:, 1], rows[:, states])
        rows[:, : at.highest.stop] = evaluate_each(step, rows, shared)
    stiff[which] = True
    return results[:, at.y], results[:, at.highest], stiff


class _Past:
    """The states at each step so far, by policy, for the delayed values."""

    def __init__(self, form: StandardForm, starts: Array, inputs: Array) -> None:
        self.inputs = inputs
        self.form, self.ties, self.starts, self.count = form, ties_of(form), starts, 0
        self.delays = np.flatnonzero(~self.ties.of_controls)
        self.t = np.empty((0, len(starts)))
        self.values = np.empty((0, len(starts), len(self.delays)))

    def read(self, which: Array, t: Array, h: Array, x: Array) -> Array:
        """Note the states at t, and give the delayed ones at t and then at t + h."""
        if self.count == len(self.t):
            more = max(self.count, _TRIAL_STEPS)
            self.t = np.pad(self.t, [(0, more), (0, 0)])
            self.values = np.pad(self.values, [(0, more), (0, 0), (0, 0)])
        self.t[self.count, which] = t
        self.values[self.count, which] = x[:, self.ties.sources[self.delays]]
        self.count += 1
        times, found = self.t[: self.count, which], np.empty((len(t), 2, len(self.delays)))
        for side, now in enumerate((t, t + h)):
            history = history_values(self.form, now, self.inputs[which])
            for k, j in enumerate(self.delays):
                then = now - self.ties.lags[j]
                after = (times <= then).sum(axis=0)
                a, b = np.maximum(after - 1, 0), np.minimum(after, self.count - 1)
                t_a, t_b = self.t[a, which], self.t[b, which]
                share = np.where(t_b > t_a, (then - t_a) / np.where(t_b > t_a, t_b - t_a, 1), 0)
                x_a, x_b = self.values[a, which, k], self.values[b, which, k]
                early = t - self.ties.lags[j] < self.starts[which] - SAME_TIME * h
                found[:, side, k] = np.where(early, history[:, j], x_a + share * (x_b - x_a))
        return found.reshape(len(t), -1)


def _by_cvodes(
    form: StandardForm, stops: Array, controls: Array, inputs: Array, tol: float
) -> tuple[Array, Array]:
    """y and `highest` of one policy."""
    breaks = between(
        np.append(stops, np.linspace(stops[0], stops[-1], _PIECES + 1)), *stops[[0, -1]]
    )
    curve = Curve(
        breaks, controls[np.searchsorted(stops, (breaks[1:] + breaks[:-1]) / 2) - 1, None]
    )
    states = Curve.through(breaks, _NODES, integrate(form, curve, inputs, _NODES, tol / 10))
    run = with_delayed(form, Trajectory(states, curve, inputs))
    s, weights = run.quadrature()
    _, running, integrands, path = form.bolza.along(*run.path(s, form.numbers))
    highest = np.where(form.bolza.path_equalities, np.abs(path), path).max(axis=0)
    return np.concatenate([run.final, weights @ running, weights @ integrands]), highest


@built_once
def _constants(bolza: Bolza) -> Batch:
    e = bolza.equations
    return Batch("constants", [e.p], [e.initial, column([e.start, e.end])])


@built_once
def _jumps(bolza: Bolza) -> Batch:
    """(t, x, p, how near counts as the same time) -> the sum of the impulses at t."""
    e, near = bolza.equations, ca.SX.sym("near")
    jumps = (ca.if_else(ca.fabs(one.time - e.t) <= 3 * near, one.jump, 0) for one in e.impulses)
    return Batch("jumps", [e.t, e.x, e.p, near], [sum(jumps)])


@built_once
def _step(bolza: Bolza, followed: tuple[Siphon, ...]) -> tuple[ca.Function, _Columns]:
    """(a row, what all rows share) -> the first four parts of the row after one try at a step."""
    e, count = bolza.equations, len(bolza.equations.states)
    sources = {name: i for i, name in enumerate(e.states)}
    own = len(e.controls) - len(e.delays)
    lagged = [own + k for k, delay in enumerate(e.delays) if delay.name in sources]
    paths, size = len(bolza.path_constraints), count + 1 + bolza.q.numel()
    widths = [1, 1, size, paths, 1, 1, len(e.controls), 2 * len(lagged), e.p.numel()]
    at = _Columns(*(slice(*ends) for ends in pairwise(accumulate(widths, initial=0))))
    row, shared = ca.SX.sym("row", sum(widths)), ca.SX.sym("shared", count + 2)
    t, proposed, y, highest, longest, stop, u, delayed, p = (row[part, 0] for part in at)
    floors, tol, span = shared[:count], shared[count], shared[count + 1]
    given = [e.t, e.x, e.u, e.p]
    rates = ca.Function(
        "rates", given, [ca.densify(column([e.f, bolza.running, bolza.integrands]))]
    )
    excess = column(ca.fabs(c.excess) if c.equality else c.excess for c in bolza.path_constraints)
    path, h = ca.Function("path", given, [excess]), ca.fmin(proposed, stop - t)

    def point(share: float, y: ca.SX) -> tuple[ca.SX, ...]:
        now = ca.SX(u)
        if lagged:
            first, last = delayed[: len(lagged)], delayed[len(lagged) :]
            now[lagged] = first + share * h / proposed * (last - first)
        return t + min(max(share, _INSIDE), 1 - _INSIDE) * h, y[:count], now, p

    after, errors, slopes = dormand_prince.step(lambda share, y: rates(*point(share, y)), y, h)
    scale = ca.fmax(ca.fabs(y), ca.fabs(after))
    rate = ca.fmax(ca.fabs(slopes[0]), ca.fabs(slopes[-1]))[count:]
    floor = column([floors, _OF_AN_INTEGRAL * span * rate])
    for siphon in followed:  # however deep its trough, a siphon keeps its relative accuracy
        floor[list(siphon)] = ca.sum1(scale[list(siphon)])
    # NaN if any part is, and then no comparison holds.
    error = ca.norm_2(errors / (scale + floor + np.finfo(float).tiny) / tol)
    good, next_h = error <= 1, dormand_prince.next_length(h, proposed, error)
    reached = ca.if_else(h < stop - t, t + h, stop)
    middle = (y + after) / 2 + h * (slopes[0] - slopes[-1]) / 8
    seen = ca.fmax(ca.fmax(path(*point(0.0, y)), path(*point(0.5, middle))), path(*point(1, after)))
    moved = ca.if_else(
        good, column([reached, after, ca.fmax(highest, seen)]), column([t, y, highest])
    )
    result = column([moved[0], ca.fmin(next_h, longest), moved[1:]])
    return ca.Function("step", [row, shared], [ca.densify(result)]), at
