"""The jump conditions at impulses, for the state and for the costate.

    x(after) = reset(x(before), p),        lam(before) = lam(after)·d(reset)/dx

A *group* is the set of impulses at one break. Their jumps are added together.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.switching import impulse_times
from ocp.numerics.batch import Array, call
from ocp.numerics.cache import remembered
from ocp.rewriting.bolza import Bolza

Group = tuple[int, ...]  # the positions of impulses that happen together

_ON_A_BREAK = 3 * SAME_TIME  # an impulse within this fraction of the horizon from a break is on it


class OffTheMesh(ValueError):
    """An impulse falls inside an interval, where no curve can jump."""

    def __init__(self, name: str, time: float) -> None:
        super().__init__(f"the curves have no break for the impulse {name} at t = {time:.8g}")


class Resets:
    """The impulses on one mesh. `groups` has them by the interval at whose start they happen."""

    def __init__(self, bolza: Bolza, inputs: Array, breaks: Array) -> None:
        self.bolza, self.inputs, self.groups = bolza, inputs, dict[int, Group]()
        impulses, span = bolza.equations.impulses, breaks[-1] - breaks[0]
        times = impulse_times(bolza.equations, inputs)
        for i in np.argsort(times, kind="stable").tolist():
            if -SAME_TIME <= (times[i] - breaks[0]) / span < 1 - SAME_TIME:
                k = int(np.abs(breaks - times[i]).argmin())
                if abs(breaks[k] - times[i]) > _ON_A_BREAK * span:
                    raise OffTheMesh(impulses[i].name, times[i])
                if k < len(breaks) - 1:
                    self.groups[k] = (*self.groups.get(k, ()), i)

    def after(self, k: int, x: Array) -> Array:
        """The state at the start of interval k, from the one that arrives there."""
        if k not in self.groups:
            return x
        return call(reset_of(self.bolza, self.groups[k]), x, self.inputs)[0]

    def slopes(self, k: int, x: Array, lam: Array) -> list[Array]:
        """The gradients of lam·reset by the state `x` that arrives at interval k, and by p."""
        if k not in self.groups:
            return [lam, np.zeros(len(self.inputs))]
        return call(_gradients(self.bolza, self.groups[k]), x, self.inputs, lam)

    def carried(self, x: Array) -> Array:
        """From the states at the ends of all intervals, those with which the next ones start."""
        x = x.copy()
        for k in self.groups.keys() - {0}:
            x[k - 1] = self.after(k, x[k - 1])
        return x

    def pulled(self, x: Array, lam: Array) -> Array:
        """The costates before the inner breaks, from the states `x` before and `lam` after them."""
        lam = lam.copy()
        for k in self.groups.keys() - {0}:
            lam[k - 1] = self.slopes(k, x[k - 1], lam[k - 1])[0]
        return lam


def _reset(bolza: Bolza, group: Group) -> ca.SX:
    e = bolza.equations
    jump = sum(e.impulses[i].jump for i in group)
    return ca.densify(e.x + jump if bolza.landing is None else bolza.landing(e.x, jump))


@remembered
def reset_of(bolza: Bolza, group: Group) -> ca.Function:
    """(x, p) -> the state after these impulses."""
    return ca.Function("reset", [bolza.equations.x, bolza.equations.p], [_reset(bolza, group)])


@remembered
def _gradients(bolza: Bolza, group: Group) -> ca.Function:
    e = bolza.equations
    lam = ca.SX.sym("lam", len(e.states))
    weighted = ca.dot(lam, _reset(bolza, group))
    gradients = [ca.densify(ca.gradient(weighted, by)) for by in (e.x, e.p)]
    return ca.Function("reset_slopes", [e.x, e.p, lam], gradients)


@remembered
def jumping_states(bolza: Bolza, group: Group | None = None) -> Array:
    """Whether each state is changed by these impulses; by default, by any."""
    e = bolza.equations
    after = _reset(bolza, tuple(range(len(e.impulses))) if group is None else group)
    return np.array([not ca.is_equal(after[i], e.x[i]) for i in range(len(e.states))])
