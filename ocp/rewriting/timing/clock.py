"""A change of time under which every switch is fixed (the transformation of Lee et al. 1997).

The solver's time s is the true time at some reference inputs. The true time is piecewise linear in
s, and takes each knot of their order to where the present inputs put it:

    t = s + shift(s, p),      dx/ds = (dt/ds)·f(t, x, u, p)

Conditions on time are read at s and the reference, so no derivative meets a jump. That is exact
while the knots keep their order, which constraints see to. Costates keep their values.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.events.switching import has_free_times, in_time_alone
from ocp.model.goals import Inequality
from ocp.numerics.batch import Array, Batch, call, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve
from ocp.numerics.graph import JUMPING, rebuilt
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.editing import with_equations, with_goals
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.timing.order import FIXED, Order
from ocp.rewriting.trajectory import Multipliers, Trajectory

SLIVER = 1e-9  # of the horizon: the least length of a phase, at which its ends are still two times
# A phase may shrink to this share of its reference. In less, its controls would cease to count,
# and no mesh would settle them.
SHRINKS_TO = 0.02
_NEWTON_STEPS = 4  # for the root of a curved gap, from a guess that is right to first order
_NAME = "the order of the switches"


class _Layout(NamedTuple):
    """What the graph depends on. The times of the knots are inputs, so many orders share one."""

    gaps: tuple[int, ...]
    first: int
    last: int
    pairs: tuple[tuple[int, int], ...]
    bends: bool


class Clock:
    """The rewrite of `original` round `order`. The free inputs stay within `lower` and `upper`."""

    bends = True

    def __init__(self, original: StandardForm, order: Order, lower: Array, upper: Array) -> None:
        self.original, self.order = original, order
        # Only the free knots, their neighbours and the ends of the horizon bend the clock.
        free = np.pad(order.gaps != FIXED, 1)
        bends = free[:-2] | free[1:-1] | free[2:]
        bends[[order.first, order.last]] = True
        self._knots, place = np.flatnonzero(bends), np.cumsum(bends) - 1
        layout = _Layout(
            tuple(order.gaps[bends].tolist()),
            int(place[order.first]),
            int(place[order.last]),
            tuple(map(tuple, place[order.pairs].tolist())),
            self.bends,
        )
        bolza, self._moved = _rewritten(original.bolza, layout)
        # A free end on its own closes its phase in one solve, as no other event waits behind it.
        share = SHRINKS_TO if has_free_times(original.equations) else 0.0
        self.least = np.maximum(share * order.lengths, SLIVER * order.span)
        free_values = order.inputs[original.equations.free_index]
        self._added = added = np.concatenate([free_values, order.times[bends], self.least])
        inputs = np.append(order.inputs, added)
        initial, (start, end), _ = call(bolza.equations.constants, inputs)
        numbers = replace(
            original.numbers,
            inputs=inputs,
            input_lower=np.append(lower, added),
            input_upper=np.append(upper, added),
            initial=initial,
            start=float(start),
            end=float(end),
        )
        self.form = replace(original, bolza=bolza, numbers=numbers)

    def true_times(self, s: Array, inputs: Array) -> Array:
        """The times that `s` stands for at these inputs of the original form."""
        knots, order = self._knots, self.order
        within = (knots >= order.first) & (knots <= order.last)
        return np.interp(s, order.times[knots[within]], self._knot_times(inputs)[within])

    def lengths(self, inputs: Array) -> Array:
        """Those of the order's pairs at these inputs; negative where the knots have crossed."""
        times = self.order.times.copy()
        times[self._knots] = self._knot_times(inputs)
        return np.asarray(np.diff(times[self.order.pairs])[:, 0])

    def _knot_times(self, inputs: Array) -> Array:
        return self._moved(np.append(inputs, self._added)[None])[0][0]

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory as a guess at the reference, where the two times are the same."""
        multipliers = trajectory.multipliers
        if multipliers is not None:
            ends = np.append(multipliers.ends, np.zeros(len(self.least)))
            multipliers = replace(multipliers, ends=ends)
        return replace(trajectory, inputs=self.form.numbers.inputs, multipliers=multipliers)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory in true time. Each interval is stretched, and keeps its polynomials."""
        inputs, mesh = trajectory.inputs[: len(self.order.inputs)], trajectory.mesh
        breaks = self._shown(trajectory.breaks, inputs)
        pace = (np.diff(breaks) / np.diff(trajectory.breaks))[:, None, None]

        def retimed(multipliers: Multipliers, ends: int | None) -> Multipliers:
            return replace(
                multipliers,
                ends=multipliers.ends[:ends],
                density=Curve(breaks, multipliers.density.coefficients / pace),
                corners=multipliers.corners and retimed(multipliers.corners, None),
            )

        count = len(self.original.bolza.end_constraints)
        return replace(
            trajectory,
            states=replace(trajectory.states, breaks=breaks),
            controls=replace(trajectory.controls, breaks=breaks),
            inputs=inputs,
            costates=trajectory.costates and replace(trajectory.costates, breaks=breaks),
            multipliers=trajectory.multipliers and retimed(trajectory.multipliers, count),
            mesh=None if mesh is None else self._shown(mesh, inputs),
        )

    def _shown(self, s: Array, inputs: Array) -> Array:
        return self.true_times(s, inputs) if self.bends else s


class OrderConstraints(Clock):
    """Only keeps the knots in their order. The times stay free, for a clock inside the solve."""

    bends = False


class _Reading:
    """Expressions with their conditions on time read at `s` and at the `reference` free inputs."""

    def __init__(self, bolza: Bolza) -> None:
        e = self.equations = bolza.equations
        self.s, self.reference = ca.SX.sym("s"), ca.SX.sym("reference", len(e.free))
        self._unknown = column([e.x, e.u, bolza.final, bolza.q])

    def frozen(self, expressions: ca.SX) -> ca.SX:
        e = self.equations
        return ca.substitute(expressions, column([e.t, e.w]), column([self.s, self.reference]))

    def __call__(self, expressions: ca.SX) -> ca.SX:
        return rebuilt(expressions, self._condition)

    def _condition(self, code: int, operands: list[ca.SX]) -> ca.SX | None:
        if code not in JUMPING or used(column(operands), self._unknown).any():
            return None
        a, *others = ca.vertsplit(self.frozen(column(operands)))
        if code == ca.OP_FMOD:
            periods = ca.floor((a - ca.fmod(a, *others)) / others[0] + 0.5)
            return operands[0] - periods * operands[1]
        return ca.SX.binary(code, a, *others) if others else ca.SX.unary(code, a)


def _root(bolza: Bolza, read: _Reading, gap: int, knot: ca.SX) -> ca.SX:
    """Where the root of a gap lies that is at `knot` for the reference inputs."""
    e, gaps = bolza.equations, gaps_of(bolza)
    value = ca.substitute(read(gaps.gaps[gap]), read.s, knot)
    by_t = ca.gradient(value, e.t)
    if not used(by_t, e.t).any():
        return ca.substitute(e.t - value / by_t, e.t, knot)
    speeds = ca.substitute(read.frozen(-ca.gradient(value, e.w) / by_t), read.s, knot)
    time = knot + ca.dot(speeds, e.w - read.reference)
    for _ in range(_NEWTON_STEPS):
        time = ca.substitute(e.t - value / by_t, e.t, time)
    return time


@built_once
def _rewritten(bolza: Bolza, layout: _Layout) -> tuple[Bolza, Batch]:
    """The form, and the true times of its knots as a function of its inputs."""
    e, read = bolza.equations, _Reading(bolza)
    knots, least = ca.SX.sym("knot", len(layout.gaps)), ca.SX.sym("least", len(layout.pairs))
    moved = [
        knots[j] if gap == FIXED else _root(bolza, read, gap, knots[j])
        for j, gap in enumerate(layout.gaps)
    ]
    added = column([read.reference, knots, least])
    bolza = with_equations(
        _bent(bolza, read, layout, knots, moved) if layout.bends else bolza,
        inputs=(*e.inputs, *(symbol.name() for symbol in ca.vertsplit(added))),
        p=column([e.p, added]),
        fixed=column([e.fixed, added]),
    )
    in_order = tuple(
        Inequality(_NAME, least[k] + moved[a] - moved[b], ca.SX(0), 1.0, kind="order")
        for k, (a, b) in enumerate(layout.pairs)
    )
    bolza = replace(bolza, end_constraints=bolza.end_constraints + in_order)
    return bolza, Batch("knots", [bolza.equations.p], [column(moved)])


def _bent(bolza: Bolza, read: _Reading, layout: _Layout, knots: ca.SX, moved: list[ca.SX]) -> Bolza:
    """The form in the time under which the `moved` knots stay at `knots`."""
    e = bolza.equations
    time, pace = e.t, ca.SX(1)
    for j in range(layout.first, layout.last):
        before, after = moved[j] - knots[j], moved[j + 1] - knots[j + 1]
        begun = 1 if j == layout.first else e.t >= knots[j]
        here = begun * (1 if j + 1 == layout.last else e.t < knots[j + 1])
        stretch = (after - before) / (knots[j + 1] - knots[j])
        time, pace = time + here * (before + stretch * (e.t - knots[j])), pace + here * stretch

    def edit(expressions: ca.SX) -> ca.SX:
        return ca.substitute(read(expressions), column([e.t, read.s]), column([time, e.t]))

    def at_reference(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, e.w, read.reference)

    def gaps(found: list[ca.SX]) -> list[ca.SX]:
        pairs = zip(found, in_time_alone(e, column(found)), strict=True)
        return [at_reference(gap) if timed else edit(gap) for gap, timed in pairs]

    timed = with_equations(
        with_goals(bolza, edit),
        f=pace * edit(e.f),
        jumps=gaps(e.jumps),
        kinks=gaps(e.kinks),
        _curved=ca.vertsplit(edit(column(e._curved))) if e._curved else [],
        impulses=tuple(one._replace(time=at_reference(one.time)) for one in e.impulses),
        end=knots[layout.last],
    )
    return replace(
        timed, ahead=time - e.t, running=pace * timed.running, integrands=pace * timed.integrands
    )
