"""Costates and constraint measures as curves, from the multipliers of the nonlinear program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.direct.scheme import Scheme
from ocp.model.batch import Array
from ocp.model.problem import Problem
from ocp.solution.conditions import costate_jumps
from ocp.solution.curve import Curve, flat, lagrange
from ocp.solution.trajectory import Multipliers, Trajectory


def recover_duals(
    problem: Problem,
    scheme: Scheme,
    trajectory: Trajectory,
    q: Array,
    defects: Array,
    integrals: Array,
    ends: Array,
    masses: Array,
    at_starts: Array,
) -> Trajectory:
    """Add the costates and the multipliers to a trajectory.

    `masses` (intervals, nodes, rows) are the path rows' multipliers at the nodes, and `at_starts`
    those at the starts of the intervals.

    The costates at the nodes are those of a discontinuous Galerkin method, whose values at the
    breaks have the full order. The curve takes these values, and is one degree higher.
    """
    bolza, rule, breaks = problem.bolza, scheme.rule, trajectory.breaks
    widths = np.diff(breaks)
    weights = np.outer(widths, rule.weights)[:, :, None]
    density = masses / weights
    m = np.hstack([np.tile(integrals, (weights.size, 1)), flat(density)])
    nodal = scheme.node_costates(
        defects, (*trajectory.path(rule.nodes, problem.numbers), m), widths
    )

    # What the last node holds beyond the trend of the others is an atom at the break.
    trend = lagrange(rule.nodes[:-1], np.ones(1))[0] @ density[:, :-1]
    inequality = np.array([not row.equality for row in bolza.path_rows], dtype=bool)
    on_states = inequality & ~bolza.path_controls.any(axis=1)
    smooth = np.where(on_states, np.minimum(np.maximum(trend, 0), density[:, -1]), density[:, -1])
    atoms = np.stack([at_starts, (density[:, -1] - smooth) * weights[:, -1]], axis=1)
    density[:, -1] = smooth
    multipliers = Multipliers(integrals, ends, Curve.through(breaks, rule.nodes, density), atoms)

    support = 1 - rule.support[::-1]
    values = lagrange(rule.nodes, support) @ nodal
    final = bolza.at_end([trajectory.final], q, trajectory.inputs, ends)[2]
    jumps = costate_jumps(problem, trajectory, atoms)
    values[:, -1] = np.vstack([values[1:, 0] + jumps[1:, 0], final]) + jumps[:, 1]
    return replace(
        trajectory, costates=Curve.through(breaks, support, values), multipliers=multipliers
    )
