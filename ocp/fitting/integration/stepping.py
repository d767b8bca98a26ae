"""Steps of adaptive length, several in a row, as one expression graph.

A graph has no loops. So it makes a fixed number of attempts, each of which is accepted or rejected
by its error, and the caller repeats it until the end is reached. An attempt that has nowhere left
to go is rejected.

Delayed values are read off the polynomials of the steps before (the method of steps; Bellen and
Zennaro 2003). A step that is longer than a lag extrapolates the last of them. What that changes in
the rates, compared with the step's own polynomial, counts as error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ocp.fitting.integration.methods import DEGREE, Method, dormand_prince, radau
from ocp.numerics.batch import column
from ocp.numerics.cache import built_once
from ocp.numerics.ode import SMALLEST

NEVER = 1e300  # the start of a step that has not been made
ROOM_TO_FALL = 1e-3  # a component keeps its relative accuracy down to this share of its yardstick
_LOOSER = 100  # the tolerance of the sensitivities, over that of the states
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 5.0  # the usual factors on the next step's length


@dataclass(frozen=True, eq=False)
class System:
    """dy/dt = rates(t, y, lagged, p).

    y consists of `layers` equal parts: the states, and then their sensitivities. For each of the
    `lags`, a function of p, `lagged` holds the `delayed` components of y as they were that much
    earlier, and then their derivatives by time. Each of the `siphons` is a set of states that keeps
    its relative accuracy however far it falls.
    """

    rates: ca.Function
    layers: int
    lags: ca.Function
    delayed: Sequence[int]
    siphons: Sequence[Sequence[int]]

    @property
    def size(self) -> int:
        """The length of y."""
        return int(self.rates.numel_in(1))

    @property
    def piece_size(self) -> int:
        """A step is remembered as its start, its length and the polynomials of `delayed`."""
        return 2 + (DEGREE + 1) * len(self.delayed)


@built_once
def attempts(system: System, stiff: bool, count: int, capacity: int) -> ca.Function:
    """The function that makes `count` attempts, with room to remember `capacity` steps.

    Its arguments are:

        position   t, the length of the next step, the number of steps remembered, and y
        stops      `count` times that no step may cross, and the time at which to halt
        settings   the tolerance, the shortest and the longest step, and a floor for each state
        p          the parameters
        past       the start of each remembered step, and then the steps, one after another

    Its one result holds the new position, the new past, and then a record of each attempt: its
    start, or `NEVER` if it was rejected, its length, and the polynomials of y by rising powers.
    """
    plan, attempt = _plan(system, stiff, count), _attempt(system, stiff)
    given = position, stops, settings, p = [
        ca.MX.sym(name, plan.numel_in(i)) for i, name in enumerate(("position", "stops", "s", "p"))
    ]
    past = ca.MX.sym("past", capacity * (1 + system.piece_size))
    starts, pieces = past[:capacity], ca.reshape(past[capacity:], system.piece_size, capacity)
    records, looked_up = [], ca.MX(system.piece_size, 0)
    for _ in range(count):
        end, times, earlier = plan(position, stops, settings, p)
        if system.delayed:
            looked_up = pieces[:, ca.low(starts, earlier, {"lookup_mode": "binary"})]
        slot = position[2]
        position, record, piece = attempt(position, end, times, earlier, looked_up, settings, p)
        if system.delayed:
            starts.nz[slot] = piece[0]
            pieces.nz[slot * system.piece_size + np.arange(system.piece_size)] = piece
        records.append(record)
    result = ca.vertcat(position, starts, ca.vec(pieces), *records)
    return ca.Function("attempts", [*given, past], [result])


@built_once
def method_of(system: System, stiff: bool) -> Method:
    """The Runge-Kutta method for the system."""
    return (radau if stiff else dormand_prince)(system.rates, system.layers)


def _symbols(system: System, kind: Any) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The position, the settings and the parameters."""
    sizes = 3 + system.size, 3 + system.size // system.layers, system.rates.numel_in(3)
    position, settings, p = map(kind.sym, ("position", "settings", "p"), sizes)
    return position, settings, p


@built_once
def _plan(system: System, stiff: bool, count: int) -> ca.Function:
    """The end of the next step, the times of its stages, and the earlier times that they read."""
    (position, settings, p), stops = _symbols(system, ca.SX), ca.SX.sym("stops", count + 1)
    t, h, shortest = position[0], position[1], settings[1]
    halt = ca.fmin(stops[-1], stops[-2])  # beyond the last stop given there may be others
    stop = ca.mmin(ca.if_else(stops > t + shortest, stops, NEVER))
    end = ca.if_else(halt > t + shortest, ca.if_else(t + 1.01 * h < stop, t + h, stop), t)
    # Kept just inside the step, so that a switch at either end of it is not seen.
    margin = ca.fmin(2 * shortest, (end - t) / 2)
    times = t + (end - t) * method_of(system, stiff).nodes
    times = ca.fmin(ca.fmax(times, t + margin), end - margin)
    earlier = column(time - system.lags(p) for time in ca.vertsplit(times))
    return ca.Function("plan", [position, stops, settings, p], [end, times, earlier])


@built_once
def _attempt(system: System, stiff: bool) -> ca.Function:
    """The position after one attempt, its record, and the piece to remember of it."""
    nodes, step = method_of(system, stiff)
    kind = ca.SX if step.is_a("SXFunction") else ca.MX
    position, settings, p = _symbols(system, kind)
    reads = len(nodes) * system.lags.numel_out(0)
    end, times, earlier = kind.sym("end"), kind.sym("times", len(nodes)), kind.sym("earlier", reads)
    pieces = kind.sym("pieces", system.piece_size, reads)
    t, y = position[0], position[3:]
    lagged = _reader(system, reads)(pieces, earlier)
    lagged = ca.reshape(lagged, system.rates.numel_in(2), len(nodes))
    sizes = _sizes(system)(y, settings)
    coefficients, error = step(times, y, lagged, p, end - t, sizes)
    judged = _judge(system)(
        position, end, times[-1], lagged[:, -1], coefficients, error, settings, p
    )
    return ca.Function("attempt", [position, end, times, earlier, pieces, settings, p], judged)


def _value_and_slope(piece: ca.SX, t: ca.SX) -> ca.SX:
    """Of the polynomials of a remembered step, by Horner's rule."""
    s = (t - piece[0]) / piece[1]
    *lower, value = ca.horzsplit(ca.reshape(piece[2:], -1, DEGREE + 1))
    slope = 0 * value
    for coefficient in reversed(lower):
        value, slope = value * s + coefficient, slope * s + value
    return ca.vertcat(value, slope / piece[1])


def _reader(system: System, reads: int) -> ca.Function:
    pieces, times = ca.SX.sym("pieces", system.piece_size, reads), ca.SX.sym("times", reads)
    values = column(map(_value_and_slope, ca.horzsplit(pieces), ca.vertsplit(times)))
    return ca.Function("read", [pieces, times], [values])


@built_once
def _sizes(system: System) -> ca.Function:
    """(y, settings) -> what the error of each component is relative to."""
    y, settings = ca.SX.sym("y", system.size), _symbols(system, ca.SX)[1]
    states, *sensitivities = ca.vertsplit(ca.fabs(y), system.size // system.layers)
    floors = settings[3:]
    for siphon in map(list, system.siphons):
        floors[siphon] = ca.fmin(floors[siphon], ROOM_TO_FALL * ca.mmax(states[siphon]))
    sizes = ca.fmax(ca.fmax(states, floors), SMALLEST)
    layers = [sizes, *(_LOOSER * ca.fmax(layer, sizes) for layer in sensitivities)]
    return ca.Function("sizes", [y, settings], [column(layers)])


@built_once
def _judge(system: System) -> ca.Function:
    """Accepts or rejects a step, and chooses the length of the next."""
    position, settings, p = _symbols(system, ca.SX)
    end, last, error = ca.SX.sym("end"), ca.SX.sym("last"), ca.SX.sym("error", system.size)
    lagged = ca.SX.sym("lagged", system.rates.numel_in(2))
    coefficients = ca.SX.sym("coefficients", system.size, DEGREE)
    arguments = [position, end, last, lagged, coefficients, error, settings, p]
    (t, planned, count), y = ca.vertsplit(position[:3]), position[3:]
    tol, shortest, longest = ca.vertsplit(settings[:3])
    h, reached, polynomials = end - t, y + ca.sum2(coefficients), ca.horzcat(y, coefficients)
    piece = ca.vertcat(t, h, ca.vec(polynomials[list(system.delayed), :]))
    if system.delayed:
        pairs = zip(
            ca.vertsplit(last - system.lags(p)),
            ca.vertsplit(lagged, 2 * len(system.delayed)),
            strict=True,
        )
        own = column(ca.if_else(at > t, _value_and_slope(piece, at), read) for at, read in pairs)
        missed = system.rates(last, reached, own, p) - system.rates(last, reached, lagged, p)
        error = ca.fabs(error) + h * ca.fabs(missed) / (DEGREE + 2)  # the integral of s⁵
    sizes = _sizes(system)(ca.fmax(ca.fabs(y), ca.fabs(reached)), settings)
    excess = ca.norm_2(error / sizes) / tol
    finite = ca.logic_and(excess < np.inf, ca.norm_1(reached) < np.inf)
    # No step is short enough to resolve a jump in the rates, so the shortest passes as it is.
    accepted = ca.logic_and(
        ca.logic_and(finite, h > 0), ca.logic_or(excess <= 1, planned <= shortest)
    )
    factor = ca.fmin(ca.fmax(_SAFETY * excess ** (-1 / (DEGREE + 1)), _SHRINK), _GROW)
    following = h * ca.if_else(finite, factor, _SHRINK)
    # A step that a stop has cut short says nothing against the length that was planned.
    cut = ca.logic_or(h <= 0, ca.logic_and(accepted, h < 0.9 * planned))
    following = ca.if_else(cut, ca.fmax(following, planned), following)
    following = ca.fmin(ca.fmax(following, shortest), longest)
    start = ca.if_else(accepted, t, NEVER)
    moved = [ca.if_else(accepted, end, t), following, count + accepted]
    results = [
        column([*moved, ca.if_else(accepted, reached, y)]),
        column([start, h, ca.vec(polynomials)]),
        column([start, piece[1:]]),
    ]
    return ca.Function("judge", arguments, [ca.densify(result) for result in results])
