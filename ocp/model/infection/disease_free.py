"""The disease-free state: where the model comes to rest once the infected are taken out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from ocp.errors import ModelError
from ocp.model.infection.compartments import Infection, infection_of
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, call, used
from ocp.numerics.cache import stored
from ocp.numerics.inner_slopes import inner_jacobian
from ocp.numerics.ode import Flow, IntegrationFailed

_STAGES = 14  # each lasts ten times as long as the one before
_TOLERANCE = 1e-11
# Births of 0.3 less deaths of 0.1 and 0.2 leave 3e-17. Beside the infected's rates, that is 0.
_ROUNDING = 1e-14
_NULL = 1e-12  # of the largest eigenvalue: a smaller one is 0
_REMEDY = "Give the state at which to take R0, as in disease_free = { S = 1000 }."


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """`state` is (states,). It is `unique` if it does not move with the initial values.

    Otherwise it was reached after `duration` from the initial state, with the infected returned
    along `sources` (infected, states).
    """

    state: Array
    unique: bool
    sources: Array
    duration: float


class InfectionFree:
    """The infection-free model dy/dt = g(y, u, p), compiled."""

    def __init__(self, infection: Infection) -> None:
        e = infection.equations
        self.y = e.x[infection.others, 0]
        self.constants = ca.vertcat(e.u, e.p)
        healthy = ca.SX(e.x)
        healthy[infection.counters, 0] = e.initial[infection.counters, 0]
        healthy[infection.infected, 0] = 0
        self.g, leaving = ca.substitute([infection.rest, ca.diag(infection.V)], [e.x], [healthy])
        slopes = inner_jacobian(self.g, self.y)
        self.linear = not used(ca.vec(slopes), self.y).any()
        outputs = [ca.densify(part) for part in (self.g, slopes.T, leaving)]
        self._function = ca.Function("rest", [self.y, self.constants], outputs)

    def at(self, y: Array, constants: Array) -> tuple[Array, Array]:
        """g and its Jacobian, with 0 for what only rounding has left."""
        g, slopes, leaving = call(self._function, y, constants)
        least = _ROUNDING * np.abs(leaving[np.isfinite(leaving)]).max(initial=0.0)
        slopes = slopes.reshape(len(y), len(y))
        balanced = np.flatnonzero(np.abs(np.diag(slopes)) < least)
        slopes[balanced, balanced] = 0.0
        g[balanced] *= np.abs(g[balanced]) >= least * np.abs(y[balanced])
        return g, slopes

    @cached_property
    def after(self) -> LongRun:
        """The model's own course."""
        return LongRun(self.y, self.constants, self.g)


class LongRun:
    """The solution of dy/dt = rates(y, constants) after a given time.

    It is followed down to `floor` times the size of y.
    """

    def __init__(self, y: ca.SX, constants: ca.SX, rates: ca.SX, floor: float = 1e-5) -> None:
        s, duration = ca.SX.sym("s"), ca.SX.sym("duration")
        parameters, rates = ca.vertcat(constants, duration), ca.densify(duration * rates)
        self._flow, self._floor = Flow(s, y, parameters, rates, np.ones(1), _TOLERANCE), floor

    def __call__(self, y: Array, constants: ArrayLike, size: float, duration: float) -> Array:
        """Raises `IntegrationFailed` if the solution does not last."""
        parameters, least = np.append(constants, duration), np.array(self._floor * size)
        return np.asarray(self._flow.each(y[None], least, parameters[None])[0, 0])


def infection_free_of(problem: Problem) -> InfectionFree:
    """The infection-free model, built once for all problems that share its graph."""
    return stored(
        problem.equations, InfectionFree, (), lambda: InfectionFree(infection_of(problem))
    )


def disease_free(problem: Problem, controls: Array, inputs: Array) -> DiseaseFree:
    """Return the initially infected to where infection draws from, and let the model settle."""
    infection, model = infection_of(problem), infection_free_of(problem)
    others, constants = infection.others, np.concatenate([controls, inputs])
    state, sources = healthy_start(problem, inputs)
    with np.errstate(all="ignore"):
        if not others:
            return DiseaseFree(state, True, sources, 0.0)
        start = state.copy()
        given = [k for k, i in enumerate(others) if i in infection.given]
        y = state[others]
        for _ in given:  # one given value may use another
            y[given] += model.at(y, constants)[0][given]
        y, duration = _settle(problem, model, y, constants)
        g, slopes = model.at(y, constants)
        unique = duration == np.inf or is_regular(slopes)
        if unique:
            y = y - np.linalg.solve(slopes, g)
    size = max(np.abs(y).max(), np.abs(start[others]).max())
    state[others] = np.where(np.abs(y) < (1e-15 if unique else 1e-13) * size, 0.0, y)
    if start[sources.any(axis=0)].any() and not state[others].any():
        rates = infection.flows([start], controls, inputs)[0][0]
        if not (rates[infection.counters] > 0).any():
            raise no_state(problem, "the population dies out")
    return DiseaseFree(state, unique, sources, duration)


def healthy_start(problem: Problem, inputs: Array) -> tuple[Array, Array]:
    """The initial state with the infected returned to their sources, and those sources."""
    infection, initial = infection_of(problem), call(problem.equations.constants, inputs)[0]
    state = initial.copy()
    state[infection.infected] = 0.0
    with np.errstate(all="ignore"):
        sources = _sources(infection, initial, inputs)
        return state + initial[infection.infected] @ shares(sources, initial), sources


def shares(sources: Array, initial: Array) -> Array:
    """(infected, states): each infected state's return, in proportion to its sources' sizes."""
    weights = sources * np.abs(initial)
    weights = np.where(weights.any(axis=1, keepdims=True), weights, sources)
    totals = weights.sum(axis=1, keepdims=True)
    return np.asarray(weights / np.where(totals > 0, totals, 1.0))


def null_count(matrix: Array) -> int:
    """How many eigenvalues of a Jacobian are 0. They do not depend on the states' units."""
    rates = np.abs(np.linalg.eigvals(matrix))
    return int((rates <= _NULL * rates.max(initial=0.0)).sum())


def is_regular(matrix: Array) -> bool:
    """Whether a Jacobian is finite and has no zero eigenvalue."""
    return bool(np.isfinite(matrix).all()) and null_count(matrix) == 0


def _sources(infection: Infection, initial: Array, inputs: Array) -> Array:
    """(infected, states): whether those in the infected state came from the other one."""
    infected, others = infection.infected, infection.others
    controls, count = np.zeros(len(infection.equations.controls)), len(others)
    base = np.abs(initial) + 1e-3 * (np.abs(initial).max() or 1.0)
    points = np.tile(base, (2, count + 1, 1))
    points[:, np.arange(count) + 1, others] *= 1e-9
    points[1][:, infected] = 0.0
    rates, new = infection.flows(points.reshape(-1, len(base)), controls, inputs)
    # Infection draws from a state if it costs that state more, the more there is of it.
    effect = rates[: count + 1] - rates[count + 1 :]
    full, emptied = effect[0, others], effect[np.arange(count) + 1, others]
    drawn = full - emptied < -1e-9 * (np.abs(full) + np.abs(emptied))
    sources = np.zeros((len(infected), len(base)), dtype=bool)
    sources[:, others] = (new[1 : count + 1] < (1 - 1e-9) * new[0]).T & drawn

    start = call(infection.equations.constants, inputs)[1][:1]
    v = infection.matrices(start, points[1, :1], controls, inputs)[1]
    v = v.reshape(len(infected), -1).T
    moves = (v < 0) & (-v <= (1 + 1e-9) * np.diag(v)) & ~infection.shed
    waiting = new[0] == 0
    while (reached := waiting & (moves @ sources.any(axis=1))).any():
        sources[reached] = moves[reached] @ sources
        waiting &= ~reached
    return sources


def _settle(
    problem: Problem, model: InfectionFree, y: Array, constants: Array
) -> tuple[Array, float]:
    """The state that the infection-free model tends to, and a time by which it is there."""
    g, slopes = model.at(y, constants)
    if not (np.isfinite(g).all() and np.isfinite(slopes).all()):
        raise no_state(problem, "a rate is not finite")
    rates = np.linalg.eigvals(slopes)
    fastest = np.abs(rates).max() or 1.0
    if model.linear and rates.real.max() < 0 and np.abs(rates).min() > _NULL * fastest:
        return y - np.linalg.solve(slopes, g), np.inf
    if not g.any():
        return y, 1e4 / fastest
    size, elapsed = np.abs(y).max() or np.abs(g).max() / fastest, 0.0
    change = np.abs(g)
    for stage in range(_STAGES):
        duration = 10.0**stage / fastest
        try:
            after = model.after(y, constants, size, duration)
        except IntegrationFailed:
            break
        change, y, elapsed = np.abs(after - y), after, elapsed + duration
        if not np.abs(y).max() < 1e15 * size:
            break
        if stage > 2 and (change <= 1e-9 * np.abs(y) + 1e-13 * size).all():
            return y, elapsed
    name = problem.equations.states[infection_of(problem).others[int(np.argmax(change))]]
    grows = not np.abs(y).max() < 1e3 * size
    raise no_state(problem, f"{name} {'grows without bound' if grows else 'never comes to rest'}")


def no_state(problem: Problem, reason: str) -> ModelError:
    """The error for a model with no disease-free state."""
    return problem.origin.error(
        ("epidemic",), f"there is no disease-free state: without infection {reason}. {_REMEDY}"
    )
