"""The derivatives of the optimal objective from its multipliers (the envelope theorem)."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.epidemic.chain_rule import Chain, finite
from ocp.errors import Error, ModelError
from ocp.model.entry import Entry
from ocp.model.equations import END, input_entries
from ocp.model.events.switching import has_free_times, in_time_alone
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, column, used
from ocp.optimality.conditions import atom_slopes
from ocp.optimality.gradient import input_gradient
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import sizes_of
from ocp.optimality.switches import Switches
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.corners import Corners
from ocp.rewriting.resets import Resets
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.solution import Solution
from ocp.solving import solve

_EDGES = np.array([0.0, 1.0])
# Of a difference of re-solves: the index then errs by about the step squared, plus tolerance/step.
_STEP, _FINE = 2e-3, 1e-8


def objective_slopes(solution: Solution) -> tuple[Chain, Array]:
    """d objective / d log value for each name of the chain; NaN where there is a corner."""
    solution = solution.restated or solution
    chain = Chain(solution.problem, solution.trajectory.inputs)
    form, trajectory = standard_form(chain.flat), replace(solution.trajectory, inputs=chain.values)
    _refuse_state_jumps(chain.flat, trajectory)
    if trajectory.duals[1].corners is not None:
        # While the optimum sits on a corner, only the slack's multipliers say which slope it has.
        corners = Corners(form)
        form, trajectory = corners.form, corners.forward(trajectory)
    own = slice(len(chain.values))
    gradient = finite(input_gradient(form, trajectory))[own]
    at_bounds = gradient + _by_free_times(form, trajectory)[own]
    slopes = gradient @ chain.inputs + _through_free_bounds(chain, at_bounds)
    slopes += _through_control_bounds(chain, form, trajectory)
    slopes += _through_switches(chain, form, trajectory)
    slopes *= solution.form.bolza.sense
    if chain.flat.equations.lagged:
        for k in np.flatnonzero(_moves_a_time(chain)):
            slopes[k] = _by_solving_again(solution, chain, chain.names[k])
    return chain, slopes


def _moves_a_time(chain: Chain) -> Array:
    """For each name, whether it moves a lag, the horizon, a switch or an impulse."""
    e = chain.flat.equations
    periods = [e.constant(c.every) for c in chain.flat.controls.values() if c.every is not None]
    gaps = column([*e.jumps, *e.kinks])
    timed = gaps[np.flatnonzero(in_time_alone(e, gaps)).tolist(), 0]
    lags = (lag for lag, _ in e.lagged.values())
    times = column([*lags, e.start, e.end, e.impulse_times, timed, *periods])
    inputs = sorted(set(ca.jacobian_sparsity(times, e.p).get_col()))
    return np.asarray(chain.inputs[inputs].any(axis=0))


def _by_solving_again(solution: Solution, chain: Chain, name: str) -> float:
    """A central difference. With delays a time that moves takes all its echoes along."""
    problem = solution.problem
    value = chain.values[chain.flat.equations.inputs.index(name)]
    objectives = []
    for factor in (1 + _STEP, 1 - _STEP):
        try:
            moved = problem.with_values({"end" if name == END else name: factor * value})
            objectives.append(solve(moved, tol=min(solution.tol, _FINE), guess=solution).objective)
        except Error:
            return np.nan
    return float(objectives[0] - objectives[1]) / (2 * _STEP)


def _by_free_times(form: StandardForm, trajectory: Trajectory) -> Array:
    """What moving their switches adds to the slopes by the free times."""
    inputs, numbers = trajectory.inputs, form.numbers
    slopes = np.zeros(len(inputs))
    if has_free_times(form.equations):
        switches = Switches(form, trajectory, sizes_of(form, trajectory))
        for i in switches.inputs:
            inward = (
                1 if inputs[i] - numbers.input_lower[i] < numbers.input_upper[i] - inputs[i] else -1
            )
            slopes[i] = inward * switches.slope(inward * np.eye(len(inputs))[i])
    return finite(slopes)


def _bound_moves(chain: Chain, entry: Entry, low: float, high: float, share: Array) -> Array:
    """(points, names): how a value moves that keeps its place, `share`, between its bounds.

    On a bound it moves with the bound. Between them the Lagrangian is flat, so any move will do,
    and no tolerance need decide which is the case.
    """
    lower, upper = chain.moves(list(entry.bounds))
    if not (np.isfinite(low) and np.isfinite(high)):
        return np.outer(np.ones_like(share), lower * np.isfinite(low) + upper * np.isfinite(high))
    return np.outer(1 - share, lower) + np.outer(share, upper)


def _share(values: Array, slopes: Array, low: float, high: float) -> Array:
    if low < high and np.isfinite(high - low):
        return np.asarray((values - low) / (high - low))
    return (slopes < 0).astype(float)


def _through_free_bounds(chain: Chain, gradient: Array) -> Array:
    e, numbers = chain.flat.equations, chain.flat.numbers
    entries, total = input_entries(chain.flat.tables), np.zeros(len(chain.names))
    entries |= {name: one.size for name, one in e.sizes.items() if one.size}
    for name, i in zip(e.free, e.free_index, strict=True):
        if name in entries:
            bounds = numbers.input_lower[i], numbers.input_upper[i]
            share = _share(chain.values[[i]], gradient[[i]], *bounds)
            total += gradient[i] * _bound_moves(chain, entries[name], *bounds, share)[0]
    return total


def _through_control_bounds(chain: Chain, form: StandardForm, trajectory: Trajectory) -> Array:
    problem, numbers = chain.flat, form.numbers
    total = np.zeros(len(chain.names))
    if not problem.controls:
        return total
    s, weights = trajectory.quadrature()
    points = trajectory.points(s, numbers)
    at_atoms = atom_slopes(form, trajectory, trajectory.duals[1].atoms)[1]
    u = np.vstack([points.u, trajectory.path(_EDGES, numbers)[2]])
    slopes = weights[:, None] * hamiltonian_of(form.bolza).slopes(points)[0]
    slopes = finite(np.vstack([slopes, at_atoms.reshape(-1, u.shape[1])]))
    for j, entry in enumerate(problem.controls.values()):
        if problem.equations.controls[j] in problem.equations.ranges:
            continue  # its bounds are constraints, which the gradient has counted
        bounds = numbers.lower[j], numbers.upper[j]
        moves = _bound_moves(chain, entry, *bounds, _share(u[:, j], slopes[:, j], *bounds))
        total += slopes[:, j] @ (moves + chain.own_controls[j])
    return total


def _through_switches(chain: Chain, form: StandardForm, trajectory: Trajectory) -> Array:
    """A switch that comes dt later adds (H before it - H after it) dt."""
    problem, e, numbers = chain.flat, chain.flat.equations, chain.flat.numbers
    breaks, total = trajectory.breaks, np.zeros(len(chain.names))
    times, close = breaks[1:-1], 1e-9 * (breaks[-1] - breaks[0])
    delays: dict[int, list[Array]] = {}

    gaps = column(gap for gap in e.jumps if not used(gap, ca.vertcat(e.x, e.u)).any())
    if gaps.numel():
        read = e.batch(gaps, ca.jacobian(gaps, e.t), ca.jacobian(gaps, e.p).T)
        anywhere = (np.zeros(len(e.states)), np.zeros(len(e.controls)), chain.values)
        value, by_t, by_p = read(times, *anywhere)
        by_p = by_p.reshape(len(times), gaps.numel(), len(e.inputs))
        for k, i in np.argwhere((np.abs(value) <= close * np.abs(by_t)) & (by_t != 0)):
            delays.setdefault(k, []).append(-finite(by_p[k, i]) @ chain.inputs / by_t[k, i])
    if groups := Resets(form.bolza, trajectory.inputs, breaks).groups:
        timing = Batch("timing", [e.p], [ca.jacobian(form.equations.impulse_times, e.p).T])
        by_p = timing(chain.values[None])[0].reshape(-1, len(e.inputs))
        for k, group in groups.items():
            delays.setdefault(k - 1, []).extend(by_p[list(group)] @ chain.inputs)
    for j, entry in enumerate(problem.controls.values()):
        if entry.every is not None and numbers.movable[j]:
            start, period = chain.moves([problem.tables.time.start.formula, entry.every])
            count = np.round((times - breaks[0]) / numbers.every[j])
            for k in np.flatnonzero(np.abs(breaks[0] + count * numbers.every[j] - times) <= close):
                delays.setdefault(int(k), []).append(start + count[k] * period)

    h = hamiltonian_of(form.bolza).value(*trajectory.points(_EDGES, form.numbers))[0].reshape(-1, 2)
    by_t = atom_slopes(form, trajectory, trajectory.duals[1].atoms)[3][:, :, 0]
    prices = h[:-1, 1] - h[1:, 0] + by_t[:-1, 1] + by_t[1:, 0]
    for k, moves in delays.items():
        # Two switches that meet, and would part, make a corner.
        together = np.ptp(moves, axis=0) <= close
        total += np.where(together, prices[k] * moves[0], np.nan)
    return total


def _refuse_state_jumps(problem: Problem, trajectory: Trajectory) -> None:
    e = standard_form(problem).equations
    gaps = column(gap for gap in e.jumps if used(gap, ca.vertcat(e.x, e.u)).any())
    if gaps.numel():
        values = e.batch(gaps)(*trajectory.path(trajectory.quadrature()[0], problem.numbers))[0]
        if ((values > 0).any(axis=0) & (values < 0).any(axis=0)).any():
            raise ModelError(
                "A condition on a state or a control switches along this solution, and the "
                "multipliers do not price that jump. Smooth it with tanh, or scan the parameter."
            )
