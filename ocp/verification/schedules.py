"""The checks of a schedule of levels, for which Pontryagin's principle gives no law."""

from __future__ import annotations

import numpy as np

from ocp import progress
from ocp.direct.run import Method
from ocp.errors import SolveError
from ocp.numerics.batch import Array
from ocp.optimality.conditions import constraint_excesses
from ocp.optimality.sizes import sizes_of
from ocp.scheduling.branching import WORK, Contest, Leader
from ocp.scheduling.choices import RANK, Choices
from ocp.scheduling.screening import screen_for
from ocp.scheduling.solver import SLACK, simulated
from ocp.scheduling.subproblems import Optimum, Subproblems, only_levels
from ocp.solution.schedules import distance_from_levels
from ocp.solution.solution import Solution
from ocp.verification.finding import Finding, largest

_ROUNDING = 1e-9
_FINER = 1e-2  # than the tolerance: the accuracy of the fresh simulation
_MISSED = "one unbroken simulation of the schedule misses the objective"
_BEATEN = "a neighbouring schedule meets the constraints and is better"


def schedule_findings(solution: Solution, tol: float) -> tuple[dict[str, Finding], str]:
    """The findings, and a sentence on what was compared."""
    form, trajectory = solution.form, solution.trajectory
    choices = Choices(form, solution.end)
    schedule = choices.ranks(trajectory).round().astype(RANK)
    near = choices.neighbours(schedule)
    found = {"levels": _on_levels(solution)}
    if only_levels(form):
        found |= _afresh(solution, choices, schedule, tol)
    progress.report("Trying the neighbouring schedules")
    gains = np.nan_to_num(_gains(solution, choices, schedule, near, tol))
    best = int(gains.argmax())
    where = choices.change(schedule, near[best]) if gains[best] > 0 else ""
    found["neighbours"] = Finding(max(float(gains[best]), 0.0), 2 * max(tol, SLACK), _BEATEN, where)
    count = f"all {len(near)}" if len(gains) == len(near) else f"{len(gains)} of the {len(near)}"
    return found, (
        f"The schedule was compared with {count} neighbours, which differ in one period or "
        "exchange two successive ones. The other conditions take the schedule as given."
    )


def _on_levels(solution: Solution) -> Finding:
    numbers, trajectory = solution.form.numbers, solution.trajectory
    distances = np.transpose(
        [distance_from_levels(numbers, trajectory, i) for i in numbers.levelled]
    )
    names = tuple(solution.form.equations.controls[i] for i in numbers.levelled)
    value, where = largest(distances, trajectory.breaks, names)
    return Finding(value, _ROUNDING, "a control misses its levels", where)


def _afresh(
    solution: Solution, choices: Choices, schedule: Array, tol: float
) -> dict[str, Finding]:
    """One unbroken simulation of the schedule, which shares nothing with the solver's states."""
    form = solution.form
    try:
        path = simulated(choices, schedule, solution.trajectory, max(_FINER * tol, 1e-11))
    except SolveError as error:
        return {"simulation": Finding(np.inf, 2 * tol, _MISSED, str(error))}
    objective = Solution(form.source, path, "simulation", tol, status="simulated").objective
    name, excess = next(iter(constraint_excesses(form, path).items()), ("", 0.0))
    return {
        "simulation": Finding(
            abs(objective - solution.objective) / sizes_of(form, solution.trajectory).objective,
            2 * tol,
            _MISSED,
            f"{objective:.10g} against {solution.objective:.10g}",
        ),
        "feasibility": Finding(max(excess, 0.0), 2 * tol, "the schedule breaks a constraint", name),
    }


def _gains(solution: Solution, choices: Choices, schedule: Array, near: Array, tol: float) -> Array:
    """The relative gain of each neighbour, as far as the work allows; 0 for an infeasible one."""
    form, trajectory = solution.form, solution.trajectory
    if only_levels(form) and (screen := screen_for(choices, trajectory, SLACK / 2)):
        own = screen.fine.outcome(screen.fine.run(schedule[None]))[0, 0]
        violations, objectives = screen.judge(near, own)
        return np.where(violations == 0, own - objectives, 0.0)
    method = Method("shooting" if solution.method == "shooting" else "collocation")
    contest, gains = Contest(solver := Subproblems(choices, trajectory, method), tol), []
    own = form.bolza.sense * solution.objective / solver.size
    contest.best = Leader(schedule, Optimum(trajectory, own), trajectory)
    for other in near:
        if solver.work > WORK:
            break
        wins = contest.enter(other, trajectory)
        gains.append(own - contest.best.optimum.objective if wins else 0.0)
    return np.array(gains)
