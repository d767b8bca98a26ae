"""The second-order necessary condition: no feasible direction has negative curvature.

The Hessian of the Lagrangian is taken over piecewise linear changes of the controls and changes of
the free values, which keep every binding constraint as it is. A
negative eigenvalue counts only as far as a simulation along its direction shows the fall.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.indirect.grid import NotConverged
from ocp.indirect.newton.backward import Linearised, Prices
from ocp.indirect.newton.forward import Pass, forward
from ocp.indirect.newton.refinement import on_half_steps
from ocp.indirect.newton.scales import no_rounding, scales_of
from ocp.indirect.newton.starts import INTERVALS, first_grid, simulated
from ocp.indirect.newton.work import Work
from ocp.model.events.impulses import SAME_TIME
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import distances
from ocp.optimality.sizes import Sizes, sizes_of
from ocp.rewriting.roots import with_safe_roots
from ocp.solution.solution import Solution
from ocp.verification.finding import Finding

_MOST_DECISIONS, _MOST_STATES = 240, 100  # in the directions that are tried; and of the model
_MOST_WORK = 4e8  # operations: about two seconds
_LOST = 0.03  # of a state's size: a pass that strays so far shows an unstable model
_BINDS = 1e-2  # a constraint this near its limit, or a control this near its bound, relatively
_DEPENDENT = 1e-7  # of the largest singular value of the binding constraints
_MOVES = (0.02, 0.1)  # the root mean square of a trial change, in sizes of the decisions
_CONFIRMED = 0.9  # of a negative curvature: what must be left of it on half the steps
_DIRECTIONS = 3  # eigenvectors that are tried


def curvature(solution: Solution, tol: float) -> Finding | None:
    """The most negative second derivative, for a change by a whole size, over the objective.

    None where it cannot be measured: on a very large model, or an unstable one.
    """
    sizes, limit = sizes_of(solution.form, solution.trajectory), float(np.sqrt(tol))
    if (swept := _pass_along(solution, sizes)) is None:
        return None
    # The error of long steps has a curvature of its own, which shrinks as they are halved.
    found = _on_one_grid(solution, swept, sizes, limit)
    while found and not found.passed:
        if 2 * Work.of_a_sweep(swept) > _MOST_WORK:
            return None
        swept, before = on_half_steps(swept), found.value
        found = _on_one_grid(solution, swept, sizes, limit)
        if found and found.value > _CONFIRMED * before:
            break
    return found


def _on_one_grid(solution: Solution, swept: Pass, sizes: Sizes, limit: float) -> Finding | None:
    grid, prices, linearised = swept.grid, _prices(solution, swept), Linearised(swept)
    adjoint = linearised.adjoint(prices)
    unit = grid.spread(sizes.controls, sizes.inputs)
    room = _room(swept)
    pressed = np.abs(linearised.gradient(adjoint)) * unit > limit * sizes.objective * grid.weights
    free = (room.min(axis=0) > _BINDS * unit) | ((room.max(axis=0) > 0) & ~pressed)
    basis = np.diag(unit / np.sqrt(grid.weights))[:, free]
    basis = basis @ _null_space(_binding_rows(swept, linearised, prices) @ basis)
    hessian = linearised.hessian(adjoint, Prices(0 * prices.path, 0 * prices.ends))
    if not np.isfinite(reduced := basis.T @ hessian @ basis).all():
        return None

    def lagrangian(one: Pass) -> float:
        path = np.empty(one.path.shape)
        path[one.steps.names] = one.path
        along = (prices.path * path[swept.steps.names]).sum()
        return float(one.objective + along + prices.ends @ one.ends)

    values, vectors = np.linalg.eigh(reduced)
    found = [(0.0, "")]
    for direction in (basis @ vectors[:, values < 0][:, :_DIRECTIONS]).T:
        for move in (sign * length for length in _MOVES for sign in (1, -1)):
            change = np.clip(move * direction, -room[0], room[1])
            if not (length := grid.weights @ (change / unit) ** 2):
                continue
            trial = forward(grid, swept.z + change, no_rounding(grid.form))
            fall = np.minimum(
                -change @ hessian @ change, 2 * (lagrangian(swept) - lagrangian(trial))
            )
            if fall > 0:
                found.append((fall / length / sizes.objective, _place(swept, change / unit)))
    value, where = max(found)
    what = "it is a saddle or a maximum: along a feasible direction the objective curves down"
    return Finding(float(value), limit, what, where)


def _pass_along(solution: Solution, sizes: Sizes) -> Pass | None:
    """The pass of the solution's own policy, on a grid whose decisions are changes of it."""
    form, trajectory = with_safe_roots(solution.form), solution.trajectory
    if len(sizes.states) > _MOST_STATES:
        return None
    intervals = np.clip(_MOST_DECISIONS // max(form.numbers.movable.sum(), 1), 2, 2 * INTERVALS)
    grid = first_grid(form, trajectory.inputs, int(intervals))
    breaks = (trajectory.solver_breaks - solution.start) / (solution.end - solution.start)
    nodes = merged(grid.nodes, breaks[distances(breaks, grid.nodes) > SAME_TIME])
    z = np.append(np.zeros(grid.offsets[-1]), trajectory.inputs[form.equations.free_index])
    try:
        swept = simulated(replace(grid, nodes=nodes, around=trajectory.controls), z)
    except NotConverged:
        return None
    if Work.of_a_sweep(swept) > _MOST_WORK:
        return None
    states = trajectory.states(swept.steps.times[:, 1])
    strays = np.abs(swept.x[:, 4] - states)[swept.lasting] / sizes.states
    return swept if strays.max() < _LOST else None


def _prices(solution: Solution, swept: Pass) -> Prices:
    """The solution's multipliers, with the measure of each path constraint put on the nodes."""
    multipliers, breaks = solution.trajectory.duals[1], solution.trajectory.breaks
    widths, times = swept.steps.widths[:, None], swept.steps.times
    first, middle, last = (widths * multipliers.density(t) for t in times.T)
    path = first / 6 + middle / 3
    path[1:] += (last / 6 + middle / 3)[:-1]
    close = SAME_TIME * np.ptp(breaks)
    after = np.searchsorted(swept.steps.nodes[:-1], breaks[:-1] + close) - 1
    before = np.searchsorted(swept.steps.nodes[:-1], breaks[1:] - close)
    np.add.at(path, np.column_stack([after, before]), multipliers.atoms)
    return Prices(path, multipliers.ends)


def _room(swept: Pass) -> Array:
    """(2, decisions): how far each may go down and up. A control with levels may not move."""
    grid, numbers, first = swept.grid, swept.grid.form.numbers, swept.grid.offsets[-1]
    own = slice(len(grid.knots))
    room = np.full((2, len(swept.z)), np.inf)
    u = swept.u[..., own]
    for side, gaps in enumerate((u - numbers.lower[own], numbers.upper[own] - u)):
        gaps[..., numbers.levelled] = 0.0
        for decisions in (swept.steps.left, swept.steps.right):
            np.minimum.at(room[side], decisions, gaps.min(axis=1))
        room[side, first:] = np.abs(swept.z - grid.bounds[side])[first:]
    room[:, :first] *= np.isin(np.arange(first), [swept.steps.left, swept.steps.right])
    return np.nan_to_num(np.maximum(room, 0.0), posinf=np.inf)


def _binding_rows(swept: Pass, linearised: Linearised, prices: Prices) -> Array:
    """The gradients of the constraints that bind. A touch of a limit must not move either."""
    bolza = swept.grid.form.bolza
    path_sizes, end_sizes = np.split(scales_of(swept).constraints, [swept.path.shape[1]])
    binds = (swept.path > -_BINDS * path_sizes) | (prices.path != 0) | bolza.path_equalities
    beside = np.pad(binds, ((1, 1), (0, 0)))
    k, j = np.nonzero(binds | beside[2:] | beside[:-2])
    along = (linearised.path @ linearised.variations[:-1])[k, j] / path_sizes[j, None]
    at_end = (swept.ends > -_BINDS * end_sizes) | (prices.ends != 0) | bolza.end_equalities
    ends = linearised.at_end[1:] @ linearised.final_variations / end_sizes[:, None]
    return np.vstack([along, ends[at_end]])


def _null_space(rows: Array) -> Array:
    if not (rows.any() and np.isfinite(rows).all()):
        return np.eye(rows.shape[1])[:, : 0 if rows.any() else None]
    _, values, vectors = np.linalg.svd(np.linalg.qr(rows, mode="r"))
    return np.asarray(vectors[(values > _DEPENDENT * values[0]).sum() :].T)


def _place(swept: Pass, change: Array) -> str:
    grid, nodes = swept.grid, swept.steps.nodes
    k = int(np.abs(change).argmax())
    i = int(np.searchsorted(grid.offsets, k, side="right")) - 1
    if i == len(grid.knots):
        return f"most in {grid.form.equations.free[k - grid.offsets[-1]]}"
    t = grid.decision_times(i, nodes[0], nodes[-1])[k - grid.offsets[i]]
    return f"most in {grid.form.equations.controls[i]}, near t = {round(t, 6):.4g}"
