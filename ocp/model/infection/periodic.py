"""R0 of a model with seasons or pulses (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

Along the periodic disease-free solution, a few infected w obey dw/dt = (F(t) - V(t)) w, with the
jumps and the delays of the model. R0 is the number by which F must be divided so that w neither
grows nor falls from one period to the next: the largest Floquet multiplier is then 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu

from ocp.errors import SolveError
from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import between, formula_switches
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.cycle import Cycle
from ocp.model.infection.disease_free import healthy_start, no_state
from ocp.model.infection.next_generation import (
    check_matrices,
    check_state,
    components_of,
    spectral_radius,
)
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import stored
from ocp.numerics.curve import subdivide
from ocp.numerics.inner_slopes import from_inside
from ocp.numerics.periodic import DEGREE, Operator, PeriodicMesh, log_multiplier

TOLERANCE = 1e-7  # of R0, between a mesh and one twice as fine
_FIRST_INTERVALS = 8
_MOST_UNKNOWNS = 400_000
_GROWTH = 2.0  # e-folds in one interval, beyond which a polynomial cannot follow an outbreak
_SETTLING_STEPS = 200
_SETTLED = 1e-11  # of a state's size
_VANISHED = 1e-9  # of a state's initial size
_LOG_RANGE = 60.0  # R0 is sought within exp(± this) of its first guess


@dataclass(frozen=True, eq=False)
class PeriodicThreshold:
    """`components` has the R0 of each block of infected states, the largest first.

    `F`, `V` and the disease-free `state` are means over the period. `steps` counts the intervals
    between each two switches of the mesh that met the tolerance.
    """

    components: dict[tuple[int, ...], float]
    F: Array
    V: Array
    state: Array
    cycle: Cycle
    steps: Array

    @property
    def r0(self) -> float:
        """The largest of the components'."""
        return max(self.components.values(), default=0.0)


def periodic_threshold(
    problem: Problem, cycle: Cycle, like: PeriodicThreshold | None = None
) -> PeriodicThreshold:
    """R0, on finer meshes until it settles; or on that of `like`, for a smooth difference."""
    model = _Periodic(problem, cycle)
    if like is not None and len(like.steps) == len(model.switches) - 1:
        return model.on(like.steps, like)
    shares = np.diff(model.switches) / np.ptp(model.switches)
    steps, last = np.ceil(_FIRST_INTERVALS * shares).astype(int), None
    while DEGREE * steps.sum() * len(problem.states) <= _MOST_UNKNOWNS:
        found = model.on(steps, last, checked=True)
        if last is not None and _agree(found, last):
            return found
        steps, last = 2 * found.steps, found
    raise SolveError(
        "The periodic R0 did not settle: the rates are too fast for so long a period. Shorten the "
        "period, or replace the fastest changes by their averages."
    )


def _agree(one: PeriodicThreshold, other: PeriodicThreshold) -> bool:
    before = other.components
    return all(abs(r - before.get(k, 0)) <= TOLERANCE * one.r0 for k, r in one.components.items())


class _Linearised:
    """Rates with their Jacobians by some states: by the present values, then for each delay."""

    def __init__(self, problem: Problem, rates: ca.SX, states: list[int]) -> None:
        e, self.states = problem.equations, states
        names = [e.states[i] for i in states]
        self.delays = [k for k, delay in enumerate(e.delays) if delay.name in names]
        self._sources = [names.index(e.delays[k].name) for k in self.delays]
        slopes = ca.jacobian(rates, column([e.x[states, 0], e.delayed[self.delays, 0]]))
        self._batch = e.batch(rates, from_inside(slopes, column([e.x, e.delayed])).T)

    def __call__(self, *path: Array) -> tuple[Array, list[Array]]:
        rates, slopes = self._batch(*path)
        size = len(self.states)
        slopes = slopes.reshape(len(rates), size, size + len(self.delays))
        delayed = [
            slopes[:, :, [size + k]] * (np.arange(size) == j) for k, j in enumerate(self._sources)
        ]
        return rates, [slopes[:, :, :size], *delayed]


class _Periodic:
    def __init__(self, problem: Problem, cycle: Cycle) -> None:
        self.problem, self.cycle, self.infection = problem, cycle, infection_of(problem)
        e, infection, self.inputs = problem.equations, self.infection, problem.numbers.inputs
        self.gains, self.change, self.rest, lags = stored(
            e,
            _Periodic,
            (),
            lambda: (
                _Linearised(problem, infection.incidence, infection.infected),
                _Linearised(problem, e.f[infection.infected], infection.infected),
                _Linearised(problem, infection.rest_in_time, infection.changing),
                Batch("lags", [e.p], [column([ca.SX(0), *(delay.lag for delay in e.delays)])]),
            ),
        )
        self.lags = lags(self.inputs[None])[0][0, 1:]
        self.start = start = problem.numbers.start
        # The past that a delay reads must lie within one period.
        repeats = max(1, math.ceil(self.lags.max(initial=0.0) / cycle.period * (1 + 1e-9)))
        self.pulses = [
            (start + time + k * cycle.period, impulse)
            for time, impulse in cycle.pulses
            for k in range(repeats)
        ]
        first = [time for time, _ in cycle.pulses]
        if cycle.seasonal:
            whole = np.array([start, start + cycle.period])
            first += [*formula_switches(e, self.inputs, *whole) - start]
            first += [*with_pulses(e, self.inputs, whole) - start]
        length = repeats * cycle.period
        times = np.add.outer([0.0, *first], cycle.period * np.arange(repeats))
        times = np.add.outer(times, np.append(0.0, self.lags)).ravel() % length
        self.switches = between(start + times, start, start + length)
        self.healthy = healthy_start(problem, self.inputs)[0]

    def on(
        self, steps: Array, near: PeriodicThreshold | None, checked: bool = False
    ) -> PeriodicThreshold:
        """The threshold on this mesh; if `checked`, on one that is fine enough for the growth."""
        problem, mesh = self.problem, PeriodicMesh(subdivide(self.switches, steps))
        with np.errstate(all="ignore"):
            x = self._disease_free(mesh)
            path = self._path(mesh, x)
            (new, gains), (rates, change) = self.gains(*path), self.change(*path)
            jumps, resets = self._resets(mesh, x, self.infection.infected)
        f, v = (np.tensordot(mesh.weights, sum(part), 1) for part in (gains, change))
        v, state = f - v, mesh.weights @ x
        arriving = np.abs(np.vstack([new, rates, jumps])).max(axis=0)
        check_state(problem, state, arriving, held_controls(problem), self.inputs)
        check_matrices(problem, f, v, emptying=False)
        lags, radii = [0.0, *self.lags[self.gains.delays]], {}
        linked = np.abs(v) + np.abs(resets).sum(axis=0)
        for block in components_of(f, linked):
            own = np.ix_(block, block)
            gain = [matrix[:, own[0], own[1]] for matrix in gains]
            loss = [matrix[:, own[0], own[1]] for matrix in map(np.subtract, gains, change)]
            guess = near.components.get(block, 0.0) if near else 0.0
            if not guess:
                regular = np.linalg.eigvals(v[own]).real.min() > 0
                guess = (float(spectral_radius(f[own], v[own])) if regular else 0.0) or 1.0
            if checked:
                growth = np.linalg.eigvals(sum(gain) / guess - sum(loss)).real.max(axis=1)
                if (excess := (growth * mesh.widths.repeat(DEGREE)).max() / _GROWTH) > 1:
                    return self._finer(steps * math.ceil(excess), near)
            removal = mesh.differentiation(resets[:, own[0], own[1]]).plus(mesh.product(loss, lags))
            radii[block] = self._root(removal, mesh.product(gain, lags), guess, block)
        components = dict(sorted(radii.items(), key=lambda pair: -pair[1]))
        return PeriodicThreshold(components, f, v, state, self.cycle, steps)

    def _finer(self, steps: Array, near: PeriodicThreshold | None) -> PeriodicThreshold:
        affordable = DEGREE * steps.sum() * len(self.problem.states) <= _MOST_UNKNOWNS
        if not affordable:
            raise SolveError("The infection grows too fast for so long a period. Shorten it.")
        return self.on(steps, near, checked=True)

    def _root(
        self, removal: Operator, infection: Operator, guess: float, block: tuple[int, ...]
    ) -> float:
        """The R at which the multiplier of removal - infection/R is 1. It falls as R rises."""
        known: dict[float, float] = {}

        def growth(log_r: float) -> float:
            if log_r not in known:
                found = log_multiplier(removal.plus(infection, -math.exp(-log_r)))
                known[log_r] = float(np.clip(found, -1e3, 1e3))
            return known[log_r]

        here, step = math.log(guess), 1e-4
        way = math.copysign(1.0, growth(here))
        while way * growth(there := here + way * step) > 0:
            # A little beyond where the secant meets 0, but in no great leap: the mesh has limits.
            fall = way * (growth(here) - growth(there))
            reach = 1.2 * step * way * growth(there) / fall if fall > 0 else 4 * step
            here, step = there, float(np.clip(reach, step, max(2 * step, 0.2)))
            if abs(here - math.log(guess)) > _LOG_RANGE:
                if way < 0:
                    return 0.0
                name = self.problem.equations.states[self.infection.infected[block[0]]]
                raise self.problem.origin.error(
                    ("epidemic", "infected"),
                    f"even with no new infections {name} does not empty, so R0 is not finite. Give "
                    "it a way out, take it off this list, or add the missing term to "
                    "new_infections.",
                )
        return math.exp(brentq(growth, here, there, xtol=1e-13))

    def _path(self, mesh: PeriodicMesh, x: Array) -> tuple[Array, Array, Array, Array]:
        """(t, x, u, p) at the nodes, with the delayed values."""
        e = self.problem.equations
        u = np.tile(held_controls(self.problem), (len(x), 1))
        for k, (delay, lag) in enumerate(zip(e.delays, self.lags, strict=True)):
            source = np.hstack([x, u])[:, [(*e.states, *e.controls).index(delay.name)]]
            u[:, len(self.problem.controls) + k] = mesh.earlier(source, lag)[:, 0]
        if not self.cycle.seasonal:
            return np.full(len(x), self.start), x, u, self.inputs
        return self.start + (mesh.t - self.start) % self.cycle.period, x, u, self.inputs

    def _resets(self, mesh: PeriodicMesh, x: Array, states: list[int]) -> tuple[Array, Array]:
        """At the start of each interval: the jump of these states, and the Jacobian after it."""
        e, size = self.problem.equations, len(states)
        jumps = np.zeros((len(mesh.widths), size))
        resets = np.tile(np.eye(size), (len(jumps), 1, 1))
        for time, impulse in self.pulses:
            k = int(np.abs(mesh.breaks - time).argmin()) % len(jumps)
            build = partial(_Linearised, self.problem, impulse.jump[states, 0], states)
            linearised = stored(e, _Linearised, (id(impulse), *states), build)
            when = np.array([self.start + (time - self.start) % self.cycle.period])
            jump, slopes = linearised(
                when, x[mesh.arriving[k]], held_controls(self.problem), self.inputs
            )
            jumps[k] += jump[0]
            resets[k] += slopes[0][0]
        return jumps, resets

    def _disease_free(self, mesh: PeriodicMesh) -> Array:
        """(nodes, states): the periodic solution that the model tends to without infection.

        It is reached by implicit Euler steps of growing length in a second time s, along
        dy/ds = g(y) - dy/dt. That follows the model's own course, and keeps what it conserves.
        """
        states, x = self.infection.changing, np.tile(self.healthy, (len(mesh.t), 1))
        if not states:
            return x
        moving = np.array([i not in self.infection.given for i in states], dtype=float)
        mass, lags = sparse.diags(np.tile(moving, len(x))), [0.0, *self.lags[self.rest.delays]]
        step, longest, first = 0.0, 0.0, np.abs(self.healthy[states]).max()
        for _ in range(_SETTLING_STEPS):
            y, (rates, slopes) = x[:, states], self.rest(*self._path(mesh, x))
            jumps, resets = self._resets(mesh, x, states)
            residual = rates - moving * mesh.derivative(y, y[mesh.arriving] + jumps)
            if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
                raise no_state(self.problem, "a rate is not finite")
            if not residual.any():
                return x
            paces = np.abs(np.linalg.eigvals(np.tensordot(mesh.weights, sum(slopes), 1)))
            paces = np.append(paces[paces > 1e-10 * paces.max()], 1 / mesh.period)
            step, longest = step or 0.5 / paces.max(), 100 / paces.min()
            matrix = mass @ mesh.differentiation(resets).periodic
            matrix += mass / step - mesh.product(slopes, lags).periodic
            move = splu(matrix.tocsc()).solve(residual.ravel()).reshape(y.shape)
            size = np.abs(y + move).max(axis=0)
            size = np.maximum(size, _VANISHED * max(size.max(), first))
            means = mesh.weights @ y, mesh.weights @ (y + move)
            if (moving * means[1] < -1e-6 * size)[means[0] > 1e-6 * size].any():
                step /= 4  # it overshot, as Newton's method does on a growing population
                continue
            x[:, states] = y + move
            if step >= longest and (np.abs(move) <= _SETTLED * size).all():
                return self._survivors(x)
            if size.max() > 1e15 * (first or 1.0):
                break
            step = min(4 * step, longest)
        name = self.problem.equations.states[states[int(np.argmax(np.abs(move).max(axis=0)))]]
        raise no_state(self.problem, f"{name} settles into no cycle of the model's period")

    def _survivors(self, x: Array) -> Array:
        """With 0 for each state that has died out."""
        gone = np.abs(x).max(axis=0) < _VANISHED * np.abs(self.healthy)
        x[:, gone] = 0.0
        if gone.any() and not (x[:, self.infection.changing].any() or self.pulses):
            raise no_state(self.problem, "the population dies out")
        return x
