"""The gaps between two solutions of one problem."""

from __future__ import annotations

import numpy as np

from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import gauss, times_in
from ocp.optimality.conditions import best_controls
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import costate_sizes, sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.roots import costate_weights
from ocp.rewriting.trajectory import Points, Trajectory
from ocp.solution.solution import Solution
from ocp.verification.finding import Finding, as_far_as_it_matters, largest

# Of the tolerance: a costate's gap is harmless if it misprices by less the error of its state.
_NO_PRICE = 0.1


def gaps(solution: Solution, other: Solution, tol: float) -> dict[str, Finding]:
    """Relative gaps in the objective, the states, the controls and the costates.

    Curves are compared at equal shares of their horizons, which differ if the final time is free.
    Where they differ by too much, what cannot affect the objective is left out.
    """
    form, numbers, root = solution.form, solution.form.numbers, float(np.sqrt(tol))
    ours, theirs = solution.trajectory, other.trajectory
    sizes = sizes_of(form, theirs)
    breaks = merged(*((b - b[0]) / np.ptp(b) for b in (ours.breaks, theirs.breaks)))
    breaks = breaks[np.diff(breaks, prepend=-1.0) > 1e-9]
    s, weights = gauss(3)
    shares = np.concatenate([times_in(breaks, s).ravel(), [0.0, 1.0]])
    weights = np.append(np.outer(np.diff(breaks), weights), [0.0, 0.0])
    t, t_other = (one.start + shares * (one.end - one.start) for one in (solution, other))

    states = np.abs(ours.states(t) - theirs.states(t_other)) / sizes.states
    # In a trough, what matters is the worth of a relative change, and logarithms have that.
    chain = Chain(form, theirs.pools, slacks=False)
    checked, rewritten = chain.forward(ours), chain.forward(theirs)
    lam = checked.duals[0]
    worth = costate_sizes(rewritten, sizes_of(chain.form, rewritten) if chain.steps else sizes)
    costates = np.abs(lam(t) - rewritten.duals[0](t_other)) / worth
    costates *= costate_weights(form, t)[:, None]
    if costates.max() > root:
        costates = _where_costates_matter(chain.form, checked, rewritten, costates, worth, root)
    u, u_other = (
        np.clip(one.controls(times), numbers.lower, numbers.upper)
        for one, times in ((ours, t), (theirs, t_other))
    )
    width = numbers.upper - numbers.lower
    controls = np.abs(u - u_other) / np.where(
        np.isfinite(width) & (width > 0), width, sizes.controls
    )
    if (weights @ controls).max(initial=0) > root:
        effects = _effects(chain.form, checked, t, np.abs(u - u_other)) / sizes.objective
        controls = as_far_as_it_matters(controls, effects)
    means = weights @ controls
    state_gap, costate_gap = (largest(gap, t, form.equations.states) for gap in (states, costates))
    return {
        "objective": Finding(
            abs(solution.objective - other.objective) / sizes.objective,
            2 * tol,
            "the objectives differ",
            f"{solution.objective:.10g} against {other.objective:.10g}",
        ),
        "states": Finding(state_gap[0], root, "the states differ", state_gap[1]),
        "controls": Finding(
            float(means.max(initial=0)),
            root,
            "the controls differ on average",
            largest(controls * (means == means.max(initial=0)), t, form.equations.controls)[1],
        ),
        "costates": Finding(costate_gap[0], root, "the costates differ", costate_gap[1]),
    }


def _points(form: StandardForm, trajectory: Trajectory, t: Array) -> Points:
    costates, multipliers = trajectory.duals
    u = np.clip(trajectory.controls(t), form.numbers.lower, form.numbers.upper)
    m = np.hstack([np.tile(multipliers.integrals, (len(t), 1)), multipliers.density(t)])
    return Points(t, trajectory.states(t), u, trajectory.inputs, costates(t), m)


def _effects(form: StandardForm, trajectory: Trajectory, t: Array, change: Array) -> Array:
    """What such a change of each control would do to the objective, if it lasted throughout."""
    gradient, curvature = hamiltonian_of(form.bolza).slopes(_points(form, trajectory, t))
    return np.asarray(np.ptp(t) * change * (np.abs(gradient) + np.abs(curvature) * change / 2))


def _where_costates_matter(
    form: StandardForm, ours: Trajectory, theirs: Trajectory, gaps: Array, worth: Array, root: float
) -> Array:
    """The gaps, with the harmless ones counted by how far they move the controls."""
    sizes, (s, weights) = sizes_of(form, theirs), ours.quadrature(3)
    points = ours.points(s, form.numbers)
    t = theirs.breaks[0] + (points.t - ours.breaks[0]) * np.ptp(theirs.breaks) / np.ptp(ours.breaks)
    own, other = (
        best_controls(form, points._replace(lam=lam), sizes, whole=False)[0]
        for lam in (points.lam, theirs.duals[0](t))
    )
    moved = (weights @ np.abs(own - other) / sizes.controls / weights.sum()).max(initial=0)
    harmless = gaps * worth * sizes.states < _NO_PRICE * root * sizes.objective
    return np.where(harmless, np.minimum(gaps, moved), gaps)
