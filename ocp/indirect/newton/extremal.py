"""A settled iterate as an extremal: curves in time, with costates and multipliers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.indirect.grid import hermite
from ocp.indirect.newton.backward import Linearised, Prices
from ocp.indirect.newton.descent import Iterate
from ocp.indirect.newton.forward import Pass
from ocp.indirect.newton.functions import functions_of
from ocp.indirect.newton.refinement import on_half_steps
from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.adjoint import costates_from_end
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import with_advanced, with_delayed
from ocp.rewriting.trajectory import Extremal, Multipliers, Trajectory

_EDGES = np.array([0.0, 1.0])


def extremal_of(iterate: Iterate, error: float, sweeps: int) -> Extremal:
    """The multiplier of a path constraint at a node is spread over the steps on either side."""
    swept, prices = iterate.swept, _where_active(iterate)
    form, n, k = swept.grid.form, swept.x.shape[2], swept.lasting
    linearised, trajectory = Linearised(swept), swept.trajectory
    adjoint, widths = linearised.adjoint(prices), swept.steps.widths
    earlier = np.append(0.0, widths[:-1])
    around = np.where(earlier + widths > 0, earlier + widths, np.inf)[:, None]
    density = 2 * prices.path / around
    falls = np.einsum("kc,kci->ki", prices.path, linearised.path[:, :, :n])
    at_nodes = adjoint.total[:, :n] - falls * earlier[:, None] / around
    ends, breaks = np.column_stack([k, k + 1]), trajectory.breaks
    multipliers = Multipliers(
        adjoint.outputs[0, 1, n + 1 :],
        prices.ends,
        Curve.through(breaks, _EDGES, density[ends]),
        np.zeros((len(k), 2, density.shape[1])),
    )
    linear = Curve.through(breaks, _EDGES, at_nodes[ends])
    trajectory = with_advanced(form, replace(trajectory, costates=linear, multipliers=multipliers))
    rates = hamiltonian_of(form.bolza).system(*trajectory.points(_EDGES, form.numbers))[:2]
    of_states, of_costates = (values.reshape(len(k), 2, n) for values in rates)
    trajectory = replace(
        trajectory,
        states=hermite(breaks, swept.x[k][:, [0, -1]], of_states),
        costates=hermite(breaks, at_nodes[ends], of_costates),
    )
    trajectory = _with_smooth_costates(form, replace(trajectory, mesh=_mesh(swept)))
    return Extremal(trajectory, on_half_steps(swept).objective, error, sweeps)


def _mesh(swept: Pass) -> Array:
    """The knots and the events, on which a solve that takes this as its guess will start."""
    steps, k = swept.steps, swept.lasting
    new = (np.diff(steps.left[k], axis=0) != 0).any(axis=1) | (np.diff(k) > 1)
    return np.concatenate([steps.nodes[:1], steps.nodes[k[1:][new]], steps.nodes[-1:]])


def _with_smooth_costates(form: StandardForm, trajectory: Trajectory) -> Trajectory:
    """With the costates integrated afresh, as a pass gets its advanced terms in lumps.

    Where a corner was rounded, only the pass knows which gradient it had.
    """
    trajectory = with_delayed(form, trajectory)
    if functions_of(form.bolza).has_corners:
        return trajectory
    try:
        costates = costates_from_end(form, trajectory, 0)
    except IntegrationFailed:
        return trajectory
    return with_advanced(form, replace(trajectory, costates=costates))


def _where_active(iterate: Iterate) -> Prices:
    """The multipliers, without what the barrier leaves on constraints that are slack.

    A constraint is active where its multiplier is larger than its slack, both relatively.
    """
    swept, scales, bolza = iterate.swept, iterate.scales, iterate.swept.grid.form.bolza
    path_sizes, end_sizes = np.split(scales.constraints, [swept.path.shape[1]])
    path, ends = iterate.prices
    on_path = len(path) * path * path_sizes**2 > -swept.path * scales.objective
    at_end = ends * end_sizes**2 > -swept.ends * scales.objective
    return Prices(path * (on_path | bolza.path_equalities), ends * (at_end | bolza.end_equalities))
