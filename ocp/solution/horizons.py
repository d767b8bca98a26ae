"""The finite horizons that stand in for `end = inf`, and a simulation that runs until it settles.

A problem with no end keeps its horizon as the `[guess]` of `end`. So a solution's problem still
says `end = inf`, is saved as such, and starts from that horizon when it is solved again.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import ModelError, SolveError
from ocp.model.entry import Entry
from ocp.model.equations import END
from ocp.model.events.schedule import Schedule
from ocp.model.events.switching import in_time_alone
from ocp.model.numbers import within
from ocp.model.problem import Problem, from_tables
from ocp.named import Named
from ocp.numerics.batch import Batch, column, used
from ocp.rewriting.trajectory import peaks_of
from ocp.solution.following import follow
from ocp.solution.solution import Solution
from ocp.solution.today import from_today

MOST_DOUBLINGS = 12  # from a few generations of infection to several lifetimes
_TIME_SCALES = 20  # of the model at its start, in the first horizon
_E_FOLDS = (12, 16, 20, 24)  # of a discount: horizons round that at which it passes 1e-6
_NO_RATE = 1e-9  # of the fastest eigenvalue: a slower one is that of a conserved total
# A simulation has settled if its states stay as they are for this many times as long. Less would
# mistake a trough between two waves for the end.
LOOK_AHEAD = 16
_SETTLED = 1e-6  # the least relative change in a simulation that counts


def reaching(problem: Problem, end: float) -> Problem:
    """A problem with no end, followed until this time."""
    stated = problem.stated
    tables = replace(stated.tables, guess=Named({**stated.tables.guess, "end": Entry(float(end))}))
    same_graph = END in stated.equations.inputs and END not in stated.equations.pinned
    return from_today(from_tables(tables, stated.origin, stated.goals if same_graph else None))


def horizons(problem: Problem) -> Iterator[float]:
    """The ends to try, each twice as far as the one before; or nearer, where a discount bites."""
    e, numbers = problem.equations, problem.numbers
    length = numbers.end - numbers.start
    if "end" not in problem.tables.guess:
        controls = within(numbers.lower, numbers.upper, 0.5)
        point = (np.array([numbers.start]), numbers.initial, controls, numbers.inputs)
        jacobian = np.nan_to_num(
            e.batch(ca.vec(ca.jacobian(e.f, e.x)))(*point)[0], posinf=0, neginf=0
        )
        rates = np.abs(np.linalg.eigvals(jacobian.reshape(len(e.states), -1)))
        if rates.any():
            length = float(f"{_TIME_SCALES / np.median(rates[rates > _NO_RATE * rates.max()]):.1g}")
    last = _last_event(problem) - numbers.start
    length = length if length > last else 2 * last
    lengths = [length * 2**k for k in range(MOST_DOUBLINGS + 1)]
    if rate := _discount_rate(problem, numbers.start + length):
        # Far beyond these the controls have no weight, and a solver cannot settle them.
        faded = [float(f"{folds / rate:.2g}") for folds in _E_FOLDS]
        if faded[0] > last and (faded[0] >= length or "end" not in problem.tables.guess):
            sooner = [one for one in lengths if one < faded[0] / 1.5]
            lengths = sooner + faded + [one for one in lengths if one > 1.5 * faded[-1]]
    return (numbers.start + one for one in lengths)


def _discount_rate(problem: Problem, time: float) -> float:
    """How fast the objective's slowest integrand fades until this time; 0 unless steadily."""
    e, numbers = problem.equations, problem.numbers
    costs = column(total.inner for total in problem.goals.integrals if total.in_objective)
    if not used(costs, e.t).any():
        return 0.0
    times, controls = np.array([numbers.start, time]), within(numbers.lower, numbers.upper, 0.5)
    fading = e.batch(-ca.densify(ca.jacobian(costs, e.t)) / costs)
    rates = fading(times, numbers.initial, controls, numbers.inputs)[0]
    steady = np.isfinite(rates).all() and np.allclose(rates[0], rates[1], rtol=0.1, atol=0)
    return max(float(rates.min()), 0.0) if steady else 0.0


def _last_event(problem: Problem) -> float:
    """The latest time that the model names. Nothing has settled before it."""
    e, numbers = problem.equations, problem.numbers
    times = [one.time for one in problem.goals.dated] + [
        lag + e.start for lag, _ in e.lagged.values()
    ]
    for schedule in problem.stated.impulses.values():
        assert isinstance(schedule, Schedule)
        times += map(e.constant, schedule.at)
    gaps = column([*e.jumps, *e.kinks])
    for i in np.flatnonzero(in_time_alone(e, gaps)):
        if not used(rate := ca.gradient(gaps[i], e.t), e.t).any():  # a gap that has one root
            times.append(ca.substitute(-gaps[i] / rate, e.t, ca.SX(0)))
    values = Batch("events", [e.p], [column(times)])(numbers.inputs_at(1.0)[None])[0]
    return float(values[np.isfinite(values)].max(initial=numbers.start))


def follow_for_ever(
    problem: Problem, controls: Mapping[str, Any] | Solution | None, tol: float
) -> Solution:
    """Until the objective settles or, with none, the states do. A solution sets its own horizon."""
    if isinstance(controls, Solution):
        return follow(reaching(problem, controls.end), controls, tol)
    runs, limit, start = list[Solution](), max(_SETTLED, 10 * tol), problem.numbers.start
    for end in horizons(problem):
        try:
            runs.append(follow(reaching(problem, end), controls, tol))
        except (SolveError, ModelError):  # such as a limit on how often an impulse may happen
            if len(runs) < 2:
                raise
            break
        if (first := _settled(runs, limit)) and runs[-1].end - start >= LOOK_AHEAD * (
            first.end - start
        ):
            return first
    if first := _settled(runs, limit):
        return first
    what = "objective" if problem.tables.objective else "states"
    raise SolveError(
        f"There is no end, and nothing settles: the {what} went on changing up to t = "
        f"{runs[-1].end:.6g}. Give `end` a number."
    )


def _settled(runs: list[Solution], limit: float) -> Solution | None:
    """The shortest run that ends as all the longer ones do."""
    last = runs[-1]
    sizes = peaks_of(last.trajectory.states)

    def differs(run: Solution) -> bool:
        if run.problem.tables.objective:
            return not abs(run.objective - last.objective) <= limit * abs(last.objective)
        return bool((np.abs(run.trajectory.final - last.trajectory.final) > limit * sizes).any())

    same = list(itertools.takewhile(lambda run: not differs(run), reversed(runs[:-1])))
    return same[-1] if same else None
