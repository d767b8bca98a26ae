"""The discretisation error of a direct solution, interval by interval.

Between the nodes the curves leave residuals in the state and adjoint equations, and the control
does not quite minimise H. To first order, the error of the objective is the dual-weighted residual
(Becker and Rannacher 2001):

    ∫ λ·(f - dx/dt) dt  +  (the error of the quadrature)  +  ∫ (H(u) - min H) dt

The integrals use Gauss points, on arrays of the shape (intervals, points, components). `confirmed`
then checks the states and the cost by an independent simulation with CVODES.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.direct.delays.additions import replay_tied, with_echoed_kinks
from ocp.direct.transcription.assembly import Iterate
from ocp.numerics.batch import Array, column, used
from ocp.numerics.bisection import sampled_roots
from ocp.numerics.curve import gauss
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.conditions import (
    Replay,
    best_controls,
    costate_jumps,
    costates_before,
    end_excess,
    path_violation,
)
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import Sizes, costate_sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.corners import slack_sides
from ocp.rewriting.delays.ties import exact_points
from ocp.rewriting.trajectory import Multipliers, Points, Trajectory

_SHIFT = 4  # in tolerances; generous, as `_shift_at_limits` overestimates the effect
_ROOM = 0.01  # with this fraction of a budget left, the error of its integral does not matter
_POINTS = 12  # Gauss points in each interval
# The limit on the costates' error in one interval assumes that this many such errors add up. An
# isolated error, as at a kink, may therefore be that many times larger. This does not apply with
# logarithms, as transforming back magnifies the error.
_ADDING_UP = 5
# The costates' error is scaled by this where a state constraint binds: they may jump inside the
# interval, which no polynomial can follow.
_BESIDE_AN_ATOM = 0.2


@dataclass(frozen=True, eq=False)
class Estimate:
    """Relative errors, each (intervals,). Those of the objective and the controls add up."""

    residual: Array  # of the objective, from the dynamics and the quadrature
    gap: Array  # of the objective, from controls that do not minimise H
    states: Array
    costates: Array
    controls: Array
    violation: Array  # of the path constraints
    dipoles: Array  # the jump of the costates at the interval's start that no atom accounts for
    kinks: Array  # the times at which a control should meet a bound or a path constraint
    rest: float  # of the objective, from the end constraints

    @property
    def error(self) -> float:
        """The relative error of the objective."""
        return float(self.residual.sum() + self.gap.sum() + self.rest)

    @property
    def overall(self) -> float:
        """The least tolerance that the objective and the states meet; theirs is its root."""
        return max(self.error, float(self.states.max()) ** 2)


def estimate(
    form: StandardForm, iterate: Iterate, sizes: Sizes, tol: float, whole: bool = False
) -> Estimate:
    """Measure the residuals. With `whole`, H is minimised over the whole range of the controls."""
    trajectory, numbers = iterate.trajectory, form.numbers
    hamiltonian, (costates, multipliers) = hamiltonian_of(form.bolza), trajectory.duals
    s, weights = gauss(_POINTS)
    dt = np.outer(iterate.mesh.widths, weights)[:, :, None]
    points = exact_points(form, trajectory, s)

    def shaped(values: Array) -> Array:
        return values.reshape(len(dt), _POINTS, -1)

    f, adjoint, running, integrands, path = map(shaped, hamiltonian.system(*points))
    defect = dt * (f - trajectory.states.slope(s))
    state_error = np.abs(np.cumsum(defect, axis=1)).max(axis=1)
    costate_error = np.abs(np.cumsum(dt * (adjoint - costates.slope(s)), axis=1)).max(axis=1)
    on_states = form.bolza.on_states
    smooth = np.where(iterate.binding[:, on_states].any(axis=1), _BESIDE_AN_ATOM, 1.0)
    lagrangian = running[..., 0] + integrands @ multipliers.integrals
    lagrangian += (multipliers.density.local(s) * path).sum(axis=2)
    first_order = (dt[..., 0] * lagrangian + (shaped(points.lam) * defect).sum(axis=2)).sum(axis=1)
    residual = np.abs(first_order - iterate.costs) + (state_error * costate_error).sum(axis=1)

    # An integral constraint must be met to the tolerance, however small its multiplier.
    q_error = np.abs((dt * integrands).sum(axis=1) - iterate.gains) / sizes.integrals
    if (idle := _idle_slacks(form, multipliers)).any():
        q_error *= ~used(form.bolza.integrands, form.equations.u[np.flatnonzero(idle).tolist()])
    if q_error.size:
        q_error *= ~_has_room(form, trajectory, sizes)
    residual += sizes.objective * q_error.max(axis=1, initial=0)

    best, gap = best_controls(form, points, sizes, whole)
    h_u, h_uu = hamiltonian.slopes(points)
    convex = (h_uu > 0) & (numbers.every == 0) & numbers.movable
    control_error = shaped(np.abs(best - points.u) * convex / sizes.controls)
    if not iterate.mesh.survey:  # here a control is piecewise constant only if it has no effect
        control_error *= (iterate.mesh.shapes != 1)[:, None]
    rest = np.abs(multipliers.ends * end_excess(form, trajectory)).sum() if len(sizes.ends) else 0

    gaps = (dt * shaped(gap)).sum(axis=(1, 2)) / sizes.objective
    if iterate.mesh.tight.any():
        # An inequality that was wrongly imposed as an equation has a negative multiplier.
        wrong = np.minimum(multipliers.masses - multipliers.atoms[:, 1], 0) + np.minimum(
            multipliers.atoms[:, 1], 0
        )
        inequality = ~form.bolza.path_equalities
        gaps += (wrong @ (sizes.path * inequality) / sizes.objective) ** 2 * 4 * len(gaps)

    # Violating a state constraint between nodes lowers the objective by multiplier · violation.
    violation = path_violation(form, trajectory, sizes, tol)
    violation[:, form.bolza.corner_pairs[idle[form.bolza.slacks]]] = 0.0
    if violation.any():
        residual += (np.abs(multipliers.masses) * violation) @ (sizes.path * on_states)
    # The slack that stands for a max, min or abs equals it only at the nodes.
    of_slacks = form.bolza.path_controls @ form.bolza.slacks
    if of_slacks.any():
        complementarity = np.abs(multipliers.density.local(s) * path)[..., of_slacks]
        residual += (dt * complementarity).sum(axis=(1, 2))

    dipoles = np.zeros(len(dt))
    if iterate.mesh.tangent.any():
        # The tangency conditions' multipliers are 0 at the optimum. The objective's error is of the
        # order of their square.
        edges, jumps = (
            costates.local(np.array([0.0, 1.0])),
            costate_jumps(form, trajectory, multipliers.atoms),
        )
        unexplained = edges[:-1, 1] - costates_before(form, trajectory, edges[1:, 0], jumps)
        dipoles[1:] = (np.abs(unexplained) / costate_sizes(trajectory, sizes)).max(axis=1)
        gaps += np.minimum(dipoles**2, tol / 4)

    def finite(values: Array) -> Array:
        return np.where(np.isfinite(values), values, 1.0)

    costate_error = finite((costate_error / costate_sizes(trajectory, sizes)).max(axis=1) * smooth)
    if not (form.bolza.path_constraints or form.bolza.logarithms) and costate_error.any():
        costate_error *= min(1.0, costate_error.sum() / (_ADDING_UP * costate_error.max()))

    return Estimate(
        finite(residual / sizes.objective),
        finite(gaps),
        finite((state_error / sizes.states).max(axis=1)),
        costate_error,
        finite((dt * control_error).sum(axis=1).max(axis=1, initial=0) / dt.sum()),
        finite(violation.max(axis=1, initial=0)),
        dipoles,
        with_echoed_kinks(form, iterate, _kinks(form, iterate, points, h_u, h_uu)),
        float(rest / sizes.objective),
    )


def whole_gap(form: StandardForm, iterate: Iterate, sizes: Sizes) -> float:
    """The relative fall of the objective, with H at its least over the whole range."""
    s, weights = iterate.trajectory.quadrature(_POINTS)
    gap = best_controls(form, exact_points(form, iterate.trajectory, s), sizes, whole=True)[1]
    return float(weights @ gap[:, 0]) / sizes.objective


def _has_room(form: StandardForm, trajectory: Trajectory, sizes: Sizes) -> Array:
    """Whether each integral stands only in constraints that are far from binding."""
    bolza = form.bolza
    close = bolza.end_misses(end_excess(form, trajectory)) > -_ROOM * sizes.ends
    matters = column([bolza.terminal, *(bolza.ends[j] for j in np.flatnonzero(close).tolist())])
    return np.array([not used(matters, q).any() for q in bolza.q.nonzeros()])


def _idle_slacks(form: StandardForm, multipliers: Multipliers) -> Array:
    """Whether each control is a slack that appears only in an inactive integral constraint.

    Such a slack may lie anywhere above the max that it stands for, so its error does not matter.
    """
    bolza = form.bolza
    idle, pairs = bolza.slacks.copy(), bolza.corner_pairs
    if len(pairs):
        active = multipliers.masses[:, pairs].any(axis=(0, 2))
        idle[idle] = ~active & (bolza.path_controls[:, idle].sum(axis=0) == 2)
    return idle


def _kinks(form: StandardForm, iterate: Iterate, points: Points, h_u: Array, h_uu: Array) -> Array:
    """The times at which the unconstrained control law crosses a bound or a path constraint."""
    bolza, breaks, numbers, t = form.bolza, iterate.mesh.breaks, form.numbers, points.t

    def law(h_u: Array, h_uu: Array) -> Array:
        convex = (h_uu > 0) & numbers.movable & ~numbers.held
        return np.asarray(points.u - h_u / np.where(convex, h_uu, np.nan))

    u = law(h_u, h_uu)
    beyond = np.hstack([u - numbers.lower, u - numbers.upper])
    if (mixed := ~bolza.on_states & ~(bolza.path_controls @ bolza.slacks)).any():
        m = points.m.copy()
        m[:, bolza.q.numel() + np.flatnonzero(mixed)] = 0.0
        u = law(*hamiltonian_of(bolza).slopes(points._replace(m=m)))
        u = np.clip(np.where(numbers.movable, u, points.u), numbers.lower, numbers.upper)
        beyond = np.hstack([beyond, bolza.along(t, points.x, u, points.p)[3][:, mixed]])
    if bolza.slacks.any():
        on_it = np.repeat(iterate.mesh.tight[:, bolza.corner_pairs[:, 0]], _POINTS, axis=0)
        beyond = np.hstack([beyond, np.diff(slack_sides(bolza, points[:4]))[..., 0] * ~on_it])
    # Extrapolate to both ends, as a boundary layer may be too thin to contain a Gauss point.
    first = beyond[0] + (beyond[1] - beyond[0]) * (breaks[0] - t[0]) / (t[1] - t[0])
    last = beyond[-1] + (beyond[-1] - beyond[-2]) * (breaks[-1] - t[-1]) / (t[-1] - t[-2])
    t, beyond = np.concatenate([breaks[:1], t, breaks[-1:]]), np.vstack([first, beyond, last])
    return sampled_roots(t, beyond)


def confirmed(
    form: StandardForm, iterate: Iterate, sizes: Sizes, found: Estimate, tol: float
) -> Estimate:
    """The estimate, raised wherever an independent simulation of the controls finds more."""
    try:
        simulation = replay_tied(form, iterate.trajectory, sizes, tol)
    except IntegrationFailed as failure:
        states = found.states.copy()
        states[failure.interval] = 1.0
        return replace(found, states=states)
    errors = (simulation.costs - iterate.costs) / sizes.objective
    if abs(errors.sum()) > found.residual.sum():
        found = replace(found, residual=np.abs(errors) * abs(errors.sum()) / np.abs(errors).sum())
    controls = np.maximum(found.controls, _shift_at_limits(form, iterate, sizes, simulation, tol))
    states = np.maximum(found.states, simulation.state_errors.max(axis=1))
    return replace(found, states=states, controls=controls)


def _shift_at_limits(
    form: StandardForm, iterate: Iterate, sizes: Sizes, simulation: Replay, tol: float
) -> Array:
    """Each interval's part in how far a simulation of the whole horizon misses an active limit.

    The dual-weighted residual does not see this error, because the changes of the cost and of the
    constraint cancel in the Lagrangian. But the reported cost is then not that of the policy. So it
    is counted as an error of the controls.
    """
    weights = np.abs(iterate.trajectory.duals[1].masses) @ (sizes.path * form.bolza.on_states)
    shift = weights @ np.abs(np.cumsum(simulation.misses, axis=0)).max(axis=1) / sizes.objective
    if not shift > _SHIFT * tol:
        return np.zeros(len(weights))
    contribution = np.abs(simulation.misses).max(axis=1) * np.cumsum(weights[::-1])[::-1]
    return np.asarray(np.sqrt(tol) * contribution / contribution.sum())
