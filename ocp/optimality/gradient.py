"""The derivative of the optimal objective by each input p, from the multipliers alone.

By the envelope theorem it is the partial derivative of the Lagrangian:

    dJ/dp = ∫ ∂H/∂p dt + ∂(terminal + nu·ends)/∂p + lam(t₀)·dx₀/dp + H(T) dT/dp - H(t₀) dt₀/dp

Atoms of the path constraints, impulses and histories add terms of their own. The result has the
shape (inputs,).
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch
from ocp.optimality.conditions import at_end, atom_slopes
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import history_gradient
from ocp.rewriting.resets import Resets
from ocp.rewriting.trajectory import Trajectory

_MOST_AT_ONCE = 1_000_000  # derivatives in memory at once, points times inputs


def input_gradient(form: StandardForm, trajectory: Trajectory) -> Array:
    """The gradient of the Lagrangian of the minimised form by `equations.inputs`.

    It covers the dynamics, the costs, the constraints, the initial state, the jumps, the history
    and the horizon. It leaves out the bounds of controls and of free inputs, the lags, and the
    times of switches.
    """
    e, numbers, hamiltonian = form.equations, form.numbers, hamiltonian_of(form.bolza)
    costates, multipliers = trajectory.duals
    s, weights = trajectory.quadrature()
    points, gradient = trajectory.points(s, numbers), np.zeros(len(e.inputs))
    blocks = 1 + len(weights) * len(e.inputs) // _MOST_AT_ONCE
    for rows in np.array_split(np.arange(len(weights)), blocks):
        gradient += weights[rows] @ hamiltonian.by_inputs(*points.take(rows))[0]
    by_x, _, by_p, by_t = atom_slopes(form, trajectory, multipliers.atoms)
    gradient += at_end(form, trajectory)[4] + by_p.sum(axis=(0, 1))
    if e.delays:
        gradient += history_gradient(form, trajectory)
    resets = Resets(form.bolza, trajectory.inputs, trajectory.breaks)
    for k in resets.groups.keys() - {0}:
        arriving = trajectory.states.coefficients[k - 1].sum(axis=0)
        gradient += resets.slopes(k, arriving, costates.coefficients[k, 0] + by_x[k, 0])[1]

    h = hamiltonian.value(*trajectory.points(np.array([0.0, 1.0]), numbers))[0][:, 0]
    by_boundary = [
        by_t[0, 0, 0] - h[0],
        by_t[-1, 1, 0] + h[-1],
        *(costates.coefficients[0, 0] + by_x[0, 0]),
    ]
    seed = ca.SX.sym("price", len(by_boundary))
    chained = ca.gradient(ca.dot(seed, ca.vcat([e.start, e.end, e.initial])), e.p)
    return np.asarray(
        gradient + Batch("slope", [seed, e.p], [chained])([by_boundary], trajectory.inputs)[0][0]
    )
