"""A second opinion: the optimum that another method finds from a cold start."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp.errors import ModelError, SolveError
from ocp.indirect.newton.starts import best_simple_objective
from ocp.optimality.conditions import constraint_excesses, end_excess
from ocp.optimality.sizes import sizes_of
from ocp.solution.admissibility import check_admissible
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solving import by_newton_sweep, solve

LIMIT = 1e-3  # of the relative gap: ten times what the sweep's piecewise linear controls reach
_WORK = 2e9  # operations, which take about ten seconds
_FEASIBLE = 1e-4  # of its limit: the most by which a better policy may miss a constraint
_DENSE = np.linspace(0, 1, 9)
_NAMES = {"sweep": "a forward-backward sweep", "collocation": "collocation"}


@dataclass(frozen=True)
class SecondOpinion:
    """What a second method found, from a cold start.

    Attributes:
        objective: Its objective, or None if it found no optimum.
        gap: The relative distance between the two objectives, or None.
        limit: The largest gap at which they agree.
        agrees: Whether the gap is within the limit.
        method: "sweep"; or "collocation", if the solution that was checked is the sweep's.
        solution: Its solution, or None.

    Examples:
        >>> limited = ocp.load("education").subject_to(effort="alpha*S <= 0.1")
        >>> ocp.verify(limited).second_opinion.agrees
        True
    """

    objective: float | None
    gap: float | None
    limit: float
    agrees: bool
    method: str
    solution: Solution | None

    def to_dict(self) -> dict[str, Any]:
        """Give all but the solution.

        Returns:
            The entry `second_opinion` of `verify --json`.
        """
        return {name: value for name, value in vars(self).items() if name != "solution"}


def opinion_of(other: Solution, solution: Solution, tol: float) -> SecondOpinion:
    """Compare the objectives of two solutions of one problem."""
    size = sizes_of(solution.form, solution.trajectory).objective
    gap, limit = abs(other.objective - solution.objective) / size, _limit(tol)
    return SecondOpinion(other.objective, gap, limit, bool(gap <= limit), other.method, other)


def _limit(tol: float) -> float:
    return max(LIMIT, 2 * tol)


def is_beaten_by_a_simple_policy(solution: Solution, tol: float) -> bool:
    """Whether a constant control or one window of effort seems to do better. That is quick."""
    form = solution.form
    lead = form.bolza.sense * solution.objective - best_simple_objective(form)
    return bool(lead > _limit(tol) * sizes_of(form, solution.trajectory).objective)


def ask(solution: Solution, tol: float) -> tuple[SecondOpinion, Solution | None, str]:
    """The opinion; its solution, if that is proved better; and the outcome in words."""
    form, limit = solution.form, _limit(tol)
    method = "collocation" if solution.method == "sweep" else "sweep"
    who = f"A second method, {_NAMES[method]} from a cold start,"
    try:
        if method == "sweep":
            other = by_newton_sweep(form, LIMIT / 10, work=_WORK)
            check_admissible(other)
        else:
            other = solve(solution.problem)
    except (SolveError, ModelError) as error:
        nothing = SecondOpinion(None, None, limit, False, method, None)
        why = str(error).removeprefix("The sweep found no optimum: ")
        return nothing, None, f"{who} finds no optimum, which is no disagreement: {why}"
    opinion = opinion_of(other, solution, tol)
    if opinion.agrees:
        how = f"the objectives differ by {opinion.gap:.1e}, relatively"
        return opinion, None, f"{who} finds the same optimum: {how}."
    found = f"{other.objective:.8g} against {solution.objective:.8g}"
    if form.bolza.sense * (other.objective - solution.objective) > 0:
        return (
            opinion,
            None,
            f"{who} finds only a worse policy ({found}), which is no disagreement.",
        )
    if (run := _proved_better(other, solution, limit)) is None:
        doubt = "but a fresh simulation does not bear it out"
        return opinion, None, f"{who} reports a better objective ({found}), {doubt}."
    remedy = "Solve again with that policy, `better`, as the guess."
    better = replace(other, reported=run.objective)
    return opinion, better, f"{who} finds a feasible policy that is better: {found}. {remedy}"


def _proved_better(other: Solution, solution: Solution, limit: float) -> Solution | None:
    """One unbroken simulation of the other policy, if that keeps the limits and wins.

    What little it misses of a constraint is charged at that constraint's multiplier.
    """
    form, multipliers = solution.form, other.trajectory.duals[1]
    try:
        run = simulate(solution.problem, other)
    except SolveError:
        return None
    excesses = constraint_excesses(form, run.trajectory, _FEASIBLE)
    if not all(excess <= _FEASIBLE for excess in excesses.values()):
        return None
    path = form.bolza.along(*run.trajectory.path(_DENSE, form.numbers))[3]
    path = np.where(form.bolza.path_equalities, np.abs(path), path).max(axis=0)
    misses = np.append(path, form.bolza.end_misses(end_excess(form, run.trajectory)))
    prices = np.append(np.abs(multipliers.masses).sum(axis=0), np.abs(multipliers.ends))
    lead = form.bolza.sense * (solution.objective - run.objective) - prices @ np.maximum(misses, 0)
    return run if lead > limit * sizes_of(form, solution.trajectory).objective else None
