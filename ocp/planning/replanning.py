"""`replan`: solve, apply the policy to the true system for a while, observe, and solve again."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp import progress
from ocp.errors import ModelError, SolveError
from ocp.formatting import first_few
from ocp.model.features import refuse_features
from ocp.model.levers import levers
from ocp.model.problem import Problem
from ocp.model.tables import Time
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.numerics.signals import passing_on_signals
from ocp.parallel.running import Failure, attempt
from ocp.planning.decisions import free_values
from ocp.planning.limits import Breach, breaches, finer
from ocp.planning.planner import Past, Plan, Planner
from ocp.planning.stretches import Simulator, System, joined
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.solution.negatives import negative_note_on
from ocp.solution.occurrences import occurrence_table
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, as_problem
from ocp.solution.today import from_today
from ocp.solving import check_request, solve

MAX_PLANS = 2000
_SLIVER = 1e-6  # of the time between reviews: a stretch shorter than this joins its neighbour
_MOST_SPANS = 4  # shown for one breach


@dataclass(frozen=True, eq=False, repr=False)
class Replanning(Result):
    """What came of planning again and again, on the true system: the result of `replan`.

    The table has a row for each time.

    Attributes:
        problem: The model that the planner believed.
        every: The time between two plans.
        horizon: How far each plan looked ahead; None for to the end.
        solution: The path that the true system took.
        first: Its path if the first plan, for the whole horizon, had been kept.
        best: The optimum for one who knows the truth; NaN if none was found, or if the truth is a
            function.
        reviews: The times at which plans were made.
        plans: The plan that was made at each.
        parameters: The free values, which the first plan settled.
        broken: The constraints that `solution` breaks, when and by how much.
        open_loop_broken: The same, for `first`.
        notes: Any cautions.

    Examples:
        >>> run = ocp.replan("education", every=35)
        >>> run.reviews, run.broken
        ((0.0, 35.0), ())
    """

    problem: Problem
    every: float
    horizon: float | None
    solution: Solution
    first: Solution
    best: float
    reviews: tuple[float, ...]
    plans: tuple[Solution, ...]
    parameters: Named[float]
    broken: tuple[Breach, ...]
    open_loop_broken: tuple[Breach, ...]
    notes: tuple[str, ...]

    @property
    def objective(self) -> float:
        """The objective as realised."""
        return self.solution.objective

    @property
    def open_loop(self) -> float:
        """The objective of the first plan, on the true system."""
        return self.first.objective

    @property
    def t(self) -> Array:
        """The times of `states` and `controls`."""
        return self.solution.t

    @property
    def states(self) -> Named[Array]:
        """The true states."""
        return self.solution.states

    @property
    def controls(self) -> Named[Array]:
        """The controls as they were applied."""
        return self.solution.controls

    def blocks(self) -> list[Block]:
        ahead = "to the end" if self.horizon is None else f"{self.horizon:g} ahead"
        objectives = {
            "Replanning": self.objective,
            "Keeping the first plan": self.open_loop,
            "Knowing the truth": self.best,
        }
        rows = [[name, f"{value:.8g}"] for name, value in objectives.items() if value == value]
        time = self.problem.tables.time
        return [
            *heading(self.problem),
            f"Plans made: {len(self.plans)}, one every {self.every:g}, each looking {ahead}.",
            Table([], rows, "Objective on the true system"),
            Table([], list(map(list, self.parameters.items())), "Settled by the first plan"),
            _breaches_shown(self.broken, "Broken under replanning", time),
            _breaches_shown(self.open_loop_broken, "Broken under the first plan", time),
            "A policy that breaks a limit may cost less than one that keeps it."
            * bool(self.broken or self.open_loop_broken),
            *self.solution.timetable.blocks(),
            *([occurrence_table(self.solution.impulses, time)] if self.problem.impulses else []),
            *self.notes,
        ]

    def _data(self) -> dict[str, Any]:
        lived = self.solution
        more = ["impulses"] * bool(lived.impulses) + ["schedule", "periods"] * bool(lived.schedule)
        return lived._fields(*more) | self._fields(
            *("objective", "open_loop", "best", "every", "horizon", "reviews", "parameters"),
            *("t", "states", "controls", "broken", "open_loop_broken", "notes"),
        )

    def _table(self) -> Table:
        return Table.of_columns({"t": self.t, **self.states, **self.controls})


def _breaches_shown(found: tuple[Breach, ...], title: str, time: Time) -> Table:
    rows = []
    for breach in found:
        ends = ([time.when(t, 4).removeprefix("t = ") for t in span] for span in breach.times)
        spans = first_few(map(" to ".join, ends), _MOST_SPANS)
        at = time.when(breach.at) if time.calendar else breach.at
        rows.append([breach.name, breach.excess, at, spans or "in total"])
    return Table(
        ["constraint", "worst excess", "on" if time.calendar else "at t", "when"], rows, title
    )


@passing_on_signals
def replan(
    problem: Model,
    every: float,
    *,
    horizon: float | None = None,
    truth: Mapping[str, Any] | Problem | Simulator | None = None,
    method: str = "collocation",
    tol: float = 1e-6,
) -> Replanning:
    """Plan with the model, but live in the truth, and plan again from each observed state.

    Args:
        problem: The model that the planner believes. It learns states, never parameters.
        every: The time between two plans.
        horizon: How far each plan looks ahead. By default, and at most, to the end.
        truth: The true values by name; or a problem with the same states and controls; or a
            function `truth(state, policy, times)`. That starts from the dict `state` at
            `times[0]`, reads the controls by name from `policy(t)`, and returns each state at all
            the `times`, by name or as the rows of an array. By default the model is true.
        method: That of `solve`.
        tol: That of `solve`.

    Returns:
        The path that the true system took, beside that under the first plan.

    Raises:
        ModelError: The model has no objective or nothing to choose; the truth does not match
            it; or `every` exceeds `horizon` or cuts a control's period short.
        SolveError: No plan was found at some review.

    Examples:
        >>> run = ocp.replan("education", every=35, truth={"beta": 0.03})
        >>> run.best < run.objective < run.open_loop
        True
    """
    problem = as_problem(problem, "replan")
    check_request(problem, method, tol, None, 1, 0)
    true, simulator = _read_truth(problem, truth)
    if horizon is not None:  # a plan may end before the date
        refuse_features(problem, "Replanning with a horizon", "values on dates")
    for system in (problem, true):
        refuse_features(system, "Replanning", "rules", "no end")
    if simulator is not None:  # it is given only a state and the controls
        refuse_features(problem, "A function as the truth", "delays", "impulses", "values on dates")
    _check_times(problem, every, horizon)
    every, free_end = float(every), problem["end"].range is not None

    progress.report("Making the first plan")
    with progress.listening(None):
        first = solve(problem, method, tol)
    chosen = free_values(problem, first).items()
    settled = Named((name, value) for name, value in chosen if not (free_end and name == "end"))
    model = problem.with_values(settled)
    lived = true.with_values({n: v for n, v in settled.items() if n in true and true[n].range})
    loop = _Loop(
        Planner(model, method, tol),
        System.of(model, finer(tol)),
        System.of(lived, finer(tol), simulator),
        every,
        horizon and float(horizon),
        None if free_end else first.end,
    )
    initial = dict(zip(lived.states, lived.numbers.initial.tolist(), strict=True))
    stretches, made = loop.run(first, initial)
    kept = loop.truth.run(initial, (), first, first.end)
    realised, open_loop = (
        joined(lived.with_values(end=path[-1].end) if free_end else lived, path)
        for path in (stretches, [kept])
    )

    best, notes = math.nan, _notes(made)
    notes += filter(None, [negative_note_on(realised)])
    if simulator is None:
        progress.report("Solving with the truth known")
        informed = first if true == problem else attempt(solve, true, method, tol)
        if isinstance(informed, Failure):
            notes.append(f"With the truth known, no optimum was found. {informed.reason}")
        else:
            best = informed.objective
    return Replanning(
        problem=problem,
        every=every,
        horizon=loop.horizon,
        solution=realised,
        first=open_loop,
        best=best,
        reviews=tuple(made),
        plans=tuple(plans[0].policy for plans in made.values()),
        parameters=settled,
        broken=breaches(realised, tol),
        open_loop_broken=breaches(open_loop, tol),
        notes=tuple(notes),
    )


def _check_times(problem: Problem, every: Any, horizon: Any) -> None:
    for name, value in (("every", every), ("horizon", 1 if horizon is None else horizon)):
        if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise ModelError(f"{name} is {value!r}. Give a length of time, above 0.")
    given = problem.numbers
    if not levers(problem.equations, given):
        raise ModelError("The model has no control to plan again. Give one a range in [controls].")
    if (given.end - given.start) / every > MAX_PLANS:
        raise ModelError(
            f"A plan every {every:g} makes more than the limit of {MAX_PLANS:,}. Plan less often."
        )
    if horizon is not None and horizon < every:
        raise ModelError(
            f"A plan for {horizon:g} runs out before the next, {every:g} later. Look further."
        )
    if horizon is not None and problem["end"].range is not None:
        raise ModelError("With a free end, each plan chooses its own horizon. Give none.")
    for name, held, period in zip(problem.controls, given.held, given.every, strict=False):
        if held and not math.isclose(every / period, round(every / period)):
            raise ModelError(
                f"{name} is held for periods of {period:g}, and a plan every {every:g} would cut "
                "them short. Plan after a whole number of periods."
            )


def _read_truth(problem: Problem, truth: Any) -> tuple[Problem, Simulator | None]:
    if truth is None or callable(truth):
        return problem, truth
    if not (isinstance(truth, Problem) or hasattr(truth, "items")):
        raise ModelError('The truth is not values, a problem or a function. Try {"beta": 0.4}.')
    true = from_today(truth) if isinstance(truth, Problem) else problem.with_values(truth)
    ours, theirs = problem.numbers, true.numbers
    if ([*true.states], [*true.controls]) != ([*problem.states], [*problem.controls]):
        fault = "has other states or controls than the model. Give it the same, in the same order"
    elif (ours.start, ours.end) != (theirs.start, theirs.end):
        fault = "has another horizon than the model. Set the end in the model itself"
    elif set(true.equations.free) - set(problem.equations.free) - set(true.equations.peaks):
        fault = "has a range where the model has a value. Give it a number"
    elif not true.tables.objective:
        fault = "has no objective to judge the plans by. Give it the model's"
    else:
        return true, None
    raise ModelError(f"The truth {fault}.")


@dataclass(frozen=True)
class _Loop:
    """`model` is the system that the planner believes. `end` is None if each plan chooses it."""

    planner: Planner
    model: System
    truth: System
    every: float
    horizon: float | None
    end: float | None

    def run(
        self, first: Solution, state: Mapping[str, float]
    ) -> tuple[list[Solution], dict[float, list[Plan]]]:
        """The stretches that were lived from the true `state`, and the plans of each review."""
        stretches: list[Solution] = []
        made: dict[float, list[Plan]] = {}
        last, believed, observed = Plan(first), self.planner.outset(first), None
        total = math.ceil((first.end - first.start) / self.every - _SLIVER)
        for count in range(MAX_PLANS):
            progress.report("Replanning", count, max(total, count + 1))
            now, review = believed.time, first.start + (count + 1) * self.every
            whole = count == 0 and self.horizon is None
            made[now] = [last] if whole else self._plans(believed, review, last)
            for last in made[now]:
                ends = self.horizon is None or last.policy.end == self.end
                finished = ends and last.policy.end < review + _SLIVER * self.every
                stop = last.policy.end if finished else review
                stop = stop if last is made[now][-1] else last.until
                stretches.append(self.truth.run(state, stretches, last.policy, stop))
                believed = observed = self.planner.after(observed, stretches[-1])
                state = observed.state
            if finished:
                return stretches, made
        raise SolveError(
            f"After {MAX_PLANS:,} plans the end is still ahead. Lower its upper bound."
        )

    def _plans(self, past: Past, review: float, last: Plan) -> list[Plan]:
        """A plan; and a second, from the state that it foresees, if it regains a limit early."""
        end = self.end
        if end is not None and self.horizon is not None:
            reach = past.time + self.horizon
            end = reach if reach < end - _SLIVER * self.every else end
        try:
            with progress.listening(None):
                plan = self.planner.plan(past, end, last)
                slack = _SLIVER * self.every
                if not past.time + slack < plan.until < min(review, plan.policy.end) - slack:
                    return [plan]
                foreseen = self.model.run(past.state, past.lived, plan.policy, plan.until)
                regained = self.planner.after(past, foreseen)
                return [plan, self.planner.plan(regained, end, Plan(plan.policy))]
        except SolveError as error:
            raise SolveError(f"No plan was found at t = {past.time:g}. {error}") from None


def _notes(made: Mapping[float, list[Plan]]) -> list[str]:
    def listed(times: list[float]) -> str:
        return "At t = " + first_few((f"{t:g}" for t in times), 8)

    notes = []
    plans = [(time, plan) for time, own in made.items() for plan in own]
    for name in dict.fromkeys(name for _, plan in plans for name in plan.regains):
        times = np.unique([time for time, plan in plans if name in plan.regains]).tolist()
        notes.append(f"{listed(times)} no plan could keep '{name}', so meeting it came first.")
    if failed := {time: plan.failure for time, plan in plans if plan.failure}:
        notes.append(
            f"{listed(list(failed))} no optimum was found, and a policy that keeps the limits was "
            f"followed in its place. {next(iter(failed.values()))}"
        )
    return notes
