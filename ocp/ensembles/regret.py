"""How much worse the nominal policy is in a sample than that sample's own optimum."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ocp.ensembles.variants import Variants
from ocp.errors import SolveError
from ocp.optimality.conditions import broken_constraints
from ocp.optimality.integration import objective_under
from ocp.optimality.sizes import sizes_of
from ocp.parallel.running import Failure, attempt
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution

NOISE = 10  # times an error or a tolerance: differences below this mean nothing


def with_regret(
    variants: Variants, optimum: Solution, nominal: Solution
) -> tuple[Solution, dict[str, Any]]:
    """The optimum, or a better one; and the row's `regret`, or what the policy `breaks`."""
    tol, sense = variants.tol, optimum.form.bolza.sense
    if (regret := _without_curves(optimum, nominal, tol)) >= 0:
        return optimum, {"regret": regret}
    followed = simulate(optimum.problem, nominal, tol=tol)
    if broken := broken_constraint(followed):
        return optimum, {"breaks": broken}
    noise = NOISE * tol * sizes_of(optimum.form, optimum.trajectory).objective
    if sense * (followed.objective - optimum.objective) < -noise:
        # The nominal policy is better, so that optimum was only a local one.
        other = attempt(variants.solve, optimum.problem, followed)
        if not isinstance(other, Failure):
            optimum = min(optimum, other, key=lambda s: sense * s.objective)
    regret = sense * (followed.objective - optimum.objective)
    if regret < -noise:
        raise SolveError("the nominal policy beats the local optimum found for this sample.")
    return optimum, {"regret": max(regret, 0.0)}


def _without_curves(optimum: Solution, nominal: Solution, tol: float) -> float:
    """The regret in a fifth of a simulation's time; NaN unless the nominal mesh will serve."""
    form, policy = optimum.form, nominal.trajectory
    ours, theirs = form.numbers, nominal.form.numbers
    if form.bolza.constraints or policy.pools:
        return math.nan
    bounds = np.clip([theirs.lower, theirs.upper], ours.lower, ours.upper)
    size, accuracy = abs(optimum.objective) or 1.0, max(tol / 100, 1e-14)
    found = objective_under(form, policy.controls, bounds, size, accuracy)
    return found - form.bolza.sense * optimum.objective


def broken_constraint(simulation: Solution) -> str:
    """The constraint that a simulation breaks worst, if by more than its tolerance explains."""
    tol = simulation.tol
    broken = broken_constraints(simulation.form, simulation.trajectory, NOISE * tol, tol)
    return broken[0] if broken else ""
