"""The policy as its user will follow it: open loop, and each held control as one value a period."""

from __future__ import annotations

import numpy as np

from ocp.errors import SolveError
from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.switching import period_starts
from ocp.numerics.batch import merged
from ocp.numerics.curve import gauss, times_in
from ocp.optimality.sizes import control_sizes, sizes_of
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.verification.finding import Finding, largest

_ROUNDING = 1e-9  # of a control's size
_FINER, _FINEST = 1e-2, 1e-11  # the simulation's tolerance: than ours, and the least there is
# Tolerances. Errors of the states move an active constraint, and so the cost by its multiplier.
_OPEN_LOOP = 10
_LOST = 10  # roots of the tolerance: a simulation that drifts so far shows an unstable model


def held(solution: Solution) -> Finding:
    """How far a held control strays, within a period, from the value with which that begins."""
    numbers, curve = solution.form.numbers, solution.trajectory.controls
    breaks = merged(curve.breaks, period_starts(numbers, solution.end))
    lasting = np.diff(breaks) > 3 * SAME_TIME * np.ptp(breaks)
    t = times_in(breaks, gauss(curve.terms)[0])[lasting].ravel()
    u = np.clip(curve(t), numbers.lower, numbers.upper)
    strays = np.zeros(u.shape)
    for i in np.flatnonzero(numbers.held):
        period = np.floor((t - solution.start) / numbers.every[i])
        strays[:, i] = np.abs(u[:, i] - u[np.searchsorted(period, period), i])
    strays /= control_sizes(numbers, np.abs(u).max(axis=0))
    value, where = largest(strays, t, solution.form.equations.controls)
    return Finding(value, _ROUNDING, "a held control changes within a period", where)


def true_cost(solution: Solution, tol: float) -> Finding | None:
    """How much worse than reported the objective is in one unbroken simulation.

    No costate enters. On an unstable model no simulation can follow the path, and this is None.
    """
    form, ours = solution.form, solution.trajectory
    limit, what = _OPEN_LOOP * tol, "one unbroken simulation is worse than the reported objective"
    try:
        run = simulate(solution.problem, solution, tol=max(_FINER * tol, _FINEST))
    except SolveError:
        return None
    sizes, t = sizes_of(form, ours), times_in(ours.breaks, gauss(2)[0]).ravel()
    drift = (np.abs(run.trajectory.states(t) - ours.states(t)) / sizes.states).max()
    if drift > _LOST * np.sqrt(tol):
        return None
    worse = form.bolza.sense * (run.objective - solution.objective) / sizes.objective
    value = float(np.maximum(worse, 0.0))
    return Finding(value, limit, what, f"{run.objective:.10g} against {solution.objective:.10g}")
