"""The forward pass: the states, the objective and the constraints under given decisions.

Delays are met by the method of steps. The pass goes in *runs* of steps whose delayed states all lie
in earlier runs. A run also ends at each impulse.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ocp.indirect.newton.functions import functions_of
from ocp.indirect.newton.grid import Grid, Steps
from ocp.numerics.batch import Array, call
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import ties_of, with_delayed
from ocp.rewriting.resets import reset_of
from ocp.rewriting.trajectory import Trajectory

POINTS = np.array([0.0, 0.5, 1.0])
PARABOLA = np.linalg.inv(np.vander(POINTS, increasing=True))  # values at them -> coefficients
_SLIVER = 1e-7  # of the horizon: no delayed state is extrapolated from a shorter step


class Lookups(NamedTuple):
    """Where the delayed values come from. Each array is (steps, 3 points, delays)."""

    step: Array
    share: Array  # of that step
    past: Array  # whether it is before the start
    weights: Array  # (..., 3): of the source's values at the points of that step


@dataclass(frozen=True, eq=False)
class Pass:
    """A simulation. `p` is the inputs followed by the rounding of the corners."""

    grid: Grid
    steps: Steps
    z: Array
    p: Array
    runs: list[slice]
    lookups: Lookups | None
    u: Array  # (steps, 3, controls and delayed values)
    x: Array  # (steps, 6, states): the four stages, the middle and the end
    gains: Array  # (steps, 1 + integrals): of the running cost and the integrands
    path: Array  # (steps, path constraints), at their starts
    ends: Array
    objective: float

    @property
    def inputs(self) -> Array:
        """The inputs, free and fixed."""
        return self.p[: len(self.grid.form.equations.inputs)]

    @property
    def final(self) -> Array:
        """The final state, followed by the integrals."""
        return np.append(self.x[-1, -1], self.gains[:, 1:].sum(axis=0))

    @cached_property
    def lasting(self) -> Array:
        """The steps that have a length."""
        return np.flatnonzero(self.steps.widths > 0)

    @cached_property
    def trajectory(self) -> Trajectory:
        """The states and the controls as curves."""
        form, k = self.grid.form, self.lasting
        breaks = np.append(self.steps.nodes[k], self.steps.nodes[-1])
        states = Curve.through(breaks, POINTS, self.x[k][:, [0, 4, 5]])
        controls = Curve.through(breaks, POINTS[::2], self.u[k, ::2])
        return with_delayed(form, Trajectory(states, controls, self.inputs))


def forward(grid: Grid, z: Array, rounding: Array) -> Pass:
    """Integrate the states. Where they overflow, the results are not finite."""
    form, inputs = grid.form, grid.inputs(z)
    functions, steps, p = functions_of(form.bolza), grid.steps(inputs), np.append(inputs, rounding)
    n, m, count = functions.states, functions.controls, len(steps.widths)
    lookups, runs = _plan(steps, form)

    u = np.zeros((count, 3, m + functions.delays))
    left, right = z[steps.left][:, None], z[steps.right][:, None]
    u[:, ::2, :m] = left + steps.shares * (right - left)
    u[:, 1] = (u[:, 0] + u[:, 2]) / 2
    if grid.around is not None:
        u[..., :m] += _around(grid, steps)[..., :m]
    results = np.zeros((count, functions.step.nnz_out(1)))
    sources = np.zeros((count, 3, n + m))
    if lookups:
        ties, sources[..., n:] = ties_of(form), u[..., :m]
        history = functions.histories(steps.times.ravel(), inputs)[0].reshape(count, 3, -1)
        history += ties.off
    x = call(form.equations.constants, inputs)[0]
    for run in runs:
        if lookups:
            values = (sources[lookups.step[run], :, ties.sources] * lookups.weights[run]).sum(-1)
            u[run, :, m:] = np.where(lookups.past[run], history[run], values)
        given = [steps.widths[run, None], steps.times[run], u[run].reshape(len(u[run]), -1)]
        results[run] = functions.steps(x, np.hstack(given), p)
        x = results[run.stop - 1, 5 * n : 6 * n]
        if lookups:
            sources[run, :, :n] = results[run, : 6 * n].reshape(-1, 6, n)[:, [0, 4, 5]]
        if group := steps.resets.get(run.stop - 1):
            x[:] = call(reset_of(form.bolza, group), x, inputs)[0]

    states, gains, path = np.split(results, [6 * n, 6 * n + functions.totals], axis=1)
    totals = gains.sum(axis=0)
    at_end = functions.at_end([np.append(x, totals[1:])], p)[0][0]
    found = states.reshape(count, 6, n), gains, path, at_end[1:], float(totals[0] + at_end[0])
    return Pass(grid, steps, z, p, runs, lookups, u, *found)


def _around(grid: Grid, steps: Steps) -> Array:
    """The controls `grid.around` at the points of each step, stretched to this horizon."""
    assert grid.around is not None
    shares, numbers = (steps.times - steps.nodes[0]) / np.ptp(steps.nodes), grid.form.numbers
    u = grid.around(grid.around.breaks[0] + shares.ravel() * np.ptp(grid.around.breaks))
    return np.asarray(np.clip(u, numbers.lower, numbers.upper).reshape(*shares.shape, -1))


@built_once
def _plan(steps: Steps, form: StandardForm) -> tuple[Lookups | None, list[slice]]:
    count = len(steps.widths)
    cuts, lookups = {0, count, *(k + 1 for k in steps.resets)}, None
    if form.equations.delays:
        lookups = _lookups(steps, form)
        known = lookups.past | ties_of(form).of_controls
        first = 0
        for k, needed in enumerate(np.where(known, -1, lookups.step).max(axis=(1, 2)).tolist()):
            if needed >= first or k in cuts:
                cuts.add(first := k)
    return lookups, [slice(*ends) for ends in pairwise(sorted(cuts))]


def _lookups(steps: Steps, form: StandardForm) -> Lookups:
    """A state whose lag is shorter than the step is extrapolated from the step before."""
    ties, nodes, each = ties_of(form), steps.nodes, np.arange(len(steps.widths))
    t = steps.times[:, :, None] - ties.lags
    step = np.searchsorted(nodes, t, side="right") - 1
    usable = np.where(steps.widths > _SLIVER * np.ptp(nodes), each, -1)
    before = np.append(-1, np.maximum.accumulate(usable)[:-1])[:, None, None]
    step = np.where(ties.of_controls | (step < each[:, None, None]), step, before)
    past, step = step < 0, np.maximum(step, 0)
    share = np.where(past, 0.0, (t - nodes[step]) / np.where(past, 1.0, steps.widths[step]))
    weights = share[..., None] ** np.arange(3) @ PARABOLA
    return Lookups(step, share, past, weights * ~past[..., None])
