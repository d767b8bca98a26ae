"""What a policy leads to, and what no change would, in draws from a fit. Each has its own past."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.errors import SolveError
from ocp.formulas.composing import compose, name_formula, with_totals
from ocp.formulas.formula import AGGREGATES, Formula
from ocp.formulas.lags import source_of
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, merged
from ocp.numerics.sampling import unit_sample
from ocp.parallel.running import Failure, Runner
from ocp.planning.decisions import free_values
from ocp.planning.evidence import Evidence
from ocp.planning.limits import Limit, limits_of, noise_of
from ocp.results.blocks import Table
from ocp.rewriting.futures import decided
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solution.timetable import Timetable, period_breaks
from ocp.solution.today import unchanged

_TOL = 1e-6  # of each simulation: the draws differ by far more
_TIMES = 200  # at which a band is drawn
_MOST_QUANTITIES = 4  # that one figure shows
_BAND = (0.025, 0.975)


@dataclass(frozen=True)
class Watched:
    """A quantity to forecast. It may have `limits`, and may be the observed `column`."""

    title: str
    formula: Formula
    limits: tuple[Formula, ...] = ()
    column: str | None = None


@dataclass(frozen=True, eq=False)
class Course:
    """One policy: its `path` at the estimates, and its outcomes in each draw.

    `curves` is (draws, watched, times). `broken` has, by constraint, whether each draw breaks it.
    `limited` has each column of the timetable, (draws, periods).
    """

    path: Solution
    curves: Array
    broken: Named[Array]
    limited: Named[Array]

    @property
    def bands(self) -> Array:
        """The middle 95% of the draws, (2, watched, times)."""
        return middle(self.curves)

    @property
    def timetable(self) -> Timetable:
        """That of the path, with the middle 95% of the draws beside each limited value."""
        own, columns = self.path.timetable, dict[str, Array]()
        for title, values in own.limited.items():
            low, high = middle(self.limited[title])
            columns |= {title: values, f"{title}: 2.5%": low, f"{title}: 97.5%": high}
        return replace(own, limited=Named(columns))


@dataclass(frozen=True, eq=False)
class Forecast:
    """The `plan`, if there is one, against `no_change`. `states` is today's, (draws, states)."""

    evidence: Evidence
    watched: tuple[Watched, ...]
    t: Array
    plan: Course | None
    no_change: Course
    states: Array
    failed: int

    @property
    def problem(self) -> Problem:
        """The model at the estimates."""
        return self.evidence.problem

    def table(self) -> Table:
        """A row for each time, with each watched quantity at the estimates and its band."""
        columns = {"t": self.t}
        for label, course in (("schedule", self.plan), ("no change", self.no_change)):
            for k, one in enumerate(self.watched) if course else ():
                assert course is not None
                title, (low, high) = f"{one.title}, {label}", course.bands[:, k]
                columns[title] = course.path.evaluate(one.formula, self.t) + 0 * self.t
                columns |= {f"{title}: 2.5%": low, f"{title}: 97.5%": high}
        return Table.of_columns(columns).with_dates(self.problem.tables.time)


def middle(draws: Array) -> Array:
    """The ends of the middle 95%, along the first axis."""
    return np.asarray(np.quantile(draws, _BAND, axis=0))


def forecast(evidence: Evidence, policy: Solution | None, samples: int, seed: int) -> Forecast:
    """Follow a policy, and keep the controls as they are, in so many draws from the fit."""
    problem, central = evidence.problem, None
    if policy is not None:
        central = simulate(decided(problem, policy.parameters), policy, tol=_TOL)
        problem = problem.with_values(free_values(problem, central))
    still = simulate(unchanged(problem), tol=_TOL)
    first, planned = problem.stated.numbers.start, still if central is None else central
    t = merged(
        np.linspace(first, still.end, _TIMES),
        [still.start],
        period_breaks(planned.form, planned.trajectory),
    )
    watched, joint = tuple(_watched(evidence))[:_MOST_QUANTITIES], evidence.joint
    draws = joint.transform(unit_sample("lhs", samples, len(joint.names), seed))
    with Runner(_Trial(problem, joint.names, central, watched, t), step="Forecasting") as runner:
        results = runner.all(draws.tolist())
    rows = [row for row in results if not isinstance(row, Failure)]
    if not rows:
        raise SolveError(f"No draw from the fit could be simulated. {results[0].reason}")

    def course(path: Solution, key: str) -> Course:
        own = [row[key] for row in rows]
        broken, limited = (
            Named((name, np.array([one[part][name] for one in own])) for name in own[0][part])
            for part in ("broken", "limited")
        )
        return Course(path, np.array([one["curves"] for one in own]), broken, limited)

    plan = None if central is None else course(central, "plan")
    states = np.array([row["states"] for row in rows])
    return Forecast(
        evidence, watched, t, plan, course(still, "no change"), states, len(results) - len(rows)
    )


@dataclass(frozen=True)
class _Trial:
    """The job for one draw."""

    problem: Problem
    names: tuple[str, ...]
    policy: Solution | None
    watched: Sequence[Watched]
    t: Array

    def __call__(self, values: Sequence[float]) -> dict[str, Any]:
        variant = self.problem.with_values(dict(zip(self.names, values, strict=True)))
        row: dict[str, Any] = {"states": variant.numbers.initial}
        row["no change"] = self._outcome(simulate(unchanged(variant), tol=_TOL))
        if self.policy is not None:
            row["plan"] = self._outcome(simulate(variant, self.policy, tol=_TOL))
        return row

    def _outcome(self, path: Solution) -> dict[str, Any]:
        broken = dict.fromkeys(path.problem.tables.constraints, False)
        for limit in limits_of(path.problem):
            broken[limit.name] |= not limit.worst(path) <= noise_of(_TOL) * limit.size(path)
        first = path.start if path.past is None else path.past.start
        t = self.t.clip(first, path.end)  # an estimate may move either
        curves = [path.evaluate(one.formula, t) + 0 * t for one in self.watched]
        return {"curves": curves, "broken": broken, "limited": dict(path.timetable.limited)}


def _watched(evidence: Evidence) -> Iterator[Watched]:
    """What is limited, and then what was observed."""
    problem, found = evidence.problem, dict[Any, Watched]()
    for quantity, bound, limit in _limited_curves(problem):
        own = Watched(_title(problem, quantity) or limit.name, quantity)
        own = found.setdefault(quantity.steps, own)
        found[quantity.steps] = replace(own, limits=(*own.limits, bound))
    for name, column in evidence.columns.items():
        # A total over a reporting interval is its rate in the middle, times the length.
        length = float(np.median(column.fitted.t - column.fitted.begins))
        rate = with_totals(column.formula, lambda _, h: compose("h*L", h=h, L=length))  # noqa: B023
        own = found.get(rate.steps, Watched(_title(problem, rate) or name, rate))
        found[rate.steps] = replace(own, column=name)
    yield from found.values()


def _limited_curves(problem: Problem) -> Iterator[tuple[Formula, Formula, Limit]]:
    """For each limit on a curve of the states: the curve, its bound, and the limit."""
    moving: Mapping[str, Any] = {**problem.states, **problem.definitions}
    for limit in limits_of(problem):
        sides = sorted(
            (limit.greater, limit.lesser),
            key=lambda side: any(source_of(name) in moving for name in side.names),
        )
        totals = any(step[0] in AGGREGATES for side in sides for step in side.steps)
        if not totals and any(source_of(name) in moving for name in sides[1].names):
            yield sides[1], sides[0], limit


def _title(problem: Problem, quantity: Formula) -> str:
    """The label, or else the name, of a quantity that is one name."""
    name = quantity.names[0] if quantity.names else ""
    alone = quantity.steps == name_formula(name).steps and name in problem
    return (problem[name].label or name) if alone else ""
