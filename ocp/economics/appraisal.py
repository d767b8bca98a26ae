"""One strategy's optimum, with its cost, its burden and their errors.

The objective is stationary at an optimum, so it errs by the square of the error in the controls.
Its parts are not: a cost can be wrong in the fourth digit when the objective is right in the
seventh. Their errors are therefore measured, by solving twice.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ocp.economics import outcomes as economics
from ocp.errors import SolveError
from ocp.model.entry import Entry
from ocp.model.problem import Problem, from_tables
from ocp.named import Named, unused
from ocp.numerics.batch import Array
from ocp.optimality.conditions import broken_constraints
from ocp.optimality.sizes import sizes_of
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solving import solve

_FINEST = 1e-10  # below this, rounding makes a solve no better
_FOR_EVER = 1e15  # a period that outlasts any horizon
_SAFETY = 3.0


@dataclass(frozen=True)
class Plan:
    """The controls in use, free unless `levels` holds them or `steady` asks for the best levels."""

    controls: tuple[str, ...]
    levels: Mapping[str, float] = field(default_factory=dict)
    steady: bool = False
    guess: Solution | None = None
    optimum: Solution | None = None  # of this plan, if the caller has it already

    @property
    def optimised(self) -> bool:
        """Whether the optimiser chooses any control."""
        return bool(self.controls) and not self.levels


@dataclass(frozen=True)
class Appraisal:
    """The errors are absolute. `violates` names the constraints that a simulation breaks."""

    solution: Solution
    cost: float
    burden: float
    cost_error: float
    burden_error: float
    violates: tuple[str, ...] = ()


def appraise(
    problem: Problem, method: str, tol: float, starts: int, seed: int, plan: Plan
) -> Appraisal:
    """Follow a plan: solve it if it leaves anything to choose, and else simulate it."""
    own = _problem_of(problem, plan)
    if plan.optimum is not None and plan.guess is None:
        return _solved(problem, plan.optimum)
    if plan.optimised:
        return _solved(problem, solve(own, method, tol, plan.guess, starts=starts, seed=seed))
    if set(own.equations.free) - set(own.equations.peaks):
        with suppress(SolveError):  # the comparison then says that first guesses were used
            return _solved(problem, solve(own, "collocation", tol))
    rough, fine = (simulate(own, tol=accuracy) for accuracy in (tol, _finer(tol)))
    broken = broken_constraints(fine.form, fine.trajectory, tol)
    return replace(_measured(problem, fine, [rough], tol), violates=broken)


def is_better(one: Solution, other: Solution, tol: float) -> bool:
    """Whether the first has the better objective, by more than the tolerance explains."""
    gain = one.form.bolza.sense * (other.objective - one.objective)
    size = max(abs(other.objective), sizes_of(other.form, other.trajectory).objective)
    return bool(gain > 4 * tol * size)


def _problem_of(problem: Problem, plan: Plan) -> Problem:
    own = economics.restricted(problem, plan.controls).with_values(plan.levels)
    if plan.steady:
        horizon = own.numbers.end - own.numbers.start
        horizon = _FOR_EVER if own.tables.time.endless else horizon
        held = [name for name in plan.controls if name in own.controls]  # and not the impulses
        own = own.with_values({name: {"every": horizon} for name in held})
        for name in (name for name in plan.controls if name in own.impulses):
            own = _with_one_size(own, name)
    return own


def _with_one_size(problem: Problem, impulse: str) -> Problem:
    """The problem with one free parameter for all the free sizes of an impulse."""
    e, numbers = problem.equations, problem.numbers
    free = [size for size, one in e.sizes.items() if one.name == impulse and size in e.free]
    if len(free) < 2:
        return problem
    places = [e.inputs.index(size) for size in free]
    name = unused("_".join(re.findall(r"\w+", impulse)) + "_size", e.names)
    shared = Entry(range=(numbers.input_lower[places].max(), numbers.input_upper[places].min()))
    tables = replace(problem.tables, parameters=Named({**problem.parameters, name: shared}))
    return from_tables(tables, problem.origin).with_values(dict.fromkeys(free, name))


def _finer(tol: float) -> float:
    return min(tol, max(tol / 100, _FINEST))


def _solved(reference: Problem, first: Solution) -> Appraisal:
    tol = first.tol
    second = _again(first, tol)
    if second is not None and is_better(second, first, tol):  # another local optimum
        first, second = second, _again(second, tol)
    if second is None or is_better(first, second, tol) or is_better(second, first, tol):
        # Nothing to measure against, so the error is that which theory allows the controls.
        return _measured(reference, first, [], math.sqrt(tol))
    others = [first]
    with suppress(SolveError):  # an unstable model cannot be followed without feedback
        others.append(simulate(second.problem, second, tol=second.tol))
    return _measured(reference, second, others, tol)


def _again(solution: Solution, tol: float) -> Solution | None:
    """The same optimum at a finer tolerance if that can be had, and on another mesh."""
    guess = solution
    with suppress(SolveError):
        guess = simulate(solution.problem, solution, tol=1e-4)
    for accuracy, start in ((_finer(tol), guess), (_finer(tol), solution), (tol, guess)):
        with suppress(SolveError):
            found = solve(solution.problem, solution.method, accuracy, start)
            if not is_better(solution, found, tol):
                return found
    return None


def _measured(
    reference: Problem, best: Solution, others: list[Solution], floor: float
) -> Appraisal:
    def values(solution: Solution) -> Array:
        return np.array([economics.cost(solution, reference), economics.burden(solution)])

    found = values(best)
    errors = floor * np.abs(found) + _SAFETY * sum(np.abs(values(o) - found) for o in others)
    for name, error in zip(("cost", "burden"), errors, strict=True):
        if not math.isfinite(error):
            raise SolveError(
                f"The {name} is not finite along the path. Look in its formula for a division by "
                "0, or the root or logarithm of a negative value."
            )
    return Appraisal(best, *(found + 0.0).tolist(), *errors.tolist())
