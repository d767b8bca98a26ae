"""Remove the delay of a control that acts only after one lag, by shifting the control in time.

Its arcs and their junctions are then found as in a model without delays. The new control is the old
one, shifted cyclically over the horizon:

    w(t) = u(t - lag),   and before start + lag,   w(t) = u(t - lag + horizon)

The second part is the last lag of u, which has a cost but no effect within the horizon.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.model.equations import END
from ocp.model.numbers import within
from ocp.numerics.batch import Array, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, gauss, times_in
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.ties import (
    histories,
    source_positions,
    tied,
    ties_of,
    with_delayed,
    with_echoes,
)
from ocp.rewriting.editing import substituted, with_equations
from ocp.rewriting.options import Options
from ocp.rewriting.trajectory import Trajectory


class Shifts:
    """The rewrite of `original` for each control that can be shifted."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return options.shifts and bool(_shiftable(form))

    def __init__(self, original: StandardForm, options: Options) -> None:
        self.original, numbers, ties = original, original.numbers, ties_of(original)
        middle, pairs = within(numbers.lower, numbers.upper, 0.5), _shiftable(original)
        self.lags = {i: float(ties.lags[k]) for k, i in pairs}
        gone = [numbers.delayed[k] for k, _ in pairs]
        lower, upper, every = np.delete([numbers.lower, numbers.upper, numbers.every], gone, 1)
        numbers = replace(
            numbers,
            **{"lower": lower, "upper": upper, "every": every},
            levels=numbers.levels[: len(every)],
            delayed=numbers.delayed[: -len(gone)],
        )
        shifted = tuple((k, float(ties.off[k]), float(middle[i])) for k, i in pairs)
        self.form = replace(original, bolza=_rewritten(original.bolza, shifted), numbers=numbers)

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory with each such control a lag later."""
        moved = replace(trajectory, controls=self._moved(trajectory.controls, -1), advanced=None)
        return with_delayed(self.form, moved)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory with each control at the time when it is chosen."""
        mesh, lags = trajectory.solver_breaks, np.array([*self.lags.values()])
        lags %= np.ptp(mesh)
        breaks = with_echoes(trajectory.breaks, mesh, np.append(-lags, np.ptp(mesh) - lags))
        fine = trajectory.on(breaks)
        return tied(self.original, replace(fine, controls=self._moved(fine.controls, 1), mesh=mesh))

    def _moved(self, controls: Curve, sign: int) -> Curve:
        """The controls proper, with each shifted one read `sign` lags later."""
        breaks, nodes = controls.breaks, gauss(controls.terms)[0]
        t, values = times_in(breaks, nodes), controls.local(nodes)
        for i, lag in self.lags.items():
            there: Array = breaks[0] + (t - breaks[0] + sign * lag) % np.ptp(breaks)
            values[..., i] = controls.only([i])(there.ravel()).reshape(t.shape)
        return Curve.through(breaks, nodes, values[..., : self.original.numbers.delayed[0]])


def _shiftable(form: StandardForm) -> list[tuple[int, int]]:
    """The separable delays, with their controls, that these numbers allow to be shifted."""
    e, numbers, found = form.equations, form.numbers, []
    soonest = numbers.input_lower[e.inputs.index(END)] if END in e.free else numbers.end
    for k, i in _separable(form.bolza) if e.delays else ():
        # A cost that depends on t can be wrapped round the horizon only once.
        longest = soonest - numbers.start if _is_timed(form.bolza, i) else np.inf
        if 0 < ties_of(form).lags[k] < longest and numbers.movable[i] and not numbers.held[i]:
            found.append((k, i))
    return found


def _is_timed(bolza: Bolza, control: int) -> bool:
    """Whether a control's cost depends on the time, as with a discount."""
    e, costs = bolza.equations, column([bolza.running, bolza.integrands])
    return bool(used(ca.jacobian(costs, e.u[control]), e.t).any())


@built_once
def _separable(bolza: Bolza) -> list[tuple[int, int]]:
    """The (delay, control) pairs where the undelayed control appears only in a cost of its own."""
    e, found = bolza.equations, []
    sources = (source_positions(bolza) - len(e.states)).tolist()
    costs = column([bolza.running, bolza.integrands])
    effects = column([e.f, bolza.path, *e.jumps, *e.kinks])
    switches = bool(e.jumps or e.kinks or len(e.corners))  # in a cost they would move too
    for k, i in enumerate(sources):
        if i >= 0 and sources.count(i) == 1 and not used(effects, e.u[i]).any():
            others = [u for j, u in enumerate(ca.vertsplit(e.u)) if j != i] + [e.t] * switches
            if not used(ca.jacobian(costs, e.u[i]), column([e.x, *others])).any():
                found.append((k, i))
    unknown = used(e.start, e.w).any() or (END not in e.free and used(e.end, e.w).any())
    return [] if unknown else found


@built_once
def _rewritten(bolza: Bolza, shifted: tuple[tuple[int, float, float], ...]) -> Bolza:
    """`shifted` has each delay, what is added to its history, and a value of its control."""
    e, sources, past = bolza.equations, source_positions(bolza), histories(bolza)
    costs, acting, switches = column([bolza.running, bolza.integrands]), ca.vertsplit(e.delayed), []
    for k, off, middle in shifted:
        u, lag = e.u[sources[k] - len(e.states)], e.delays[k].lag
        early = e.t < e.start + lag
        acting[k] = ca.if_else(early, past[k] + off, u)
        switches.append(e.t - e.start - lag)
        if _is_timed(bolza, sources[k] - len(e.states)):
            rest = ca.substitute(costs, u, ca.SX(middle))
            costs = rest + ca.substitute(costs - rest, e.t, e.t - lag + early * (e.end - e.start))
    bolza = replace(bolza, running=costs[0], integrands=costs[1:, 0])
    bolza = substituted(bolza, e.delayed, column(acting))
    kept = sorted(set(range(len(e.delays))) - {k for k, *_ in shifted})
    own = len(e.controls) - len(e.delays)
    columns = [*range(own), *(own + k for k in kept)]
    return with_equations(
        bolza,
        delays=tuple(e.delays[k] for k in kept),
        delayed=column(e.delayed[k] for k in kept),
        controls=tuple(e.controls[i] for i in columns),
        u=column(e.u[i] for i in columns),
        jumps=[*bolza.equations.jumps, *switches],
    )
