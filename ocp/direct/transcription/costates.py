"""Costates and constraint multipliers as curves, from the nonlinear program's multipliers.

At a node with quadrature weight w, in an interval of width h (Hager 2000),

    costate λ = (multiplier of the defect) / w            (for collocation)
    density μ = (multiplier of the path constraint) / (h w)

The multiplier of a state constraint is a measure: this density plus *atoms*, point masses at which
the costates jump. The atoms are (intervals, 2, constraints), at each interval's start and end. A
*dipole* is the multiplier of a tangency condition, which sets a time derivative of a constraint to
0 at a junction. It also makes the costates jump.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.direct.transcription.radau import radau
from ocp.direct.transcription.scheme import Scheme
from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, flat, lagrange
from ocp.optimality.conditions import costate_jumps, costates_before, path_slopes
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.order import time_derivatives
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.ties import with_advanced
from ocp.rewriting.trajectory import Multipliers, Trajectory


def recover_duals(
    form: StandardForm,
    scheme: Scheme,
    trajectory: Trajectory,
    q: Array,
    defects: Array,
    integrals: Array,
    ends: Array,
    masses: Array,
    at_starts: Array,
    dipoles: Array,
    pinned: Array,
) -> Trajectory:
    """Add the costates and the multipliers to a trajectory.

    `defects`, `integrals` and `ends` are the multipliers of those rows. `masses` (intervals, nodes,
    constraints) are the path constraints' multipliers at the nodes, and `at_starts` those at the
    starts of the intervals. `dipoles` (intervals, derivatives, constraints) are those of the
    tangency conditions there. `pinned` (intervals, constraints) marks the intervals that were
    constrained to end on a corner of the cost.

    The costates at the nodes are those of a discontinuous Galerkin method, whose values at the
    breaks have the full order. The curve takes these values, and is one degree higher.
    """
    bolza, rule, breaks = form.bolza, scheme.rule, trajectory.breaks
    widths = np.diff(breaks)
    weights = np.outer(widths, rule.weights)[:, :, None]
    density = masses / weights
    m = np.hstack([np.tile(integrals, (weights.size, 1)), flat(density)])
    nodal = scheme.node_costates(defects, (*trajectory.path(rule.nodes, form.numbers), m), widths)

    # Extrapolate the density from the other nodes to the last. Any excess there is an atom.
    others = rule.nodes[:-1]
    trend = lagrange(others, np.ones(1))[0] @ density[:, :-1] if len(others) else density[:, -1]
    on_states = bolza.on_states & ~bolza.path_equalities
    smooth = np.where(on_states, np.minimum(np.maximum(trend, 0), density[:, -1]), density[:, -1])
    smooth = np.where(pinned, trend, smooth)
    atoms = np.stack([at_starts, (density[:, -1] - smooth) * weights[:, -1]], axis=1)
    density[:, -1] = smooth
    multipliers = Multipliers(integrals, ends, Curve.through(breaks, rule.nodes, density), atoms)

    support = 1 - rule.support[::-1]
    values = lagrange(rule.nodes, support) @ nodal
    final = bolza.at_end([trajectory.final], q, trajectory.inputs, ends)[2]
    jumps = costate_jumps(form, trajectory, atoms)
    if dipoles.any():
        path, flattened = (
            trajectory.path(np.zeros(1), form.numbers),
            dipoles.reshape(len(widths), -1),
        )
        jumps[:, 0] += _dipole_jumps(bolza, dipoles.shape[1])(*path, flattened)[0]
    values[:-1, -1] = costates_before(form, trajectory, values[1:, 0], jumps)
    values[-1, -1] = final[0] + jumps[-1, 1]
    costates = Curve.through(breaks, support, values)
    return with_advanced(form, replace(trajectory, costates=costates, multipliers=multipliers))


@built_once
def _dipole_jumps(bolza: Bolza, count: int) -> Batch:
    e, derivatives = bolza.equations, column(time_derivatives(bolza, count))
    dipoles = ca.SX.sym("dipoles", derivatives.numel())
    gradient = ca.gradient(ca.dot(dipoles, derivatives), e.x)
    return Batch("dipoles", [e.t, e.x, e.u, e.p, dipoles], [gradient])


def without_surplus(
    form: StandardForm, trajectory: Trajectory, nodes: Array, masses: Array
) -> Array:
    """The smallest valid multipliers, where a constraint and a bound both fix a control.

    This happens when a supply is 0, for example. The multiplier is then not unique: any larger one
    is also valid, and IPOPT returns an arbitrary one.
    """
    bolza, numbers = form.bolza, form.numbers
    points = trajectory.points(nodes, numbers)
    h_u, least = hamiltonian_of(bolza).slopes(points)[0], flat(masses).copy()
    dt = np.outer(np.diff(trajectory.breaks), radau(len(nodes)).weights).ravel()
    for r, (constraint, holds) in enumerate(
        zip(bolza.path_constraints, bolza.path_controls, strict=True)
    ):
        if constraint.equality or holds.sum() != 1 or numbers.held[i := holds.argmax()]:
            continue
        by_x, by_u = path_slopes(bolza)(*points[:4], np.eye(len(bolza.path_constraints))[r])[:2]
        u, c_u, close = points.u[:, i], by_u[:, i], 1e-9 * np.abs(points.u[:, i]).max()
        pinned = np.where(c_u > 0, u - numbers.lower[i], numbers.upper[i] - u) <= close
        # The costates must not depend on the choice.
        pinned &= (c_u != 0) & (np.abs(by_x) <= 1e-9 * np.abs(by_x).max(axis=0)).all(axis=1)
        surplus = dt[pinned] * h_u[pinned, i] / c_u[pinned]
        least[pinned, r] -= np.clip(surplus, 0, least[pinned, r])
    return least.reshape(masses.shape)
