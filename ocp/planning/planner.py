"""The plan for what is left of a problem, given the state that was observed and what was spent.

Each total takes in its past: integral(h) gains what has been gathered, initial(h) is a number,
peak(h) is a level no lower than the peak so far, and at(h, time) is a number once it is known.

Where the limits cannot be kept, a *recovery* makes the excess over them as small as it can, with
the objective only to break ties. It is followed until the limits are regained.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.formulas.composing import compose, name_formula, with_dated, with_totals
from ocp.formulas.formula import Formula, combined
from ocp.model.entry import Entry
from ocp.model.events.switching import between
from ocp.model.levers import levers
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.named import Named, unused
from ocp.numerics.batch import Array, used
from ocp.numerics.cache import remembered
from ocp.planning.limits import Limit, finer, limits_of, noise_of
from ocp.planning.magnitudes import magnitude
from ocp.planning.stretches import START, on_breaks, restartable, state_reached, with_history
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solving import solve

# A recovery aims this share inside each limit, and so is still at full effort as it crosses it.
_MARGIN = 0.05
_TIE_BREAK = 1e-2  # the whole objective weighs this much, against 1 for lying on a limit throughout
_RECOVERY_TOL = 1e-4  # its controls lie on their bounds while they are followed
# The solver only ever refines, so a mesh that was handed on whole would grow from plan to plan.
_MOST_INTERVALS = 16


@dataclass(frozen=True)
class Past:
    """All that a plan needs to know of the time up to `time`. `totals` is by parameter.

    `lived` has the stretches that led there, on which delays look back.
    """

    time: float
    state: Mapping[str, float]
    totals: Mapping[str, float]
    lived: tuple[Solution, ...] = ()


@dataclass(frozen=True)
class Plan:
    """A policy that holds `until` some time. A recovery names the constraints that it `regains`.

    `failure` says why the solver gave no new plan, if this is only the last one carried on.
    """

    policy: Solution
    until: float = math.inf
    regains: tuple[str, ...] = ()
    failure: str = ""


class Planner:
    """Plans for one problem, which has no free parameter, from any past."""

    def __init__(self, problem: Problem, method: str, tol: float) -> None:
        self.method, self.tol, self.noise = method, tol, noise_of(tol)
        self._model = problem
        self._totals: dict[str, tuple[str, Formula]] = {}
        self._dated: dict[str, tuple[Formula, float]] = {}
        self._limits: dict[str, Limit] = {}
        for limit in limits_of(problem):
            key = unused(limit.name, self._limits, "'")
            lesser, greater = map(self._carrying_on, (limit.lesser, limit.greater))
            self._limits[key] = replace(limit, lesser=lesser, greater=greater)
        ((sense, objective),) = problem.tables.objective.items()
        goal = Entry(self._carrying_on(objective.formula))

        tables, parameters, constraints = restartable(problem), {}, {}
        for name, (kind, inner) in self._totals.items():
            parameters[name] = Entry(0.0)
            if kind == "peak":
                parameters[f"level of {name}"] = Entry(range=(name_formula(name), math.inf))
                level = name_formula(f"level of {name}")
                constraints[f"under {name}"] = Entry(compose("h <= level", h=inner, level=level))
        for name in self._dated:
            parameters |= {name: Entry(0.0), f"{name} is known": Entry(0.0)}
        for key, limit in self._limits.items():
            parameters[f"allowance of {key}"] = Entry(0.0)
            form = f"a {'==' if limit.equality else '<='} b + allowance"
            allowance = name_formula(f"allowance of {key}")
            kept = compose(form, a=limit.lesser, b=limit.greater, allowance=allowance)
            constraints[key] = Entry(kept)
        # `_problem` is that of the current plan: `_restartable`, with the history of its delays.
        self._restartable = self._problem = from_tables(
            replace(
                tables,
                parameters=Named({**tables.parameters, **parameters}),
                objective=Named({sense: goal}),
                constraints=Named(constraints),
            ),
            Origin(),
        )
        path, u = self._problem.goals.path, self._problem.equations.u
        self._along = {c.name for c in path} & self._limits.keys()
        self._on_states = self._along - {c.name for c in path if used(c.excess, u).any()}

    def _carrying_on(self, goal: Formula) -> Formula:
        return with_dated(with_totals(goal, self._with_past), self._once_known)

    def _once_known(self, inner: Formula, time: Formula) -> Formula:
        name = f"value {len(self._dated) + 1} on its date"
        self._dated[name] = inner, time.number(self._model.numbers.parameters)
        parts = {"value": name, "known": f"{name} is known", "now": START}
        template = "value + (1 - known)*at(h, max(time, now))"
        return compose(
            template, h=inner, time=time, **{k: name_formula(n) for k, n in parts.items()}
        )

    def _with_past(self, kind: str, inner: Formula) -> Formula | None:
        if kind == "final":
            return None
        name = f"{kind} {len(self._totals) + 1} so far"
        self._totals[name] = kind, inner
        if kind == "integral":
            return compose("past + integral(h)", past=name_formula(name), h=inner)
        return name_formula(f"level of {name}" if kind == "peak" else name)

    def after(self, past: Past | None, stretch: Solution) -> Past:
        """The past, once a further stretch of time has been lived through."""
        totals = {}
        for name, (kind, inner) in self._totals.items():
            totals[name] = float(stretch.evaluate(compose(f"{kind}(h)", h=inner)))
            if past is not None:
                both = past.totals[name], totals[name]
                totals[name] = {"integral": sum(both), "peak": max(both), "initial": both[0]}[kind]
        for name, (inner, time) in self._dated.items():
            if stretch.start <= time < stretch.end:
                totals |= {name: stretch.evaluate(inner, time), f"{name} is known": 1.0}
        totals = {**(past.totals if past else {}), **totals}
        lived = (*(past.lived if past else ()), stretch)
        return Past(stretch.end, state_reached(stretch), totals, lived)

    def outset(self, first: Solution) -> Past:
        """The past at the start of a solution of the whole problem: nothing is spent yet."""
        totals = {
            name: 0.0
            if kind == "integral"
            else float(first.evaluate(compose("initial(h)", h=inner)))
            for name, (kind, inner) in self._totals.items()
        }
        state = zip(self._model.states, self._model.numbers.initial.tolist(), strict=True)
        return Past(first.start, dict(state), totals)

    def plan(self, past: Past, end: float | None, last: Plan) -> Plan:
        """The best plan that keeps the limits, or else a recovery. A free `end` is None."""
        self._problem = with_history(self._restartable, self._model, past.lived)
        values: dict[str, Any] = {**past.state, **past.totals, START: past.time}
        values |= {} if end is None else {"end": end}
        values |= self._last_values(past)
        carried_on = self._carried_on(values, last.policy)
        allowances, troubled, broken = self._trouble(carried_on)
        values |= allowances
        left = carried_on.problem
        if not (levers(left.equations, left.numbers) or end is None):  # the last impulse is past
            return Plan(carried_on)
        jumps = np.concatenate([[], *(found.t for found in carried_on.impulses.values())])
        mesh = np.append(_first_mesh(last.policy, past.time, carried_on.end), jumps)
        guess = on_breaks(carried_on, between(mesh, past.time, carried_on.end))

        def optimum() -> Plan:
            return Plan(solve(self._problem.with_values(values), self.method, self.tol, guess))

        failure = None
        # To find a problem infeasible is slow, so it is not tried where that is likely.
        if not broken and not (troubled and last.regains):
            try:
                return optimum()
            except SolveError as error:
                failure = error
        if not troubled:
            return Plan(carried_on, failure=str(failure))
        recovery = self._recover(values, troubled, guess)
        if recovery.regains:
            return recovery
        if failure is None:
            guess = recovery.policy
            with suppress(SolveError):
                return optimum()
        return replace(recovery, failure=str(failure or "The solver found no optimum."))

    def _last_values(self, past: Past) -> dict[str, Any]:
        """The `past` of each control that has a limit on its change."""
        names = [self._model.equations.controls[i] for i in self._model.numbers.changes]
        if not (names and past.lived):
            return {}
        last = past.lived[-1].at(past.time).controls  # at its end, a stretch has its own value
        return {name: {"past": last[name]} for name in names}

    def _carried_on(self, values: Mapping[str, float], policy: Solution) -> Solution:
        """The last policy from the new state, with the level of each peak where that reaches."""
        problem = self._problem.with_values(values)
        path = simulate(problem, policy, tol=finer(self.tol))
        inputs = path.trajectory.inputs.copy()
        for name, (kind, inner) in self._totals.items():
            if kind == "peak":
                reached = max(values[name], path.evaluate(compose("peak(h)", h=inner)))
                inputs[problem.equations.inputs.index(f"level of {name}")] = reached
        return replace(path, trajectory=replace(path.trajectory, inputs=inputs))

    def _trouble(self, path: Solution) -> tuple[dict[str, float], set[str], bool]:
        """The allowances; the limits that a path breaks; and whether one is broken already.

        A plan that lies on a limit is over it by rounding half of the time. The allowance is that
        excess, without which the next problem would be infeasible.
        """
        allowances, troubled, broken = {}, set(), False
        for key, limit in self._limits.items():
            excess, floor = limit.worst(path), self.noise * limit.size(path)
            if excess > floor:
                troubled.add(key)
                on_states = key in self._on_states
                excess = path.evaluate(limit.excess, path.start) if on_states else 0.0
                broken |= excess > floor
            if 0 < excess <= floor and (key in self._on_states or key not in self._along):
                gap = compose("a - b", a=limit.lesser, b=limit.greater)
                signed = path.evaluate(gap, path.start) if limit.equality else excess
                allowances[f"allowance of {key}"] = float(signed)
        return allowances, troubled, broken

    def _recover(self, values: Mapping[str, float], troubled: set[str], guess: Solution) -> Plan:
        """Limits on states give way first. A budget or a final condition does only if it must."""
        softened = [troubled & self._on_states, troubled, set(self._limits)]
        *earlier, last = dict.fromkeys(frozenset(soft) for soft in softened if soft)
        for soft in earlier:
            with suppress(SolveError):
                return self._recovery(values, soft, guess)
        return self._recovery(values, last, guess)

    def _recovery(self, values: Mapping[str, float], soft: frozenset[str], guess: Solution) -> Plan:
        sizes = {f"size of {key}": self._limits[key].size(guess) for key in soft}
        softened = self._softened(soft)
        if softened.equations.delays:
            softened = from_tables(
                replace(softened.tables, history=self._problem.tables.history), Origin()
            )
        problem = softened.with_values({**values, **sizes})
        policy = solve(problem, "collocation", max(self.tol, _RECOVERY_TOL), guess)
        path = self._carried_on(values, policy)
        found = (self._limits[key].breach(path, self.noise) for key in sorted(soft))
        broken = [breach for breach in found if breach is not None]
        until = max((b.times[-1][1] if b.times else math.inf for b in broken), default=math.inf)
        until = self._next_change(policy.start, until)
        return Plan(policy, until, tuple(dict.fromkeys(breach.name for breach in broken)))

    def _next_change(self, start: float, time: float) -> float:
        """The first time from `time` on at which every held control may change."""
        numbers = self._problem.numbers
        periods = numbers.every[numbers.held]
        if not len(periods) or math.isinf(time):
            return time
        times = np.arange(0, numbers.end - start, periods.max())
        counts = times[:, None] / periods
        common = start + times[np.isclose(counts, counts.round()).all(axis=1)]
        return float(common[common >= time].min(initial=math.inf))

    @remembered
    def _softened(self, soft: frozenset[str]) -> Problem:
        """The problem of a recovery: these limits are penalties, and the others still hold."""
        tables = self._problem.tables
        (objective,) = tables.objective.values()
        (written,) = self._model.tables.objective.values()
        worth = _TIE_BREAK / magnitude(self._model, written.formula)
        worth *= -1 if self._model.goals.maximised else 1
        terms = [compose("worth*J", worth=worth, J=objective.formula)]
        for key in sorted(soft):
            limit = self._limits[key]
            over = (
                "(a - b)/(size*margin)" if limit.equality else "max((a - b)/(size*margin) + 1, 0)"
            )
            sides = {"a": limit.lesser, "b": limit.greater, "size": name_formula(f"size of {key}")}
            penalty = compose(f"({over})^2", margin=_MARGIN, **sides)
            if key in self._along:
                span = float(np.ptp([self._problem.numbers.start, self._problem.numbers.end]))
                penalty = compose("integral(h)/span", h=penalty, span=span)
            terms.append(penalty)
        weights = {f"size of {key}": Entry(1.0) for key in sorted(soft)}
        softened = replace(
            tables,
            parameters=Named({**tables.parameters, **weights}),
            objective=Named({"minimize": Entry(combined("+", terms))}),
            constraints=Named((n, e) for n, e in tables.constraints.items() if n not in soft),
        )
        return from_tables(softened, Origin())


def _first_mesh(last: Solution, start: float, end: float) -> Array:
    """Breaks that are dense where the last plan's were, and even beyond its end."""
    beyond = np.linspace(start, end, _MOST_INTERVALS // 2)
    breaks = between(np.append(last.trajectory.breaks, beyond[beyond > last.end]), start, end)
    places = np.linspace(0, len(breaks) - 1, min(max(len(breaks), 5), _MOST_INTERVALS + 1))
    return np.asarray(np.interp(places, np.arange(len(breaks)), breaks))
