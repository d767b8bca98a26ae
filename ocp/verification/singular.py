"""The generalised Legendre-Clebsch condition (Kelley's) on singular arcs.

With the switching function σ = dH/du, a minimum has  -∂/∂u (d²σ/dt²) >= 0.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.batch import Batch, column, used
from ocp.numerics.cache import built_once
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import Bolza
from ocp.solution.solution import Solution
from ocp.verification.finding import Finding, largest

_ON_A_CORNER = 1e-2  # of how far the two sides of a max, min or abs are ever apart


def legendre_clebsch(solution: Solution, tol: float) -> Finding | None:
    """The mean of the wrong sign over the horizon, relative to the largest value; None with no arc.

    It does not apply with delays, where σ holds another control, or where the path keeps to a
    corner or a limit.
    """
    form, trajectory = solution.form, solution.trajectory
    e, hamiltonian = form.equations, hamiltonian_of(form.bolza)
    if e.delays or not (hamiltonian.linear & form.numbers.movable).any():
        return None
    s, weights = trajectory.quadrature(3)
    points, sizes = trajectory.points(s, form.numbers), sizes_of(form, trajectory)
    gaps = np.abs(_corners(form.bolza)(*points[:4])[0])
    smooth = (gaps > _ON_A_CORNER * gaps.max(axis=0)).all(axis=1)
    smooth &= ~trajectory.duals[1].density(points.t).any(axis=1)
    wrong, applies = np.zeros(points.u.shape), False
    for i, arcs in enumerate(solution.arcs.values()):
        singular = np.zeros(len(weights), bool)
        for arc in arcs:
            singular |= (arc.kind == "singular") & (arc.start < points.t) & (points.t < arc.end)
        if not (singular & smooth).any() or used(hamiltonian.h_u[i], e.u).any():
            continue
        values, applies = np.nan_to_num(_kelley(form.bolza, i)(*points)[0][:, 0]), True
        least = sizes.objective / (sizes.controls[i] ** 2 * weights.sum() ** 3)
        wrong[:, i] = singular * smooth * np.maximum(-values, 0) / max(np.abs(values).max(), least)
    if not applies:
        return None
    return Finding(
        float((weights @ wrong).max() / weights.sum()),
        float(np.sqrt(tol)),
        "a singular arc fails the Legendre-Clebsch condition",
        largest(wrong, points.t, e.controls)[1],
    )


@built_once
def _corners(bolza: Bolza) -> Batch:
    e = bolza.equations
    return e.batch(column(gap for gap in e.kinks if used(gap, column([e.x, e.u])).any()))


@built_once
def _kelley(bolza: Bolza, control: int) -> Batch:
    e, hamiltonian = bolza.equations, hamiltonian_of(bolza)
    along = column([e.t, e.x, hamiltonian.lam]), column([1, e.f, -hamiltonian.h_x])
    second = ca.jtimes(ca.jtimes(hamiltonian.h_u[control], *along), *along)
    return hamiltonian.batch(-ca.gradient(second, e.u[control]))
