"""The solve of a problem whose controls have ranges that move, or limits on their rates.

A rate that may be far larger than the optimum needs makes the singular arcs ill-conditioned, and
one with no limit in a direction has no optimum if the control jumps. So each rate is first kept to
a moderate size, which is raised only while its multiplier shows a gain beyond the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ocp.errors import SolveError
from ocp.model.problem import Problem
from ocp.rewriting.controls import Restatement
from ocp.rewriting.standard import standard_form
from ocp.solution.inheritance import inherited
from ocp.solution.restated import gain_if_steeper
from ocp.solution.solution import TOLERANCES, Solution, in_stated_terms

Solver = Callable[[Problem, Solution | None], Solution]  # (problem, guess) -> the optimum

# How often a control could cross its whole range within the horizon, at first and at most.
_FIRST_CROSSINGS, _MOST_CROSSINGS = 10.0, 1000.0
_MOST_GROWTH = 5.0  # from one solve to the next, so that each is a good guess for the next


def solve_restated(rewrite: Restatement, solve: Solver, guess: Solution | None) -> Solution:
    """The optimum of the restated problem, in the user's terms."""
    try:
        return in_stated_terms(
            rewrite, _ever_steeper(rewrite, solve, guess and _guess(rewrite, guess))
        )
    except SolveError as error:
        raise SolveError(str(error), error.last and in_stated_terms(rewrite, error.last)) from None


def _ever_steeper(rewrite: Restatement, solve: Solver, guess: Solution | None) -> Solution:
    """If no steeper optimum can be had, the error of the last one says what it may lose."""
    numbers, names = rewrite.original.numbers, rewrite.original.equations.controls
    spans = dict(zip(names, (numbers.upper - numbers.lower).tolist(), strict=True))

    def slowed(crossings: float) -> Problem:
        pace = crossings / (numbers.end - numbers.start)
        limits = {rate: pace * spans[name] for name, rate in rewrite.rates.items()}
        return rewrite.no_steeper_than(limits)

    crossings = _FIRST_CROSSINGS
    while True:
        try:
            best = solve(slowed(crossings), guess)
            break
        except SolveError:  # a limit may be out of reach at this pace
            if slowed(crossings) is rewrite.problem or crossings >= _MOST_CROSSINGS:
                raise
            crossings *= _MOST_GROWTH
    while (gain := gain_if_steeper(rewrite, best)) > best.tol and crossings < _MOST_CROSSINGS:
        # A ramp in the place of a jump usually loses as the square of its length.
        crossings *= min(2 * math.sqrt(gain / best.tol), _MOST_GROWTH)
        try:
            best = solve(slowed(crossings), best)
        except SolveError:
            break
    gain = min(gain, TOLERANCES[1])
    return (
        replace(best, tol=max(best.tol, gain), error=max(best.error or 0.0, gain)) if gain else best
    )


def _guess(rewrite: Restatement, guess: Solution) -> Solution:
    ours, theirs = rewrite.problem, guess.restated
    if theirs and ([*theirs.problem.states], [*theirs.problem.controls]) == (
        [*ours.states],
        [*ours.controls],
    ):
        return theirs
    trajectory = rewrite.forward(inherited(standard_form(rewrite.original), guess))
    return Solution(ours, trajectory, "simulation", guess.tol, status="simulated")
