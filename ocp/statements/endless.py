"""`end = inf`: the horizon is doubled until the optimum settles.

Two horizons that agree are not enough, because a policy can put a wave off beyond both. So the
policy is also carried on for much longer, and nothing that counts may happen then.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp.errors import ModelError, SolveError
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, column, used
from ocp.numerics.curve import Curve
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.siphons import siphons
from ocp.solution.following import follow
from ocp.solution.goal_values import goal_values
from ocp.solution.horizons import LOOK_AHEAD, horizons, reaching
from ocp.solution.solution import TOLERANCES, Solution

log = logging.getLogger("ocp")

Solver = Callable[..., Solution]  # (problem, tol=, guess=) -> the optimum

_FINER = 4  # each solve is this much finer than the tolerance, so that two differ by less than it
# So many doublings in a row, each of which adds from as much as the last to about twice that, show
# an objective that grows with the horizon.
_STEADY_DOUBLINGS, _STEADY = 5, (0.95, 2.5)
_ROUGH = 1e-4  # the tolerance of a simulation that is only a guess


def with_an_end(solution: Solution) -> Solution:
    """A solution of a problem with no end, as one of the problem that ends where it does."""
    if not solution.problem.tables.time.endless:
        return solution
    ending = solution.problem.with_values(end=solution.problem.numbers.end)
    return replace(
        solution, problem=ending, restated=solution.restated and with_an_end(solution.restated)
    )


def solve_for_ever(problem: Problem, solve: Solver, tol: float, guess: Solution | None) -> Solution:
    """The optimum on the first horizon that a longer one bears out."""
    if guess is not None and guess.problem.tables.time.endless and guess.status == "optimal":
        problem = reaching(problem, guess.end) if guess.start == problem.numbers.start else problem
    found, failure = list[Solution](), None
    for end in horizons(problem):
        log.info("Solve until t = %g", end)
        try:
            found.append(solve_until(problem, end, solve, tol, found[-1] if found else guess))
        except SolveError as error:  # a final condition may be out of reach on a short horizon
            if found or (failure and end - problem.numbers.start > LOOK_AHEAD * failure[0]):
                failure = (end, error)
                break
            failure = failure or (end - problem.numbers.start, error)
            continue
        failure = None
        if len(found) > 1 and (change := relative_change(*found[-2:])) <= tol:
            shorter = found[-2]
            if (better := _better_from_afresh(found[-1], solve, tol)) is not None:
                found[-1] = better
            elif not is_postponed(shorter, tol):
                return _for_ever(problem, shorter, tol, change)
        if _grows_steadily(found):
            break
    if failure and not found:
        raise failure[1]
    raise _unsettled(found, tol, failure and failure[1])


def solve_until(
    problem: Problem, end: float, solve: Solver, tol: float, guess: Solution | None
) -> Solution:
    """The optimum with this end, from a guess that is first carried on to it."""
    ending, tol = problem.with_values(end=end), max(tol / _FINER, TOLERANCES[0])
    if guess is not None:
        with suppress(SolveError):
            if guess.end != end:
                guess = _carried_on(guess, ending, ending.numbers.off, _ROUGH)
            return solve(ending, tol=tol, guess=guess)
    return solve(ending, tol=tol, guess=None)


def relative_change(shorter: Solution, longer: Solution) -> float:
    """Of the objective, from one horizon to the next."""
    size = sizes_of(shorter.form, shorter.trajectory).objective
    return abs(longer.objective - shorter.objective) / size


def _better_from_afresh(solution: Solution, solve: Solver, tol: float) -> Solution | None:
    """Each optimum began from the last, and so may have inherited a short horizon's plan."""
    with suppress(SolveError):
        other = solve(solution.problem, tol=solution.tol, guess=None)
        gain = solution.form.bolza.sense * (solution.objective - other.objective)
        if gain > 0 and relative_change(solution, other) > tol:
            return other
    return None


def _carried_on(solution: Solution, longer: Problem, then: Array, tol: float) -> Solution:
    """A simulation of the policy, and after its end of the constant controls `then`."""
    controls = solution.trajectory.controls
    if longer.numbers.end > solution.end:
        tail = np.zeros((1, *controls.coefficients.shape[1:]))
        tail[0, 0] = then
        breaks = np.append(controls.breaks, longer.numbers.end)
        controls = Curve(breaks, np.concatenate([controls.coefficients, tail]))
    # Only the controls and the free values of this are read.
    policy = replace(
        solution, trajectory=replace(solution.trajectory, states=controls, controls=controls)
    )
    return follow(longer, policy, tol)


def is_postponed(solution: Solution, tol: float) -> bool:
    """Whether an epidemic that counts comes after the end of this optimum.

    None does if no effort, or else full effort, keeps the objective and the constraints as they are
    for much longer; or if neither changes the objective, as when that time is discounted away.
    """
    form, numbers = solution.form, solution.problem.numbers
    if not siphons(form):
        return False
    accuracy, size = max(tol / 100, TOLERANCES[0]), sizes_of(form, solution.trajectory).objective
    full = np.where(np.isfinite(numbers.upper), numbers.upper, numbers.off)
    unchanged = []
    try:
        far = solution.problem.with_values(
            end=solution.start + LOOK_AHEAD * (solution.end - solution.start)
        )
        near = _carried_on(solution, solution.problem, full, accuracy)
        objective, excesses = goal_values(near.form, near.trajectory)
        for then in (numbers.off, full):
            run = _carried_on(solution, far, then, accuracy)
            later, missed = goal_values(run.form, run.trajectory)
            unchanged.append(abs(later - objective) <= 2 * tol * size)
            if unchanged[-1] and (missed <= np.maximum(excesses, 0) + math.sqrt(tol)).all():
                return False
    except (ModelError, SolveError):  # the model cannot be followed so far, which shows nothing
        return False
    return not all(unchanged)


def _grows_steadily(found: list[Solution]) -> bool:
    """Whether the objective grows with the horizon, and no discount could yet end that."""
    bolza = found[-1].form.bolza
    if used(column([bolza.running, bolza.integrands]), bolza.equations.t).any():
        return False
    steps = np.diff([one.objective for one in found])[-_STEADY_DOUBLINGS - 1 :]
    with np.errstate(all="ignore"):
        ratios = steps[1:] / steps[:-1]
    steady = (ratios > _STEADY[0]) & (ratios < _STEADY[1])
    return len(ratios) == _STEADY_DOUBLINGS and bool(steady.all())


def _for_ever(problem: Problem, solution: Solution, tol: float, change: float) -> Solution:
    endless = reaching(problem, solution.problem.numbers.end)
    return replace(
        solution,
        problem=endless,
        tol=max(tol, solution.tol),
        error=(solution.error or 0.0) + change,
        others=tuple(replace(other, problem=endless) for other in solution.others),
    )


def _unsettled(found: list[Solution], tol: float, failure: SolveError | None) -> SolveError:
    course = ", ".join(f"{one.objective:.7g} until t = {one.end:.6g}" for one in found[-3:])
    cause = "Discount the costs, as in exp(-0.03*t)*(...), or give `end` a number."
    if len(found) > 1 and relative_change(*found[-2:]) <= tol:
        cause = "Each policy only puts a wave off until after its horizon. Give `end` a number."
    if failure is not None:
        cause = f"With a longer horizon: {failure}"
    message = f"There is no end, and nothing settles: the optimum is {course}. {cause}"
    return SolveError(message, replace(found[-1], status="failed"))
