"""The solve of a problem with levels: relax, round, and search for a better schedule."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.direct.run import Method
from ocp.errors import Infeasible, SolveError
from ocp.formatting import listed
from ocp.model.equations import END
from ocp.model.events.switching import has_free_end, period_starts
from ocp.model.numbers import within
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, merged
from ocp.optimality.conditions import broken_constraints
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Trajectory
from ocp.scheduling.branching import Contest, branch_and_bound, improve
from ocp.scheduling.choices import RANK, Choices
from ocp.scheduling.descent import descend
from ocp.scheduling.screening import Screen, screen_for
from ocp.scheduling.subproblems import (
    ROUGH_TOL,
    Subproblems,
    jumps_with_levels,
    only_levels,
    with_schedule,
)
from ocp.scheduling.tree import THINNED_TREE, best_leaves
from ocp.solution.following import simulate_policy
from ocp.solution.schedules import Search
from ocp.solution.solution import Solution

log = logging.getLogger("ocp")

# The solver that knows no levels: (form, method, tol, guess, starts) -> the optimum.
Solver = Callable[[StandardForm, Method, float, Solution | None, int], Solution]
Polish = Callable[[StandardForm, Solution], Solution]  # the same, to the user's tolerance

SLACK = 1e-7  # by which a simulated schedule may miss a limit, or the best objective
_FEW = 32  # so many schedules are all tried, even if each takes a solve
_RUNNERS_UP = 3  # that are tried if the best schedule fails its last check
_ALTERNATIONS = 4  # between the schedule and what else is free
# A free final time is tried at these multiples of the relaxed one. The schedule reaches the last.
_ENDS = (1.0, 1.1, 1.25, 1.5, 2.0)
_WHEN_RELAXED = "With each control free between its levels:"


def solve_with_levels(
    form: StandardForm,
    solve: Solver,
    method: Method,
    tol: float,
    guess: Solution | None,
    starts: int,
) -> Solution:
    """The best schedule found, with its `search`; or a `SolveError` that says what was tried."""
    relaxed_form, relaxed, failure = standard_form(relaxation(form.source)), None, None

    def polish(form: StandardForm, guess: Solution) -> Solution:
        return solve(form, method, float(tol), guess, 1)  # a schedule is never approximate

    log.info("Solve with each control free between its levels")
    try:
        relaxed = solve(relaxed_form, method, max(tol, ROUGH_TOL), guess, starts)
    except SolveError as error:
        failure = error
    reference = relaxed.trajectory if relaxed else _middle(form, failure)
    choices = Choices(form, _reach(form, reference))
    candidates = choices.roundings(reference)
    if guess is not None and guess.form.equations.controls == form.equations.controls:
        candidates = np.vstack([choices.roundings(guess.trajectory)[0], candidates])

    if only_levels(form) and (screen := screen_for(choices, reference, SLACK)):
        solution, extent = _by_simulation(screen, candidates, polish, tol)
    elif failure is not None:
        raise SolveError(f"{_WHEN_RELAXED} {failure}")
    else:
        contest = Contest(Subproblems(choices, reference, method), tol)
        solution, extent = _by_solving(contest, reference, candidates, polish)
    if solution is None:
        raise _no_schedule(choices, candidates[0], reference, extent, failure)

    # The relaxed optimum is local. A schedule that beats it lies in a better basin.
    sense, optima = form.bolza.sense, list[float]()
    for start in () if jumps_with_levels(form) else (relaxed, solution):
        if start and not any(sense * (found - solution.objective) <= 0 for found in optima):
            with suppress(SolveError):
                optima.append(polish(relaxed_form, start).objective)
    best = min(optima, key=lambda objective: sense * objective, default=None)
    return replace(solution, search=Search(extent, best))


def relaxation(problem: Problem) -> Problem:
    """The problem with a range in place of each set of levels. The periods stay."""
    controls = problem.controls.items()
    return problem.with_values({name: {"range": e.range} for name, e in controls if e.levels})


def _middle(form: StandardForm, failure: SolveError | None) -> Trajectory:
    """A simulation in the middle of the ranges, which shows the sizes of things."""
    numbers = form.numbers
    middle, switches = (
        within(numbers.lower, numbers.upper, 0.5),
        period_starts(numbers, numbers.end),
    )
    try:
        return simulate_policy(
            form, lambda t: np.tile(middle, (len(t), 1)), numbers.inputs, switches, ROUGH_TOL
        )
    except SolveError as error:
        raise (failure or error) from None


def _reach(form: StandardForm, reference: Trajectory) -> float:
    start, end = reference.breaks[[0, -1]]
    return float(start + _ENDS[-1] * (end - start) if has_free_end(form.equations) else end)


def _by_simulation(
    screen: Screen, candidates: Array, polish: Polish, tol: float
) -> tuple[Solution | None, str]:
    """Where a schedule decides everything. The solve at the end only adds its costates."""
    choices, form = screen.fine.choices, screen.fine.form
    (schedules, exhaustive), extent = best_leaves(screen), "exhaustive"
    if not exhaustive:
        found = descend(screen, np.vstack([schedules[:1], candidates]))
        schedules = np.vstack([found.schedule[None][: int(found.feasible)], schedules])
        extent = "local" if found.finished else "stopped"
    for schedule in schedules[: 1 + _RUNNERS_UP]:
        path = simulated(choices, schedule, screen.fine.reference, ROUGH_TOL)
        guess = Solution(form.source, path, "simulation", ROUGH_TOL, status="simulated")
        solution = polish(with_schedule(choices, schedule), guess)
        if not broken_constraints(form, solution.trajectory, 2 * tol):
            return solution, extent
        extent = "stopped"
    return None, extent


def simulated(choices: Choices, schedule: Array, others: Trajectory, tol: float) -> Trajectory:
    """One run under a schedule, with whatever else is free taken from `others`."""
    form, values = choices.form, choices.values(schedule)

    def policy(t: Array) -> Array:
        u = others.controls(np.minimum(t, others.breaks[-1]))
        for i in choices.of:
            u[:, i] = values[choices.at(i, t)]
        return u

    switches = choices.start if only_levels(form) else np.append(choices.start, others.breaks)
    return simulate_policy(form, policy, others.inputs, switches, tol)


def _by_solving(
    contest: Contest, relaxed: Trajectory, candidates: Array, polish: Polish
) -> tuple[Solution | None, str]:
    """Where each schedule leaves a problem to solve."""
    choices, form = contest.choices, contest.choices.form
    contest.enter_all(candidates, relaxed)
    if choices.schedules <= _FEW and not has_free_end(form.equations):
        every = itertools.product(*map(range, choices.counts))
        contest.enter_all(np.array(list(every), dtype=RANK), relaxed)
        extent = "enumerated"
    else:
        _alternate(contest, relaxed)
        complete = not jumps_with_levels(form) and branch_and_bound(contest, relaxed)
        finished = improve(contest, relaxed)
        extent = "branched" if complete else "local" if finished else "stopped"
    if contest.best is None:
        return None, extent
    schedule, best, _ = contest.best
    guess = Solution(form.source, best.trajectory, contest.solver.method.name, contest.tol)
    solution = polish(with_schedule(choices, schedule), guess)
    if broken_constraints(form, solution.trajectory, 2 * contest.tol, contest.tol):
        return None, "stopped"
    return solution, extent


def _alternate(contest: Contest, relaxed: Trajectory) -> None:
    """Search by simulation with all else frozen, solve under the schedule found, and repeat."""
    for reference in (relaxed, *_ending_later(contest.choices, relaxed)):
        _propose(contest, reference)
    for _ in range(_ALTERNATIONS):
        if contest.best is None or not _propose(contest, contest.best.rough):
            return


def _propose(contest: Contest, reference: Trajectory) -> bool:
    """Whether the best schedule with all else as in `reference` wins the contest."""
    choices, work = contest.choices, THINNED_TREE / _ALTERNATIONS
    if (screen := screen_for(choices, reference, ROUGH_TOL / 10)) is None:
        return False
    starts = np.vstack([best_leaves(screen, work).schedules[:1], choices.roundings(reference)])
    return contest.enter(descend(screen, starts, work).schedule, reference)


def _ending_later(choices: Choices, relaxed: Trajectory) -> Iterator[Trajectory]:
    """Simulations with a later free final time. Levels may need longer to meet a target."""
    e, numbers = choices.form.equations, choices.form.numbers
    if END not in e.free:
        return
    i, schedule = e.inputs.index(END), choices.roundings(relaxed)[0]
    ends = numbers.start + np.array(_ENDS) * (relaxed.inputs[i] - numbers.start)
    for end in merged(np.minimum(ends, numbers.input_upper[i]))[1:]:
        inputs = np.where(np.arange(len(e.inputs)) == i, end, relaxed.inputs)
        with suppress(SolveError):
            yield simulated(choices, schedule, replace(relaxed, inputs=inputs), ROUGH_TOL)


def _no_schedule(
    choices: Choices, rounded: Array, reference: Trajectory, extent: str, failure: SolveError | None
) -> SolveError:
    proven = extent == "exhaustive"
    head = (
        f"The problem is infeasible: none of the {choices.schedules:.7g} schedules meets the "
        "constraints."
        if proven and choices.schedules < 1e300
        else "No schedule was found that meets the constraints, though one may exist."
    )
    kind = Infeasible if proven or isinstance(failure, Infeasible) else SolveError
    if failure is not None:
        return kind(f"{head} {_WHEN_RELAXED} {failure}")
    form, cause = choices.form, ""
    with suppress(SolveError):
        path = simulated(choices, rounded, reference, ROUGH_TOL)
        if broken := broken_constraints(form, path, SLACK):
            cause = f", but rounding them breaks {listed(broken)}"
    return kind(
        f"{head} Controls between the levels can meet them{cause}. "
        "Add a level, shorten the periods, or ease a constraint."
    )
