"""The events that the optimiser moves: switches, impulses and a free end.

Each is a root in t of a *gap* function g(t, p), such as t - begin. A periodic gap has many roots.
By the implicit function theorem, a root moves with the inputs at the *speed*

    dt/dp = -(∂g/∂p) / (∂g/∂t)

With delays, an event causes further jumps one lag away. These *echoes* are events too.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.model.events.delays import Delay
from ocp.model.events.switching import in_time_alone
from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.crossings import Crossings
from ocp.rewriting.bolza import Bolza

_SAMPLES = 5001  # samples per horizon length; roots are sought between successive samples
# A sign change is a root if |g / (∂g/∂t)| is below this fraction of the span searched. Otherwise
# the gap is discontinuous there.
_A_ROOT = 1e-9


@dataclass(frozen=True, eq=False)
class Events:
    """In order of time. `speeds` are the derivatives of the times by the inputs."""

    times: Array  # (events,)
    gaps: Array  # (events,): the position of each one's gap
    speeds: Array  # (events, inputs)


class Gaps:
    """The gaps that hold a free input. Get them with `gaps_of`."""

    def __init__(self, bolza: Bolza) -> None:
        e = self.equations = bolza.equations
        switches = column([*e.jumps, *e.kinks])
        switches = switches[np.flatnonzero(in_time_alone(e, switches)).tolist(), 0]
        switches = column([switches, *echoes(bolza, switches)])
        gaps = column([e.t - e.end, e.t - e.impulse_times, switches])
        kinds = np.repeat(["end", "impulse", "switch"], [1, len(e.impulses), switches.numel()])
        free = np.flatnonzero(used(gaps, e.w))
        self.gaps, self.kinds = gaps[free.tolist(), 0], kinds[free]
        self.by_t = ca.densify(ca.jacobian(self.gaps, e.t))
        self._crossings = Crossings(e.t, e.p, self.gaps)
        # The positions of the free inputs that move an event.
        self.inputs = [i for i in e.free_index if used(self.gaps, e.p[i]).any()]

    @cached_property
    def _derivatives(self) -> Batch:
        e = self.equations
        return Batch("gaps", [e.t, e.p], [self.gaps, self.by_t, ca.jacobian(self.gaps, e.p).T])

    def events(self, inputs: Array, first: float, last: float, horizons: int = 1) -> Events:
        """Those from `first` to `last`, which is about so many `horizons`."""
        grid, found = np.linspace(first, last, horizons * _SAMPLES), []
        roots = self._crossings(inputs, grid)
        value, by_t, by_p = self._derivatives(roots, inputs)
        by_p = by_p.reshape(*value.shape, len(inputs))
        with np.errstate(all="ignore"):
            offsets = np.abs(value / by_t)
        for gap, column_ in enumerate(offsets.T):
            # Several candidates may have converged to one root. Keep the most accurate.
            near = np.flatnonzero(column_ <= _A_ROOT * (last - first))
            near = near[np.argsort(roots[near])]
            apart = np.flatnonzero(np.diff(roots[near]) > 2 * _A_ROOT * (last - first)) + 1
            found += [(k[column_[k].argmin()], gap) for k in np.split(near, apart) if len(k)]
        k, gap = np.array(sorted(found, key=lambda pair: roots[pair[0]]), int).reshape(-1, 2).T
        speeds = np.zeros((len(k), len(inputs)))
        speeds[:, self.inputs] = -by_p[k, gap][:, self.inputs] / by_t[k, gap, None]
        moves = speeds.any(axis=1)
        return Events(roots[k][moves], gap[moves], speeds[moves])


def echo_lags(bolza: Bolza) -> tuple[list[ca.SX], list[ca.SX]]:
    """How long after a switch, and after an impulse, delays make a rate or a control jump.

    A control may jump a lag before anything else does, as that is when it takes effect.
    """
    e, none = bolza.equations, [ca.SX(0)]

    def lags(delays: Iterable[Delay]) -> list[ca.SX]:
        return list({str(delay.lag): delay.lag for delay in delays}.values())

    def apart(later: list[ca.SX]) -> list[ca.SX]:
        found = (a - b for a in none + later for b in none + of_controls if str(a) != str(b))
        return list(found)

    of_controls = lags(delay for delay in e.delays if delay.name not in e.states)
    return apart(of_controls), apart(lags(e.delays))


def echoes(bolza: Bolza, switches: ca.SX) -> list[ca.SX]:
    """The gaps of the jumps that delays make of these switches, the impulses and the end."""
    e, (of_switches, of_impulses) = bolza.equations, echo_lags(bolza)
    switches = column([switches, e.t - e.end])
    echoes = [ca.substitute(switches, e.t, e.t - lag) for lag in of_switches]
    return echoes + [e.t - lag - e.impulse_times for lag in of_impulses]


@built_once
def gaps_of(bolza: Bolza) -> Gaps:
    """The gaps of a standard form."""
    return Gaps(bolza)
