"""Which problems the indirect methods can take, and their results as solutions."""

from __future__ import annotations

import numpy as np

from ocp.errors import SolveError
from ocp.indirect.grid import NotConverged
from ocp.indirect.sweep import sweep
from ocp.model.events.switching import formula_switches, has_free_times
from ocp.numerics.batch import used
from ocp.optimality.conditions import best_controls, path_violation
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Extremal, Trajectory

NAMES = {"sweep": "The sweep", "bvp": "The boundary-value solver"}
_SHARED = 1e-3  # a smaller part of a corner's slope is only the barrier's
_HORIZONS = 10  # ahead, within which a free end might meet a switch


def obstacle(form: StandardForm, method: str) -> str | None:
    """Why the method cannot take the problem, if it cannot.

    Inequalities that hold at all times are no obstacle yet: they are left out, and checked after.
    """
    bolza, equations, numbers = form.bolza, form.equations, form.numbers
    names = np.array(equations.controls, dtype=object)
    if equations.impulses:
        return f"the impulse {equations.impulses[0].name} makes the states jump"
    if equations.delays:
        return "the model has delays"
    if has_free_times(equations):
        return "the time of a switch is free"
    if numbers.held.any():
        return f"{names[numbers.held][0]} is held over periods"
    if equations.peaks:
        return "the problem has a peak(...)"
    if tied := [c.name for c in bolza.path_constraints if c.equality]:
        return f"'{tied[0]}' is an equality at all times"
    if (linear := numbers.movable & hamiltonian_of(bolza).linear).any():
        return f"{names[linear][0]} enters linearly, so it has no smooth control law"
    if method == "sweep" and (bolza.end_constraints or equations.free or bolza.q.numel()):
        return "the problem has final conditions, budgets or free values"
    latest = numbers.start + _HORIZONS * (numbers.end - numbers.start)
    free_end = used(equations.end, equations.w).any()
    if free_end and len(formula_switches(equations, numbers.inputs, numbers.start, latest)):
        return "the final time is free, and a formula switches at a fixed time"
    return None


def obstacle_on(form: StandardForm, optimum: Trajectory) -> str | None:
    """Why no indirect method can reach this optimum of a direct one, if none can."""
    multipliers = optimum.duals[1]
    pulls = np.abs(multipliers.masses).sum(axis=0)
    for constraint, pull in zip(form.bolza.path_constraints, pulls, strict=True):
        if pull:
            return f"'{constraint.name}' binds along the path"
    if (corners := multipliers.corners) is not None:
        # Off its corner a slack has one multiplier; on it, the two share the slope.
        sides = np.vstack([corners.masses.reshape(-1, 2), corners.ends.reshape(-1, 2)])
        if (sides.min(axis=1) > _SHARED * sides.max(axis=1)).any():
            return "the optimum meets a corner of max, min or abs"
    curvature = hamiltonian_of(form.bolza).h_uu
    for i in np.flatnonzero(form.numbers.movable).tolist():
        if curvature[i, i].is_zero():
            return f"{form.equations.controls[i]} enters linearly between its corners"
    return None


def solve_indirect(
    form: StandardForm, method: str, tol: float, guess: Trajectory | None
) -> Extremal:
    """Solve by the sweep or the boundary-value solver; the latter needs a guess with costates."""
    try:
        if method == "sweep":
            extremal = sweep(form, tol, guess)
        else:
            from ocp.indirect.bvp import solve_bvp  # SciPy takes longer to import than a sweep

            assert guess is not None
            extremal = solve_bvp(form, tol, guess)
        _check(form, extremal, tol)
    except NotConverged as failure:
        last = failure.last and Extremal(failure.last, np.nan, np.nan)
        raise SolveError(f"{NAMES[method]} found no optimum: {failure}.", last) from None
    return extremal


def _check(form: StandardForm, extremal: Extremal, tol: float) -> None:
    trajectory = extremal.trajectory
    sizes = sizes_of(form, trajectory)
    violation = path_violation(form, trajectory, sizes, tol).max(axis=0)
    if (violation > tol).any():
        name = form.bolza.path_constraints[int(violation.argmax())].name
        raise NotConverged(f"'{name}' binds, and only a direct method can impose it", trajectory)
    s, weights = trajectory.quadrature(2)
    gap = best_controls(form, trajectory.points(s, form.numbers), sizes, whole=True)[1]
    if not weights @ gap[:, 0] <= 2 * tol * sizes.objective:
        raise NotConverged("its control is only a local minimum of the Hamiltonian", trajectory)
