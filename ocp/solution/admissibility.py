"""Ways in which a solver's optimum can fail to be one of the problem as written."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.errors import SolveError
from ocp.model.events.pulses import with_pulses
from ocp.numerics.batch import Array, column, used
from ocp.numerics.bisection import bisect
from ocp.optimality.conditions import at_end
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.goals.peaks import with_true_peaks
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.evaluation import path_at
from ocp.solution.solution import Solution

_HALVINGS = 40  # across what is then left of a bracket, a continuous rate does not change
_A_JUMP = 1e-4  # of the rate's largest value


def check_admissible(solution: Solution) -> None:
    """Raise a `SolveError` if the solution rests on a jump, a false peak or a missed pulse."""
    if fault := state_jump(solution) or _false_peak(solution) or _missed_pulse(solution):
        raise SolveError(fault, replace(solution, status="failed"))


def state_jump(solution: Solution) -> str | None:
    """Where the dynamics jump with the state, so do the costates, and no derivative shows it.

    Direct and indirect methods would then agree on the same wrong answer.
    """
    return jump_along(solution.form, solution.trajectory)


def jump_along(form: StandardForm, trajectory: Trajectory) -> str | None:
    """The message for a trajectory that crosses such a jump. A continuous `if` has none."""
    equations = form.equations
    if not equations.jumps:
        return None
    gaps = column(equations.jumps)
    # No derivative by a control with levels is ever relied on.
    sliding = sorted(set(range(len(equations.controls))) - set(form.numbers.levelled))
    watched = used(gaps, column([equations.x, equations.u[sliding]]))
    if not watched.any():
        return None
    gaps = equations.batch(gaps[np.flatnonzero(watched).tolist()])

    grid = trajectory.path(np.linspace(0.01, 0.99, 20), form.numbers)[0]
    path = path_at(form, trajectory, grid)
    before = gaps(*path)[0] > 0
    where, which = np.nonzero(before[1:] != before[:-1])
    if not len(where):
        return None

    def unchanged(points: tuple[Array, ...]) -> Array:
        sides = gaps(*points)[0][np.arange(len(which)), which] > 0
        return np.asarray(sides == before[where, which])

    def rates(points: tuple[Array, ...]) -> Array:
        return np.hstack(form.bolza.along(*points))

    low, high = bisect(
        lambda t: unchanged(path_at(form, trajectory, t)), grid[where], grid[where + 1], _HALVINGS
    )
    # A control may itself jump there. So close in once more, on the line from before to after.
    (*first, p), (*last, _) = (path_at(form, trajectory, t) for t in (low, high))

    def between(share: Array) -> tuple[Array, ...]:
        return (*((a.T + share * (b - a).T).T for a, b in zip(first, last, strict=True)), p)

    near, far = bisect(lambda share: unchanged(between(share)), 0 * low, 1 + 0 * low, _HALVINGS)
    least = _A_JUMP * np.abs(rates(path)).max(axis=0)
    jumps = (np.abs(rates(between(far)) - rates(between(near))) > least).any(axis=1)
    if not jumps.any():
        return None
    return (
        f"At t = {low[jumps][0]:.6g} a condition on a state or a control makes a formula jump, and "
        "no optimum can be trusted across such a jump. Smooth it, as in "
        "(1 + tanh((I - level)/width))/2 for if(I > level, 1, 0)."
    )


def _false_peak(solution: Solution) -> str | None:
    """A peak is a level that the path stays under, which is right only if lower is better."""
    form, trajectory = solution.form, solution.trajectory
    if not form.equations.peaks:
        return None
    true = with_true_peaks(form, trajectory)
    sizes = sizes_of(form, true)
    (claimed, *_), (terminal, ends, *_) = at_end(form, trajectory), at_end(form, true)
    ends = form.bolza.end_misses(ends)
    limit = np.sqrt(solution.tol)
    if abs(terminal - claimed)[0] <= limit * sizes.objective and (ends <= limit * sizes.ends).all():
        return None
    return (
        "A peak(...) is pushed upwards here, but it can only be minimised or limited from above. "
        "To ask for a high value, use final(...) with a free final time."
    )


def _missed_pulse(solution: Solution) -> str | None:
    breaks = solution.trajectory.breaks
    needed = with_pulses(solution.form.equations, solution.trajectory.inputs, breaks)
    if len(needed) == len(breaks):
        return None
    return (
        f"A formula changes briefly near t = {np.setdiff1d(needed, breaks)[0]:.6g}, and the mesh "
        "is too coarse to show it. Solve again by collocation."
    )
