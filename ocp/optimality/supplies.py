"""A supply that many controls share, such as `sum(a, share[a]) <= 1`, where H is linear in them.

Minimising H is then a continuous knapsack problem:

    maximise Σ gᵢ uᵢ   subject to   Σ aᵢ uᵢ ≤ supply and the bounds,      gᵢ = -∂H/∂uᵢ

The controls are served in decreasing order of gᵢ / aᵢ (Dantzig 1957), and the constraint's
multiplier is that ratio for the last one served. Arrays are (points, controls).
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.trajectory import Points

_MANY = 4  # controls; with fewer, the solver finds all arcs and its own multiplier is exact


def shared_supplies(form: StandardForm) -> Array:
    """Whether each path constraint is such a supply: with no state, and no control in two."""
    bolza, numbers = form.bolza, form.numbers
    holds = bolza.path_controls & numbers.movable
    many = holds.sum(axis=1) >= _MANY
    if not many.any():
        return np.asarray(many)
    plain = hamiltonian_of(bolza).linear & ~numbers.held & ~bolza.slacks
    supplies = many & ~(holds @ ~plain) & _coefficients(bolza)[0]
    return np.asarray(supplies & ~(holds @ (holds[supplies].sum(axis=0) > 1)))


@built_once
def _coefficients(bolza: Bolza) -> tuple[Array, Batch]:
    """Which constraints are inequalities in the controls alone; (t, x, u, p) -> excess, ∂/∂u."""
    e = bolza.equations
    jacobian = ca.jacobian(bolza.path, e.u).T
    in_controls = ~used(bolza.path, column([e.x, e.w]))
    return in_controls & ~bolza.path_equalities, e.batch(bolza.path, jacobian)


def at_best_prices(form: StandardForm, points: Points) -> tuple[Points, Array | float]:
    """The points with each supply's optimal multiplier, and that times the unused supply.

    By weak duality, for any multiplier, the decrease of H within the bounds plus this product is an
    upper bound on what a better allocation can gain. For this multiplier the bound is exact.
    """
    supplies = np.flatnonzero(shared_supplies(form))
    if not len(supplies):
        return points, 0.0
    bolza, numbers, count = form.bolza, form.numbers, len(points.t)
    m, columns = np.array(np.broadcast_to(points.m, (count, points.m.shape[-1]))), bolza.q.numel()
    m[:, columns + supplies] = 0.0
    gains = -hamiltonian_of(bolza).slopes(points._replace(m=m))[0]
    excess, jacobian = _coefficients(bolza)[1](*points[:4])
    for j in supplies:
        own = bolza.path_controls[j] & numbers.movable
        lower, upper, u = numbers.lower[own], numbers.upper[own], points.u[:, own]
        use = jacobian.reshape(count, -1, len(own))[:, j, own]
        with np.errstate(all="ignore"):
            supply = (use * (u - np.where(use < 0, upper, lower))).sum(axis=1) - excess[:, j]
            ratio = np.where(use == 0, 0.0, gains[:, own] / use)
            order = np.argsort(-ratio, axis=1)
            taken = np.take_along_axis(np.abs(use) * (upper - lower), order, 1).cumsum(axis=1)
        unserved = np.where(taken >= supply[:, None], np.take_along_axis(ratio, order, 1), 0.0)
        given = points.m[..., columns + j]
        m[:, columns + j] = np.where(np.isfinite(supply), unserved.max(axis=1, initial=0), given)
    unused = (m[:, columns + supplies] * np.maximum(-excess[:, supplies], 0)).sum(
        axis=1, keepdims=True
    )
    return points._replace(m=m), unused
