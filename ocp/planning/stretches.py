"""A model run for a stretch of time from an observed state, and stretches joined into one path.

Each stretch is the rewrite of `today` once more, with the path that was lived as its past.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.formulas.composing import name_formula
from ocp.model.entry import Entry
from ocp.model.events.switching import between
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.model.restarting import Course, history_at, listed_impulses
from ocp.model.tables import Tables
from ocp.named import Named
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import Curve, chebyshev, times_in
from ocp.rewriting.delays.ties import tied
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution

START = "start of the stretch"  # a parameter, so that all stretches share one graph
_NODES = chebyshev(8)  # as many as a simulation has in an interval
# A user's simulator may be noisy, which polynomials of a high degree would magnify.
_ASKED, _LEAST_INTERVALS = chebyshev(5), 200

Simulator = Callable[[dict[str, float], Callable[[Any], Mapping[str, Any]], Array], Any]


def restartable(problem: Problem) -> Tables:
    """The tables with the start and the initial state as plain numbers that can be set."""
    tables, numbers = problem.tables, problem.numbers
    initial = zip(problem.states, numbers.initial.tolist(), strict=True)
    end = tables.time.end if tables.time.end.range else Entry(numbers.end)
    return replace(
        tables,
        time=replace(tables.time, start=Entry(name_formula(START)), end=end),
        parameters=Named({**tables.parameters, START: Entry(numbers.start)}),
        states=Named((name, Entry(value)) for name, value in initial),
        impulses=listed_impulses(problem),
    )


def with_history(restarted: Problem, model: Problem, lived: Sequence[Solution]) -> Problem:
    """The `restartable` form of `model`, whose delays look back on the stretches `lived`."""
    if not (lived and model.equations.delays):
        return restarted
    starts = np.array([stretch.start for stretch in lived])
    breaks = merged(*(stretch.trajectory.breaks for stretch in lived))

    def course(name: str) -> Course:
        def path(t: Array) -> Array:
            values, owners = np.empty(len(t)), starts[1:].searchsorted(t, side="right")
            for k in set(owners.tolist()):
                values[owners == k] = lived[k].at(t[owners == k])[name]
            return values

        return path, breaks

    history = history_at(model, lived[-1].end, course, lived[-1].tol)
    return from_tables(replace(restarted.tables, history=history), restarted.origin)


def state_reached(stretch: Solution) -> dict[str, float]:
    """At the end, before any impulse there: that one belongs to the next plan."""
    return dict(zip(stretch.problem.states, stretch.trajectory.final.tolist(), strict=False))


@dataclass(frozen=True)
class System:
    """What a policy is applied to: a model's equations, or a `simulator` in their place."""

    model: Problem
    problem: Problem  # the same, restartable
    tol: float
    simulator: Simulator | None = None

    @classmethod
    def of(cls, problem: Problem, tol: float, simulator: Simulator | None = None) -> System:
        """The system of a problem's dynamics."""
        tables = restartable(problem)
        time = replace(tables.time, end=Entry(problem.numbers.end))
        bare = replace(tables, time=time, guess=Named())
        if not problem.equations.lagged:  # or else the goals may be what brings in a delayed value
            bare = replace(bare, objective=Named(), constraints=Named())
        return cls(problem, from_tables(bare, Origin()), tol, simulator)

    def run(
        self, state: Mapping[str, float], lived: Sequence[Solution], policy: Solution, end: float
    ) -> Solution:
        """Follow a policy until `end`, from the `state` to which the stretches `lived` have led."""
        start = lived[-1].end if lived else self.model.numbers.start
        stretch = self.problem.with_values({**state, START: start, "end": end})
        if self.simulator is None:
            return simulate(with_history(stretch, self.model, lived), policy, tol=self.tol)
        share = (end - start) / (self.problem.numbers.end - self.problem.numbers.start)
        even = np.linspace(start, end, 2 + int(share * _LEAST_INTERVALS))
        breaks = between(np.append(even, policy.trajectory.breaks), start, end)
        inner = (breaks[:-1, None] + np.diff(breaks)[:, None] * _ASKED[:-1]).ravel()

        def controls(t: Any) -> Mapping[str, Any]:
            return policy.at(np.clip(t, policy.start, policy.end)).controls

        answer = self.simulator(dict(state), controls, np.append(inner, end))
        x = _read_states(answer, list(state), len(inner) + 1)
        at = np.arange(len(breaks) - 1)[:, None] * (len(_ASKED) - 1) + np.arange(len(_ASKED))
        states = Curve.through(breaks, _ASKED, x[at])
        u = Curve.through(breaks, _NODES, _sampled(policy, breaks, "controls"))
        return _simulated(stretch, states, u, self.tol)


def _read_states(answer: Any, names: Sequence[str], count: int) -> Array:
    """A simulator's answer, (times, states)."""
    try:
        rows = [answer[name] for name in names] if hasattr(answer, "keys") else answer
        x = np.array(rows, dtype=float)
    except (KeyError, TypeError, ValueError):
        x = np.empty(0)
    if x.shape != (len(names), count) or not np.isfinite(x).all():
        raise ModelError(
            f"The truth must return a finite value of each state ({', '.join(names[:20])}) at each "
            f"of the {count} times that it was given. Return a mapping from names to arrays, or an "
            "array with a row for each state."
        )
    return x.T


def _sampled(path: Solution, breaks: Array, kind: str) -> Array:
    """The "states" or the "controls", (intervals, nodes, components)."""
    t = times_in(breaks, _NODES)
    values = getattr(path.at(np.clip(t.ravel(), path.start, path.end)), kind)
    return np.array(list(values.values())).T.reshape(*t.shape, len(values))


def _simulated(problem: Problem, states: Curve, controls: Curve, tol: float) -> Solution:
    trajectory = Trajectory(states, controls, problem.numbers.inputs)
    return Solution(problem, trajectory, "simulation", tol, status="simulated")


def on_breaks(path: Solution, breaks: Array) -> Solution:
    """A simulation on another mesh."""
    t = times_in(breaks, _NODES)
    x = path.trajectory.states(t.ravel()).reshape(*t.shape, -1)  # with the states of rewrites
    u = _sampled(path, breaks, "controls")
    states, controls = (Curve.through(breaks, _NODES, values) for values in (x, u))
    return replace(path, trajectory=Trajectory(states, controls, path.trajectory.inputs))


def joined(problem: Problem, stretches: Sequence[Solution]) -> Solution:
    """Stretches that follow one another, as one path of the problem whose horizon they fill."""
    meshes = [stretch.trajectory.breaks for stretch in stretches]
    breaks = np.concatenate([meshes[0], *(mesh[1:] for mesh in meshes[1:])])

    def curve(kind: str) -> Curve:
        parts = [_sampled(s, mesh, kind) for s, mesh in zip(stretches, meshes, strict=True)]
        return Curve.through(breaks, _NODES, np.concatenate(parts))

    sizes = {
        name: size
        for stretch in stretches
        for name, size in zip(
            stretch.problem.equations.inputs, stretch.trajectory.inputs, strict=True
        )
        if name in problem.equations.sizes
    }
    given = zip(problem.equations.inputs, problem.numbers.inputs, strict=True)
    inputs = np.array([sizes.get(name, value) for name, value in given])
    path = Trajectory(curve("states"), curve("controls"), inputs)
    whole = Solution(problem, path, "simulation", stretches[0].tol, status="simulated")
    # A value on a date is kept in a state of its own, which the stretches do not have.
    if problem.goals.dated:
        return simulate(problem, whole, tol=whole.tol)
    return replace(whole, trajectory=tied(standard_form(problem), path))
