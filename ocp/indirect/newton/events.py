"""The times at which something jumps, as functions of the free inputs."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.model.equations import END
from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.switching import has_free_times
from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.resets import Group
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.timing.order import fixed_times

_NEWTON_STEPS = 3  # for the time of a switch; one is enough where that is linear in the inputs
_LONGEST = 4  # horizons: how far ahead events are sought if the end has no upper bound


class Events:
    """The switches, the starts of periods and the impulses that are within reach of `inputs`.

    `fixed` are those that keep their share of the horizon, and `at` gives the others. `impulses`
    has the groups that happen together, by position among `fixed` followed by the others.
    """

    def __init__(self, form: StandardForm, inputs: Array) -> None:
        e, numbers = form.equations, form.numbers
        self._form = form
        (start, end, *times), speeds = self._times(inputs)
        self.stretches = bool(used(column([e.start, e.end]), e.w).any())
        self.latest = start + (_LONGEST if self.stretches else 1) * (end - start)
        if END in e.free and np.isfinite(bound := numbers.input_upper[e.inputs.index(END)]):
            self.latest = bound
        known = fixed_times(form, inputs, self.latest)
        self.fixed = np.empty(0) if self.stretches else (known - start) / (end - start)
        self._still = known if self.stretches else np.empty(0)

        self._roots, self._gaps = np.empty(0), np.empty(0, int)
        if has_free_times(e):
            gaps, reach = gaps_of(form.bolza), self.latest - start
            found = gaps.events(inputs, start - reach, self.latest + reach, 3)
            switch = gaps.kinds[found.gaps] == "switch"
            self._roots, self._gaps = found.times[switch], found.gaps[switch]

        free = used(e.impulse_times, e.w)
        together: dict[tuple[float, ...], Group] = {}
        for i in np.flatnonzero(free).tolist():
            key = (times[i], *speeds[2 + i])
            together[key] = (*together.get(key, ()), i)
        self._leaders = [2 + group[0] for group in together.values()]
        self.impulses = dict(enumerate(together.values(), len(known) + len(self._roots)))
        for i in np.flatnonzero(~free).tolist():
            for k in np.flatnonzero(abs(known - times[i]) <= 3 * SAME_TIME * (end - start))[:1]:
                self.impulses[int(k)] = (*self.impulses.get(int(k), ()), i)
        self.count = len(self._still) + len(self._roots) + len(self._leaders)  # of the others
        self.move = self.stretches or self.count > 0

    def _times(self, inputs: Array) -> tuple[Array, Array]:
        times, speeds = _times(self._form.bolza)(inputs[None])
        return times[0], speeds.reshape(times.size, len(self._form.equations.free))

    def at(self, inputs: Array) -> tuple[Array, Array]:
        """The start, the end and the other events; and their derivatives by the free inputs."""
        times, speeds = self._times(inputs)
        roots, root_speeds = self._roots, np.empty((0, speeds.shape[1]))
        own = np.arange(len(roots)), self._gaps
        for _ in range(_NEWTON_STEPS if len(roots) else 0):
            gap, by_t, by_w = _gaps(self._form.bolza)(roots, inputs)
            roots = roots - gap[own] / by_t[own]
            root_speeds = -by_w.reshape(*gap.shape, -1)[own] / by_t[own][:, None]
        still = np.zeros((len(self._still), speeds.shape[1]))
        return (
            np.concatenate([times[:2], self._still, roots, times[self._leaders]]),
            np.vstack([speeds[:2], still, root_speeds, speeds[self._leaders]]),
        )


@built_once
def _times(bolza: Bolza) -> Batch:
    e = bolza.equations
    times = column([e.start, e.end, e.impulse_times])
    return Batch("times", [e.p], [times, ca.jacobian(times, e.w).T])


@built_once
def _gaps(bolza: Bolza) -> Batch:
    e, gaps = bolza.equations, gaps_of(bolza)
    return Batch("gaps", [e.t, e.p], [gaps.gaps, gaps.by_t, ca.jacobian(gaps.gaps, e.w).T])
