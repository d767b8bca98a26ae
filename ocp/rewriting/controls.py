"""A control whose range moves, or whose rate is limited, is written in a control with fixed bounds.

    a range that moves      u = lower(t) + s·(upper(t) - lower(t)),     0 <= s <= 1
    a limit on change       du/dt = v,     -down <= v <= up,     lower <= u <= upper

The first makes u a definition, and holds even where the two bounds meet. The second makes u a
state, with a free initial value unless it has a past. The result is an ordinary problem, whose arcs
and junctions the solvers find as in any other. A held control needs neither (see `changes` and
`goals.ranges`).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.formulas.composing import compose, name_formula
from ocp.formulas.formula import Formula
from ocp.model.entry import Entry, Quantity, as_formula
from ocp.model.events.switching import between
from ocp.model.goals import Inequality
from ocp.model.groups.written import Written
from ocp.model.problem import Problem, from_tables
from ocp.named import Named, unused
from ocp.numerics.batch import Array, column, merged, used
from ocp.numerics.bisection import sign_changes
from ocp.numerics.cache import built_once, stored
from ocp.numerics.curve import Curve, chebyshev, distances, flat, times_in
from ocp.rewriting.delays.ties import tied, with_advanced, with_delayed
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Multipliers, Trajectory

_ON = 1e-10  # relative distance within which a share is on a bound, or a time on a break
_NODES = chebyshev(10)  # a product of a bound and a share needs more terms than the share has
_SAMPLES = np.linspace(0, 1, 17)  # in each interval, for where a share meets its bounds


class Restatement:
    """`problem` is `original` in the new controls. `shares` and `rates` name them, by the old."""

    def __init__(self, original: Problem, shared: Sequence[str], rated: Sequence[str]) -> None:
        self.original, self.shares, self.rates = original, dict[str, str](), dict[str, str]()
        self.bounds: set[str] = set()  # the constraints that stand for ranges
        tables, edited = original.tables, ("states", "definitions", "dynamics", "constraints")
        self._tables = {t: dict(getattr(tables, t)) for t in (*edited, "guess", "history")}
        self._tables["controls"] = {}
        for name, entry in original.controls.items():
            if name in rated:
                self._as_state(name, entry)
            elif name in shared:
                self._as_definition(name, entry)
            else:
                self._tables["controls"][name] = entry
        restated = replace(
            tables,
            **{table: Named(entries) for table, entries in self._tables.items()},  # type: ignore[arg-type]
            written=Written(),
            claims=None,
            scenarios=Named(),
            strategies=Named(),
        )
        # Problems that share a graph have restatements that do, if their controls are alike.
        shape = (
            tuple(shared),
            tuple(entry.range is None for entry in restated.states.values()),
            *(tuple(self._tables[t].items()) for t in (*edited[1:], "history")),
        )
        goals = stored(
            original.goals, Restatement, shape, lambda: from_tables(restated, original.origin).goals
        )
        self.problem = from_tables(restated, original.origin, goals)

    def _named(self, control: str, role: str) -> str:
        stem, bracket, indices = control.partition("[")
        taken = {name.partition("[")[0] for name in self.original}
        return unused(f"{stem}_{role}", taken) + bracket + indices

    def _before_start(self, control: str) -> Quantity | None:
        """What a delayed control was before the start; None if no delay reads it."""
        e, history = self.original.equations, self.original.tables.history
        if all(delay.name != control for delay in e.delays):
            return None
        off = float(self.original.numbers.off[e.controls.index(control)])
        return history[control].formula if control in history else off

    def _as_definition(self, name: str, entry: Entry) -> None:
        (low, high), tables = entry.bounds, self._tables
        law = as_formula(low)
        if low != high:
            share = self.shares[name] = self._named(name, "share")
            if high == math.inf:
                template, span = "low + s", (0.0, math.inf)
            elif low == -math.inf:
                template, span = "high + s", (-math.inf, 0.0)
            else:
                template, span = "low + s*(high - low)", (0.0, 1.0)
            law = compose(template, low=low, high=high, s=name_formula(share))
            tables["controls"][share] = Entry(range=span)
        guess = tables["guess"].pop(name, None)
        plain = {"t", *self.original.parameters}.issuperset(
            set(law.names) - {*self.shares.values()}
        )
        if guess is not None and name in self.shares and span == (0, 1) and plain:
            template = "if(high > low, (u - low)/(high - low), 0)"
            tables["guess"][share] = Entry(compose(template, u=guess.bounds[0], low=low, high=high))
        if (earlier := self._before_start(name)) is not None:
            times = {"t": name_formula("t"), "start": self.original.tables.time.start.formula}
            law = compose("if(t < start, earlier, law)", earlier=earlier, law=law, **times)
        tables["history"].pop(name, None)
        tables["definitions"][name] = Entry(law)

    def _as_state(self, name: str, entry: Entry) -> None:
        e, numbers, tables = self.original.equations, self.original.numbers, self._tables
        i, rate = e.controls.index(name), self._named(name, "rate")
        self.rates[name], change = rate, numbers.changes[i]
        span = float(numbers.lower[i]), float(numbers.upper[i])
        assert entry.change is not None
        down, up = entry.change
        down = -abs(down) if isinstance(down, float) else compose("-abs(down)", down=down)
        tables["controls"][rate], tables["guess"][rate] = Entry(range=(down, up)), Entry(0.0)
        fixed = name not in e.ranges and np.isfinite(span).all()
        first = Entry(range=entry.bounds if fixed else span)
        tables["states"][name] = first if change.before is None else Entry(change.before)
        tables["dynamics"][name] = Entry(name_formula(rate))
        for side, kind, bound in zip(("lower", "upper"), (">=", "<="), entry.bounds, strict=True):
            if isinstance(bound, Formula) or math.isfinite(bound):
                limit = compose(f"u {kind} bound", u=name_formula(name), bound=bound)
                tables["constraints"][
                    key := unused(f"{side} limit of {name}", tables["constraints"])
                ] = Entry(limit)
                self.bounds.add(key)
        if (earlier := self._before_start(name)) is not None:
            tables["history"][name] = Entry(earlier)

    def no_steeper_than(self, limits: Mapping[str, float]) -> Problem:
        """`problem`, with the size of each of these rates kept under a further limit."""
        numbers, ranges = self.problem.numbers, {}
        for rate, limit in limits.items():
            i, (down, up) = self.problem.equations.controls.index(rate), self.problem[rate].bounds
            if max(-numbers.lower[i], numbers.upper[i]) > limit:
                down = -limit if numbers.lower[i] < -limit else down
                ranges[rate] = Entry(range=(down, limit if numbers.upper[i] > limit else up))
        return self.problem.with_values(ranges) if ranges else self.problem

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """A guess for the original as one for `problem`. It has no costates."""
        ours, theirs = standard_form(self.problem), standard_form(self.original)
        e, breaks = theirs.equations, trajectory.breaks
        path = trajectory.path(_NODES, theirs.numbers)
        values = dict(zip(e.states, path[1].T, strict=True))
        values |= dict(zip(e.controls, path[2].T, strict=True))
        for name, share in self.shares.items():
            low, high = (side[:, 0] for side in e.batch(*e.ranges[name][:2])(*path))
            width = np.where(np.isfinite(high - low) & (high > low), high - low, 1.0)
            values[share] = (values[name] - np.where(np.isfinite(low), low, high)) / width
        inputs = dict(zip(e.inputs, trajectory.inputs, strict=True))
        for name, rate in self.rates.items():
            values[rate] = flat(trajectory.controls.slope(_NODES))[:, e.controls.index(name)]
            inputs[name] = values[name][0]

        def curve(names: Sequence[str]) -> Curve:
            columns = np.transpose([values[name] for name in names])
            return Curve.through(breaks, _NODES, columns.reshape(len(breaks) - 1, len(_NODES), -1))

        given = np.array([inputs[name] for name in ours.equations.inputs])
        given = np.clip(given, ours.numbers.input_lower, ours.numbers.input_upper)
        states, controls = curve(ours.equations.states), curve(list(self.problem.controls))
        return with_delayed(ours, Trajectory(states, controls, given, mesh=trajectory.mesh))

    def back(self, trajectory: Trajectory) -> Trajectory:
        """In the user's states and controls. Ranges and rates have their multipliers only here."""
        ours, theirs = standard_form(self.problem), standard_form(self.original)
        e, fine = ours.equations, trajectory.on(self._breaks(trajectory))
        controls = e.batch(column(e.scope[name] for name in self.original.controls))
        values = controls(*fine.path(_NODES, ours.numbers))[0]
        values = values.reshape(len(fine.breaks) - 1, len(_NODES), -1)
        kept = [e.states.index(name) for name in theirs.equations.states]
        found = Trajectory(
            fine.states.only(kept),
            Curve.through(fine.breaks, _NODES, values),
            fine.inputs[[e.inputs.index(name) for name in theirs.equations.inputs]],
            mesh=trajectory.solver_breaks,
        )
        found = with_delayed(theirs, found)
        if fine.costates is None or fine.multipliers is None:
            return tied(theirs, found)
        duals, a, b = fine.multipliers, ours.bolza, theirs.bolza
        path, ends = (
            _same(a.path_constraints, b.path_constraints),
            _same(a.end_constraints, b.end_constraints),
        )
        density = Curve(fine.breaks, duals.density.coefficients @ path)
        duals = Multipliers(duals.integrals, duals.ends @ ends, density, duals.atoms @ path)
        return with_advanced(
            theirs, replace(found, costates=fine.costates.only(kept), multipliers=duals)
        )

    def _breaks(self, trajectory: Trajectory) -> Array:
        """The mesh, split wherever a share meets a bound: no one polynomial has such a corner."""
        e, numbers, breaks = self.problem.equations, self.problem.numbers, trajectory.breaks
        own = [e.controls.index(share) for share in self.shares.values()]
        if not own:
            return breaks
        shares = trajectory.controls.only(own)

        def beyond(t: Array) -> Array:
            s = shares(t)
            return np.hstack([s < numbers.lower[own] - _ON, s > numbers.upper[own] + _ON]) - 0.5

        corners = sign_changes(beyond, times_in(breaks, _SAMPLES).ravel())
        apart = distances(corners, breaks) > _ON * np.ptp(breaks)
        return merged(breaks, between(corners[apart], breaks[0], breaks[-1]))


def _same(given: Sequence[Inequality], wanted: Sequence[Inequality]) -> Array:
    """(given, wanted): 1 where two constraints are one, by their names and their order."""
    places, found = defaultdict(list), np.zeros((len(given), len(wanted)))
    for i, constraint in enumerate(given):
        places[constraint.name].append(i)
    for j, constraint in enumerate(wanted):
        if places[constraint.name]:
            found[places[constraint.name].pop(0), j] = 1.0
    return found


def rate_limited(problem: Problem) -> list[str]:
    """The controls that may change at any time, but only so fast."""
    numbers = problem.numbers
    return [problem.equations.controls[i] for i in numbers.changes if not numbers.held[i]]


def restatement(problem: Problem) -> Restatement | None:
    """The rewrite of a problem that needs it."""
    return _restatement(problem) if problem.equations.ranges or rate_limited(problem) else None


@built_once
def _restatement(problem: Problem) -> Restatement | None:
    e, numbers, rated = problem.equations, problem.numbers, rate_limited(problem)
    shared = [
        name
        for name, (lower, upper, _) in e.ranges.items()
        if (i := e.controls.index(name)) in numbers.prescribed
        # A free value could make the bounds cross, which only constraints can forbid.
        or not (numbers.held[i] or name in rated or used(ca.vertcat(lower, upper), e.w).any())
    ]
    return Restatement(problem, shared, rated) if shared or rated else None
