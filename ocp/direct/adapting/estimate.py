"""The error of a direct solution, interval by interval.

Between the nodes the curves leave residuals in the state and the adjoint equations, and the control
misses the minimum of H. Weighted by the costates, these give the error of the objective to first
order (Becker and Rannacher 2001). CVODES then checks the state's part independently.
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

_SHIFT = 4  # tolerances; the sum of the misses overstates the shift
_ROOM = 0.01  # of a budget: with so much left, its exact use does not matter
_POINTS = 12
# The limit on the costates' error in one interval leaves room for this many to add up. An error
# that stands alone, as at a kink, may take that room; but not that of a logarithm, whose way back
# magnifies it.
_ADDING_UP = 5
_BESIDE_AN_ATOM = 0.2  # of the costates' error: an atom inside an interval is no polynomial


@dataclass(frozen=True, eq=False)
class Estimate:
    """Relative errors, each (intervals,). Those of the objective and the controls add up."""

    residual: Array  # of the objective, from the dynamics and the quadrature
    gap: Array  # of the objective, from controls that do not minimise H
    states: Array
    costates: Array
    controls: Array
    violation: Array  # of the path constraints
    dipoles: Array  # by how much the costates jump at its start, beyond what the atoms explain
    kinks: Array  # the times at which a control should meet a bound or a path constraint
    rest: float  # of the objective, from the end constraints

    @property
    def error(self) -> float:
        """The relative error of the objective."""
        return float(self.residual.sum() + self.gap.sum() + self.rest)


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
    drift = dt * (f - trajectory.states.slope(s))
    state_error = np.abs(np.cumsum(drift, axis=1)).max(axis=1)
    costate_error = np.abs(np.cumsum(dt * (adjoint - costates.slope(s)), axis=1)).max(axis=1)
    on_states = form.bolza.on_states
    smooth = np.where(iterate.binding[:, on_states].any(axis=1), _BESIDE_AN_ATOM, 1.0)
    lagrangian = running[..., 0] + integrands @ multipliers.integrals
    lagrangian += (multipliers.density.local(s) * path).sum(axis=2)
    first_order = (dt[..., 0] * lagrangian + (shaped(points.lam) * drift).sum(axis=2)).sum(axis=1)
    residual = np.abs(first_order - iterate.costs) + (state_error * costate_error).sum(axis=1)

    # A budget must be met to the tolerance, however low its price.
    spent = np.abs((dt * integrands).sum(axis=1) - iterate.gains) / sizes.integrals
    if (idle := _idle_slacks(form, multipliers)).any():
        spent *= ~used(form.bolza.integrands, form.equations.u[np.flatnonzero(idle).tolist()])
    if spent.size:
        spent *= ~_has_room(form, trajectory, sizes)
    residual += sizes.objective * spent.max(axis=1, initial=0)

    best, gap = best_controls(form, points, sizes, whole)
    slope, curvature = hamiltonian.slopes(points)
    convex = (curvature > 0) & (numbers.every == 0) & numbers.movable
    miss = shaped(np.abs(best - points.u) * convex / sizes.controls)
    if not iterate.mesh.survey:  # a control is then a step only where it has no effect
        miss *= (iterate.mesh.shapes != 1)[:, None]
    rest = np.abs(multipliers.ends * end_excess(form, trajectory)).sum() if len(sizes.ends) else 0

    gaps = (dt * shaped(gap)).sum(axis=(1, 2)) / sizes.objective
    if iterate.mesh.tight.any():
        # A constraint that was held on its limit by mistake pulls the wrong way.
        wrong = np.minimum(multipliers.masses - multipliers.atoms[:, 1], 0) + np.minimum(
            multipliers.atoms[:, 1], 0
        )
        inequality = ~form.bolza.path_equalities
        gaps += (wrong @ (sizes.path * inequality) / sizes.objective) ** 2 * 4 * len(gaps)

    # A state that strays past its limit between the nodes flatters the objective, at that price.
    violation = path_violation(form, trajectory, sizes, tol)
    violation[:, form.bolza.corner_pairs[idle[form.bolza.slacks]]] = 0.0
    if violation.any():
        residual += (np.abs(multipliers.masses) * violation) @ (sizes.path * on_states)
    # A slack follows its corner only at the nodes.
    of_slacks = form.bolza.path_controls @ form.bolza.slacks
    if of_slacks.any():
        priced = np.abs(multipliers.density.local(s) * path)[..., of_slacks]
        residual += (dt * priced).sum(axis=(1, 2))

    dipoles = np.zeros(len(dt))
    if iterate.mesh.tangent.any():
        # The multipliers of tangency are 0 at the optimum, and cost the objective their square.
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
        finite((dt * miss).sum(axis=1).max(axis=1, initial=0) / dt.sum()),
        finite(violation.max(axis=1, initial=0)),
        dipoles,
        with_echoed_kinks(form, iterate, _kinks(form, iterate, points, slope, curvature)),
        float(rest / sizes.objective),
    )


def _has_room(form: StandardForm, trajectory: Trajectory, sizes: Sizes) -> Array:
    """Whether each integral stands only in constraints that are far from binding."""
    bolza = form.bolza
    close = bolza.end_misses(end_excess(form, trajectory)) > -_ROOM * sizes.ends
    matters = column([bolza.terminal, *(bolza.ends[j] for j in np.flatnonzero(close).tolist())])
    return np.array([not used(matters, q).any() for q in bolza.q.nonzeros()])


def _idle_slacks(form: StandardForm, multipliers: Multipliers) -> Array:
    """Whether each control is a slack that only a budget with room to spare holds down.

    Such a slack floats above its corner, and how closely it follows that does not matter.
    """
    bolza = form.bolza
    idle, pairs = bolza.slacks.copy(), bolza.corner_pairs
    if len(pairs):
        priced = multipliers.masses[:, pairs].any(axis=(0, 2))
        idle[idle] = ~priced & (bolza.path_controls[:, idle].sum(axis=0) == 2)
    return idle


def _kinks(
    form: StandardForm, iterate: Iterate, points: Points, slope: Array, curvature: Array
) -> Array:
    """The times at which the unconstrained control law crosses a bound or a path constraint."""
    bolza, breaks, numbers, t = form.bolza, iterate.mesh.breaks, form.numbers, points.t

    def law(slope: Array, curvature: Array) -> Array:
        convex = (curvature > 0) & numbers.movable & ~numbers.held
        return np.asarray(points.u - slope / np.where(convex, curvature, np.nan))

    u = law(slope, curvature)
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
    # A layer at either end may be thinner than the distance to the nearest point.
    first = beyond[0] + (beyond[1] - beyond[0]) * (breaks[0] - t[0]) / (t[1] - t[0])
    last = beyond[-1] + (beyond[-1] - beyond[-2]) * (breaks[-1] - t[-1]) / (t[-1] - t[-2])
    t, beyond = np.concatenate([breaks[:1], t, breaks[-1:]]), np.vstack([first, beyond, last])
    return sampled_roots(t, beyond)


def confirmed(
    form: StandardForm, iterate: Iterate, sizes: Sizes, found: Estimate, tol: float
) -> Estimate:
    """The estimate, raised wherever an independent simulation of the controls finds more."""
    try:
        fresh = replay_tied(form, iterate.trajectory, sizes, tol)
    except IntegrationFailed as failure:
        states = found.states.copy()
        states[failure.interval] = 1.0
        return replace(found, states=states)
    misses = (fresh.costs - iterate.costs) / sizes.objective
    if abs(misses.sum()) > found.residual.sum():
        found = replace(found, residual=np.abs(misses) * abs(misses.sum()) / np.abs(misses).sum())
    controls = np.maximum(found.controls, _shift_at_limits(form, iterate, sizes, fresh, tol))
    states = np.maximum(found.states, fresh.state_errors.max(axis=1))
    return replace(found, states=states, controls=controls)


def _shift_at_limits(
    form: StandardForm, iterate: Iterate, sizes: Sizes, fresh: Replay, tol: float
) -> Array:
    """Each interval's share in how far one unbroken run would miss a limit that binds.

    The costates price such a miss at nothing, as it trades the cost against the limit. But the
    policy is then not the one whose cost is reported. It counts as an error of the controls.
    """
    worth = np.abs(iterate.trajectory.duals[1].masses) @ (sizes.path * form.bolza.on_states)
    shift = worth @ np.abs(np.cumsum(fresh.misses, axis=0)).max(axis=1) / sizes.objective
    if not shift > _SHIFT * tol:
        return np.zeros(len(worth))
    blame = np.abs(fresh.misses).max(axis=1) * np.cumsum(worth[::-1])[::-1]
    return np.asarray(np.sqrt(tol) * blame / blame.sum())
