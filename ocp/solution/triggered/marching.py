"""A simulation that stops at each event on a state, acts on it, and starts afresh.

    repeat:   integrate one interval with every condition frozen, as long as a polynomial can follow
              find the first time in it at which a gap changes sign, or a share leaves [0, 1]
              cut the interval there; fire the rules that have turned true; choose the next mode

Delays are read off the intervals that are already done, by the method of steps.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ocp.errors import SolveError
from ocp.formatting import listed
from ocp.model.events.impulses import MAX_OCCURRENCES, SAME_TIME
from ocp.numerics.batch import Array, call, column, merged, used
from ocp.numerics.curve import Curve, chebyshev, times_in
from ocp.numerics.first_fall import first_fall
from ocp.numerics.ode import SMALLEST, IntegrationFailed, spans
from ocp.optimality.sizes import control_sizes, positive
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import delayed_values, ties_of
from ocp.rewriting.resets import Resets
from ocp.rewriting.roots import with_safe_roots
from ocp.rewriting.siphons import siphons
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.triggered.conditions import conditions_of
from ocp.solution.triggered.filippov import NOT_SLIDING, Mode, Point, mode_from, onto_surfaces

_NODES, _CHECKS = chebyshev(10), np.array([0.07, 0.5, 0.93])
_OUTPUTS = merged(_NODES, _CHECKS)
_AT_NODES, _AT_CHECKS = np.isin(_OUTPUTS, _NODES), np.isin(_OUTPUTS, _CHECKS)
_FINER, _FINEST = 100, 1e-14  # the integrator's tolerance: than ours, and at rounding
_LOOSEST = 1e-6  # a coarser run would miss brief crossings, and gains little time
_BETWEEN_NODES = 10  # tolerances, by which a polynomial may miss a state
_NOISE = 30  # integrator's tolerances, of a gap's terms: a state so near a threshold is on it
_NEAR = 10 * SAME_TIME  # of the horizon: so is one that would reach it within this time
# Tolerances, by which a share leaves [0, 1] before the slide ends: enough for the side to be clear.
# The state leaves at a tangent, so it errs only by the square.
_PAST_TANGENCY = 100
_DEPTH = 1e-4  # of its peak: down to this, a state keeps its relative accuracy
_LONGEST, _NARROWEST = 1 / 16, 1e-9  # of the horizon, for an interval
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.8, 0.2, 3.0  # of an interval, from one try to the next
_MOST_TRIES = 50_000  # of an interval, in all
_ECHOES = 3  # lags after a jump, each of which smooths it by one derivative; beyond, steps adapt
_MOMENT = 1e-7  # of the horizon: over which the controls' derivatives are taken
_SHRINKING = 8  # firings, ever closer, that show a point at which they accumulate
_AT_ONCE, _PILED = 100, 1e-4  # so many events within this share of the horizon will never end


def has_events(form: StandardForm) -> bool:
    """Whether a simulation needs events: the model has a rule, or a rate jumps with a state."""
    e, numbers = form.equations, form.numbers
    if e.rules:
        return True
    watched = e.jumps and used(column(e.jumps), column([e.x, e.delayed])).any()
    if not watched or not conditions_of(form.bolza).on_states:
        return False
    # The method of steps cannot afford a lag so short.
    return not e.delays or ties_of(form).lags.min() * MAX_OCCURRENCES > numbers.end - numbers.start


class _Piece(NamedTuple):
    """The states, the controls and the shares on one interval."""

    states: Curve
    controls: Curve
    shares: Curve


def march(
    form: StandardForm, policy: Callable[[Array], Array], inputs: Array, known: Array, tol: float
) -> Trajectory:
    """Follow a policy from the first of the `known` breaks to the last, stopping at each."""
    with np.errstate(all="ignore"):  # a step that overflows is tried again, shorter
        return _March(form, policy, inputs, known, min(tol, _LOOSEST)).run()


class _March:
    def __init__(
        self,
        form: StandardForm,
        policy: Callable[[Array], Array],
        inputs: Array,
        known: Array,
        tol: float,
    ) -> None:
        self.form, self.policy, self.inputs, self.known, self.tol = form, policy, inputs, known, tol
        self.conditions = conditions_of(with_safe_roots(form).bolza)
        self.rules, self.horizon = form.equations.rules, float(np.ptp(known))
        self.accuracy = max(tol / _FINER, _FINEST)
        self.lags = merged(ties_of(form).lags) if form.equations.delays else np.empty(0)
        self.t, self.x = float(known[0]), call(form.equations.constants, inputs)[0]
        self.peaks, self.mode = np.abs(self.x), Mode(np.zeros(self.conditions.count, dtype=int))
        self.pieces, self.fired = list[_Piece](), list[tuple[str, float]]()
        self.events, self.echoes = list[float](), list[tuple[float, int]]()
        self.noise = np.zeros(self.conditions.count)  # of each gap
        self.width, self.tries = _LONGEST * self.horizon / 4, 0

    def run(self) -> Trajectory:
        resets = Resets(self.form.bolza, self.inputs, self.known)
        self.holding = self._holding_at_start()
        for k, stop in enumerate(self.known[1:].tolist()):
            self.x = resets.after(k, self.x)
            self._act()
            while self.t < stop:
                self._advance(stop)
        return self._trajectory()

    def _trajectory(self) -> Trajectory:
        breaks = np.array([*(piece.states.breaks[0] for piece in self.pieces), self.t])
        states, controls, shares = (
            Curve(breaks, np.concatenate([curve.coefficients for curve in curves]))
            for curves in zip(*self.pieces, strict=True)
        )
        slid = (shares.coefficients[:, 0] != NOT_SLIDING).any()
        return Trajectory(
            states, controls, self.inputs, fired=tuple(self.fired), shares=shares if slid else None
        )

    def _controls(self, t: Array) -> Array:
        """(times, controls), with the delayed values."""
        u = np.clip(self.policy(t), self.form.numbers.lower, self.form.numbers.upper)
        if len(self.lags):
            span = np.array([self.t, self.t + self.horizon])
            outset = Trajectory(
                Curve(span, self.x[None, None]), Curve(span, u[None, :1]), self.inputs
            )
            done = self._trajectory() if self.pieces else outset
            u[:, ties_of(self.form).columns] = delayed_values(self.form, done, t)
        return u

    def _point(self) -> Point:
        """Here, on the later side of whatever switches in time."""
        t = self.t + self.horizon * np.array([2 * SAME_TIME, _MOMENT])
        u = self._controls(t)
        return Point(t[:1], self.x, u[0], self.inputs, (u[1] - u[0]) / (t[1] - t[0]))

    def _sides(self, point: Point) -> tuple[Array, Array]:
        """The side of each gap, and whether the state is on it. This also sets `noise`."""
        conditions, sides = self.conditions, self.mode.sides
        for _ in range(1 + conditions.count * conditions.nested):
            at = (*point[:4], conditions.truths_on(sides))
            gaps, terms = (np.nan_to_num(a[0]) for a in conditions.values(*at))
            before, sides = sides, np.sign(gaps).astype(int)
            if (sides == before).all():
                break
        gradients = np.abs(conditions.gradients(*at)[0])
        by_state, rounding = gradients[:, : len(self.x)], _NOISE * self.accuracy
        speeds = np.nan_to_num(np.concatenate([conditions.rates(*at)[0][0], point.pace, [1]]))
        own = rounding * (terms + by_state @ np.abs(self.x))
        own += _NEAR * self.horizon * gradients @ np.abs(speeds)
        self.noise = own + rounding * _DEPTH * by_state @ self.peaks
        # A state that only fades towards a threshold of 0 has not reached it.
        return sides, np.abs(gaps) <= np.where(sides != self.mode.sides, self.noise, own)

    def _holding_at_start(self) -> Array:
        """Whether each rule's condition holds before anything happens, and so cannot turn true."""
        point, x = self._point(), self.x.copy()
        stated = call(self.form.source.equations.constants, self.inputs)[0]
        x[: len(stated)] = stated  # before any impulse at the start
        point = point._replace(t=self.known[:1], x=x)
        self.mode = Mode(self._sides(point)[0])
        holding = self.conditions.rules(*point[:4], self.conditions.truths_on(self.mode.sides))[0]
        return np.asarray(
            (holding[0] != 0) & np.array([not rule.at_start for rule in self.rules], bool)
        )

    def _act(self, depth: int = 0) -> None:
        """Choose the mode, and fire rules until none turns true. Those at once see one state.

        `depth` counts the lags since the jump whose echo this stop is.
        """
        sides, count = self.mode.sides, len(self.fired)
        while True:
            point = self._point()
            now, on = self._sides(point)
            self.mode = mode_from(self.conditions, point, now, on)
            self.x = onto_surfaces(self.conditions, point, self.mode)
            # An equality holds for the instant at which the state passes through it.
            passing = on & self.conditions.equalities
            truths = self.conditions.truths_on(np.where(passing, 0, self.mode.sides))
            holding, jumps = (a[0] for a in self.conditions.rules(*point[:4], truths))
            firing, self.holding = np.flatnonzero((holding != 0) & ~self.holding), holding != 0
            if not len(firing):
                break
            jumps = jumps.reshape(len(self.rules), -1)[firing]
            if len(firing) > 1 and self.form.source.origin.timetable is not None:
                self._refuse_rivals(firing, jumps)
            jump = jumps.sum(axis=0)
            self.x = self.x + np.pad(jump, (0, len(self.x) - len(jump)))
            self.fired += [(self.rules[i].name, self.t) for i in firing]
            self._check_finite_count()
        if passing.any():
            truths = self.conditions.truths_on(self.mode.sides)
            self.holding = self.conditions.rules(*point[:4], truths)[0][0] != 0
        depth *= count == len(self.fired) and bool((sides == self.mode.sides).all())
        for lag in self.lags.tolist() if depth < _ECHOES else ():
            heapq.heappush(self.echoes, (self.t + lag, depth + 1))

    def _refuse_rivals(self, firing: Array, jumps: Array) -> None:
        """SBML's events assign in turn, where rules add up. The two agree unless these interact."""
        e, changed = self.form.equations, jumps != 0
        for k, i in enumerate(firing):
            by_others = np.flatnonzero(np.delete(changed, k, axis=0).any(axis=0)).tolist()
            if used(self.rules[i].jump, e.x[by_others]).any():
                names = listed([f"'{self.rules[j].name}'" for j in firing])
                raise SolveError(
                    f"At t = {self.t:.6g} the events {names} fire together, and their order "
                    "matters, which is not supported. Give them triggers that differ, or join them."
                )

    def _check_finite_count(self) -> None:
        latest = self.fired[-_AT_ONCE:]
        piled = len(latest) == _AT_ONCE and self.t - latest[0][1] <= _PILED * self.horizon
        # Or the waits between the firings of one rule shrink to nothing, as for a bouncing ball.
        waits = np.diff([t for name, t in latest if name == latest[-1][0]][-_SHRINKING:])
        if len(waits) + 1 == _SHRINKING and 0 < waits[-1] < _MOMENT * self.horizon:
            piled |= bool((np.diff(waits) < 0).all())
        if piled or len(self.fired) > MAX_OCCURRENCES * len(self.rules):
            names = [f"'{name}'" for name in dict.fromkeys(name for name, _ in latest)]
            subject = "The rule {} fires" if len(names) == 1 else "The rules {} fire"
            how = "without end" if piled else f"more than {MAX_OCCURRENCES:,} times, the last"
            raise SolveError(
                f"{subject.format(listed(names))} {how} at t = {self.t:.6g}. Leave a gap between "
                "the levels that switch on and off, or let a jump move the state clear of its "
                "level. To hold a state at one level, write the condition in a rate: if(I > level, "
                "..., ...)."
            )

    def _advance(self, stop: float) -> None:
        """Add one interval, up to the first event in it."""
        close = SAME_TIME * self.horizon
        while self.echoes and self.echoes[0][0] <= self.t + close:
            self._act(heapq.heappop(self.echoes)[1])
        if self.echoes and self.echoes[0][0] < stop - close:
            stop = self.echoes[0][0]
        piece = self._piece(stop)
        start, end = piece.states.breaks
        share = self._first_event(piece)
        time = end if share is None else start + share * (end - start)
        if time > end - close:
            time = end
        elif time > start + close:
            piece = _Piece(*(curve.on(np.array([start, time])) for curve in piece))
        self.x = piece.states(np.array([time]))[0]
        if time > start + close:
            self.t, self.peaks = float(time), np.maximum(self.peaks, np.abs(self.x))
            self.pieces.append(piece)
        if share is not None and self.t < self.known[-1]:
            self.events.append(self.t)
            self._act()
            if (
                len(self.events) > 2 * _AT_ONCE
                and self.t - self.events[-2 * _AT_ONCE] <= _PILED * self.horizon
            ):
                raise SolveError(
                    f"At t = {self.t:.6g} a condition on the states switches without end. Smooth "
                    "it, as in (1 + tanh((I - level)/width))/2 for if(I > level, 1, 0)."
                )

    def _piece(self, stop: float) -> _Piece:
        """The longest interval from here on which polynomials follow states and controls."""
        longest = min(_LONGEST * self.horizon, self.lags.min(initial=np.inf))
        while True:
            self.tries += 1
            if self.tries > _MOST_TRIES or longest * _MOST_TRIES < self.horizon:
                raise SolveError(
                    f"The simulation needs more than {_MOST_TRIES:,} steps, and stopped at t = "
                    f"{self.t:.6g}. Shorten the horizon, or leave out a delay that is very short."
                )
            width = min(self.width, longest)
            count = np.ceil((stop - self.t) / width * (1 - SAME_TIME))
            breaks = np.array([self.t, stop if count <= 1 else self.t + (stop - self.t) / count])
            narrowest = np.ptp(breaks) < _NARROWEST * self.horizon
            try:
                piece, excess = self._attempt(breaks)
            except IntegrationFailed:
                if narrowest:
                    raise SolveError(
                        f"The simulation broke down near t = {self.t:.6g}: a state grows without "
                        "limit there, or a formula leaves its domain. Check the signs in "
                        "[dynamics], or shorten the horizon."
                    ) from None
                self.width = _LEAST_GROWTH * np.ptp(breaks)
                continue
            growth = np.clip(_SAFETY * excess ** (-1 / len(_NODES)), _LEAST_GROWTH, _MOST_GROWTH)
            if excess <= 1 or narrowest:
                self.width = max(
                    growth * np.ptp(breaks), width * (count <= 1), _NARROWEST * self.horizon / 2
                )
                return piece
            self.width = growth * np.ptp(breaks)

    def _attempt(self, breaks: Array) -> tuple[_Piece, float]:
        """The interval, and by how many times its polynomials miss the tolerance."""
        conditions, sliding = self.conditions, self.mode.sliding
        t = times_in(breaks, _OUTPUTS)[0]
        u, truths = self._controls(t), self.mode.truths(conditions)
        controls = Curve.through(breaks, _NODES, u[None, _AT_NODES])
        floor = _DEPTH * positive(self.peaks, 0.0)
        given = np.concatenate(
            [spans(breaks)[0], controls.coefficients.ravel(), self.inputs, truths]
        )
        flow = conditions.flow(sliding, tuple(_OUTPUTS), len(_NODES), self.accuracy)
        (x,), (sizes,) = flow.chained_with_sizes(self.x, floor, given[None], siphons(self.form))
        shares = np.full((len(t), conditions.count), NOT_SLIDING)
        if sliding:
            pace = controls.slope(_OUTPUTS)[0]
            shares[:, sliding] = conditions.sliding(sliding)(t, x, u, self.inputs, truths, pace)[1]
        states, means = (Curve.through(breaks, _NODES, a[None, _AT_NODES]) for a in (x, shares))

        def miss(curve: Curve, values: Array, size: Array | float) -> float:
            errors = np.abs(curve.local(_CHECKS)[0] - values[_AT_CHECKS]) / size
            return float(np.nan_to_num(errors, nan=np.inf).max(initial=0))

        reach = control_sizes(self.form.numbers, np.abs(u).max(axis=0))
        excess = max(
            miss(states, x, np.maximum(np.abs(x).max(axis=0), sizes)) / _BETWEEN_NODES,
            miss(means, shares, 1.0) / _BETWEEN_NODES,
            miss(controls, u, reach) * np.ptp(breaks) / self.horizon,
        )
        return _Piece(states, controls, means), np.float64(max(excess / self.tol, SMALLEST))

    def _first_event(self, piece: _Piece) -> float | None:
        """The share of the interval at which the mode has just ceased to hold, if it does."""
        conditions, mode = self.conditions, self.mode
        if not conditions.count:
            return None
        beyond = _PAST_TANGENCY * self.tol
        sliding, truths = list(mode.sliding), conditions.truths_on(mode.sides)
        watched = np.ones(conditions.count, dtype=bool)
        for surface in mode.surfaces:
            watched[surface.members] = False
        noise = np.pad(self.noise[watched], (0, 2 * len(sliding)))

        def margins(s: Array) -> Array:
            """(points, tests): each is positive while the mode holds."""
            at = (
                times_in(piece.states.breaks, s)[0],
                piece.states.local(s)[0],
                piece.controls.local(s)[0],
            )
            gaps = conditions.values(*at, self.inputs, truths)[0]
            gaps = np.where(mode.sides, mode.sides * gaps, 2 * self.noise - np.abs(gaps))
            shares = piece.shares.local(s)[0][:, sliding]
            return np.hstack([gaps[:, watched], beyond + shares, beyond + 1 - shares])

        return first_fall(margins, noise)
