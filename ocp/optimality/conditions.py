"""Parts of Pontryagin's conditions, evaluated along a trajectory from any method.

    minimum condition     u minimises H                                 `best_controls`
    transversality        lam(T) = ∂(terminal + nu·ends)/∂x             `at_end`
    jump condition        lam(t-) = lam(t+) + atom · ∂(path)/∂x         `costate_jumps`
    feasibility           path ≤ 0,  ends ≤ 0,  dx/dt = f               `path_violation`, `replay`

An *atom* is a point mass of a path constraint's multiplier (Hartl, Sethi and Vickson 1995). Atoms
are (intervals, 2, constraints), at the start and the end of each interval.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch
from ocp.numerics.cache import built_once
from ocp.numerics.curve import chebyshev, flat
from ocp.optimality.hamiltonian import hamiltonian_of, parabola_minimum
from ocp.optimality.integration import integrate_each
from ocp.optimality.sizes import Sizes, local_sizes, sizes_of
from ocp.optimality.supplies import at_best_prices
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.goals.peaks import with_true_peaks
from ocp.rewriting.resets import Resets
from ocp.rewriting.trajectory import Points, Trajectory

_EDGES = np.array([0.0, 1.0])
_DENSE = np.linspace(0, 1, 41)
_REPLAYED = chebyshev(5)
_MIXED = 0.02  # see `path_violation`
# If the minimiser of H is more than this many control sizes away, H counts as unbounded below.
ENDLESS = 500
_QUADRATURE = 12  # Gauss points in an interval
# The integrator's tolerance is _FINER · min(tol, _FINER), and no less than _FINEST.
_FINER, _FINEST = 1e-4, 1e-14


def integrals(form: StandardForm, trajectory: Trajectory) -> Array:
    """The values q of the integrals that constraints or a nonlinear objective hold."""
    if not form.bolza.q.numel():
        return np.empty(0)
    s, weights = trajectory.quadrature(_QUADRATURE)
    return np.asarray(weights @ form.bolza.along(*trajectory.path(s, form.numbers))[2])


def at_end(form: StandardForm, trajectory: Trajectory, q: Array | None = None) -> list[Array]:
    """The terminal cost, the end constraints, and the Lagrangian's gradients by x(T), q and p."""
    multipliers = trajectory.multipliers
    nu = np.zeros(len(form.bolza.end_constraints)) if multipliers is None else multipliers.ends
    q = integrals(form, trajectory) if q is None else q
    given = ([trajectory.final], q, trajectory.inputs, nu)
    return [values[0] for values in form.bolza.at_end(*given)]


def end_excess(form: StandardForm, trajectory: Trajectory) -> Array:
    """The end constraints."""
    return at_end(form, trajectory)[1]


def path_violation(form: StandardForm, trajectory: Trajectory, sizes: Sizes, tol: float) -> Array:
    """Each path constraint's worst relative violation in each interval, to be compared with `tol`.

    Controls are known pointwise only to the root of the tolerance, so a constraint that holds one
    may be out by `_MIXED` of that root. Its violation is scaled down to match.
    """
    count = len(trajectory.breaks) - 1
    if not form.bolza.path_constraints:
        return np.zeros((count, 0))
    path = trajectory.path(_DENSE, form.numbers)
    excess = form.bolza.along(*path)[3].reshape(count, len(_DENSE), -1) / sizes.path
    excess = np.where(form.bolza.path_equalities, np.abs(excess), excess)
    leniency = np.where(form.bolza.on_states, 1, max(_MIXED / np.sqrt(tol), 1))
    return np.asarray(np.maximum(summit(excess), 0) / leniency)


def summit(values: Array) -> Array:
    """The maximum over evenly spaced points, refined by a parabola through each three.

    `values` is (intervals, points, columns), and the result is (intervals, columns).
    """
    left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
    concavity = 2 * middle - left - right
    between = (concavity > 0) & (np.abs(right - left) < 2 * concavity)
    rise = np.divide(
        (right - left) ** 2, 8 * concavity, out=np.zeros(concavity.shape), where=between
    )
    return np.asarray(np.maximum(values.max(axis=1), (middle + rise).max(axis=1)))


def broken_constraints(
    form: StandardForm, trajectory: Trajectory, limit: float, tol: float = 1.0
) -> tuple[str, ...]:
    """The constraints that a simulation misses by more than `limit`, the worst first.

    Controls that come from a solve get the leniency of its `tol`; by default they get none.
    """
    excesses = constraint_excesses(form, trajectory, tol)
    return tuple(name for name, excess in excesses.items() if excess > limit)


def constraint_excesses(
    form: StandardForm, trajectory: Trajectory, tol: float = 1.0
) -> dict[str, float]:
    """By how much each constraint is missed, relatively, the worst first."""
    if not form.bolza.stated_constraints:
        return {}
    bolza, trajectory = form.bolza, with_true_peaks(form, trajectory)
    sizes = sizes_of(form, trajectory)
    ends = bolza.end_misses(end_excess(form, trajectory)) / sizes.ends
    excesses = np.append(path_violation(form, trajectory, sizes, tol).max(axis=0), ends)
    found: dict[str, float] = {}
    for i in np.argsort(-excesses):
        if not (constraint := bolza.constraints[i]).auxiliary:
            found.setdefault(constraint.name, float(excesses[i]))
    return found


@built_once
def path_slopes(bolza: Bolza) -> Batch:
    """(t, x, u, p, masses) -> the gradients of masses·(path constraints) by x, u, p and t."""
    e, mass = bolza.equations, ca.SX.sym("mass", len(bolza.path_constraints))
    gradients = [ca.gradient(ca.dot(mass, bolza.path), by) for by in (e.x, e.u, e.p, e.t)]
    return Batch("path_slopes", [e.t, e.x, e.u, e.p, mass], gradients)


def atom_slopes(form: StandardForm, trajectory: Trajectory, atoms: Array) -> list[Array]:
    """The gradients of atoms·(path constraints) by x, u, p and t, each (intervals, 2, size)."""
    gradients = path_slopes(form.bolza)(*trajectory.path(_EDGES, form.numbers), flat(atoms))
    return [values.reshape(len(atoms), 2, -1) for values in gradients]


def costate_jumps(form: StandardForm, trajectory: Trajectory, atoms: Array) -> Array:
    """By how much the costates fall across each atom, (intervals, 2, states)."""
    if not atoms.any():
        return np.zeros((len(atoms), 2, len(form.equations.states)))
    return atom_slopes(form, trajectory, atoms)[0]


def costates_before(
    form: StandardForm, trajectory: Trajectory, after: Array, falls: Array
) -> Array:
    """The costates just before each inner break, from those just `after` it and `costate_jumps`."""
    resets = Resets(form.bolza, trajectory.inputs, trajectory.breaks)
    arriving = trajectory.states.coefficients.sum(axis=1)
    return np.asarray(resets.pulled(arriving, after + falls[1:, 0]) + falls[:-1, 1])


def best_controls(
    form: StandardForm, points: Points, sizes: Sizes, whole: bool
) -> tuple[Array, Array]:
    """The controls that minimise H, and by how much they lower it, at each point.

    A held control cannot follow H from moment to moment, so it stays as it is. One that enters
    linearly and has no bound is limited by a constraint, and moves by its own size at most.
    """
    numbers, hamiltonian, u = form.numbers, hamiltonian_of(form.bolza), points.u
    lower, upper = numbers.lower, numbers.upper
    points, unused = at_best_prices(form, points)
    reach = np.where(hamiltonian.linear & np.isinf(upper - lower), sizes.controls, np.inf)
    reach[numbers.every > 0] = reach[list(numbers.delayed)] = 0.0
    if np.isfinite(reach).any():
        lower, upper = np.maximum(lower, u - reach), np.minimum(upper, u + reach)
    if hamiltonian.quadratic and hamiltonian.separable:
        h_u, h_uu = hamiltonian.slopes(points)
        best = parabola_minimum(u, h_u, h_uu, lower, upper, sizes.controls)
        gain = np.where(best == u, 0.0, (u - best) * (h_u + h_uu * (best - u) / 2))
        return best, np.maximum(gain.sum(axis=1, keepdims=True), 0) + unused
    best = hamiltonian.minimise(points, lower, upper, sizes.controls, whole)
    gap = hamiltonian.value(*points)[0] - hamiltonian.value(*points._replace(u=best))[0]
    return best, np.maximum(gap, 0) + unused


class Replay(NamedTuple):
    """A simulation, interval by interval.

    `costs` is each interval's part of the Lagrangian: the running cost, plus the integrals times
    their multipliers, plus the costates times the mismatch with the next interval's state.
    """

    costs: Array  # (intervals,)
    state_errors: Array  # (intervals, states), relative
    misses: Array  # (intervals, states): the signed relative mismatch at the interval's end
    gains: Array  # (intervals, integrals)


def replay(form: StandardForm, trajectory: Trajectory, sizes: Sizes, tol: float) -> Replay:
    """Simulate the controls with CVODES, each interval from the trajectory's own state.

    A single simulation of the whole horizon would diverge on an unstable model. Instead, the
    mismatch at each break is multiplied by the costate, which gives its effect on the objective.
    """
    costates, multipliers = trajectory.duals
    x, count = trajectory.states.local(_REPLAYED), len(form.equations.states)
    starts = np.hstack([x[:, 0], np.zeros((len(x), 1 + len(sizes.integrals)))])
    totals = np.tile([sizes.objective, *sizes.integrals], (len(x), 1))
    scale = np.hstack([local_sizes(trajectory, sizes), totals])
    accuracy = max(_FINER * min(tol, _FINER), _FINEST)
    y = integrate_each(
        form, trajectory.controls, trajectory.inputs, starts, scale, _REPLAYED, accuracy
    )
    resets = Resets(form.bolza, trajectory.inputs, trajectory.breaks)
    misses = resets.carried(y[:, -1, :count]) - np.vstack([x[1:, 0], trajectory.final])
    lam = costates.local(_EDGES)[:, 1]
    for k in resets.groups.keys() - {0}:
        lam[k - 1] = costates.coefficients[k, 0]
    gains = y[:, -1, count + 1 :]
    costs = y[:, -1, count] + gains @ multipliers.integrals
    costs += (lam * misses).sum(axis=1)
    errors = np.maximum(np.abs(y[:, :, :count] - x).max(axis=1), np.abs(misses))
    return Replay(costs, errors / sizes.states, misses / sizes.states, gains)
