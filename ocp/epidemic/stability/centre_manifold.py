"""The coefficients a and b of Castillo-Chavez and Song (2004), at R0 = 1.

With w and v the right and left null vectors of the Jacobian, the size c of the infection obeys
dc/dt = a c²/2 + b (q - threshold) c. So the endemic branch leaves towards R0 < 1 if a > 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.epidemic.chain_rule import evaluated
from ocp.epidemic.stability.autonomous import Autonomous
from ocp.epidemic.stability.roots import polished
from ocp.model.infection.disease_free import is_regular
from ocp.model.infection.next_generation import next_generation
from ocp.numerics.batch import Array
from ocp.numerics.inner_slopes import from_inside


@dataclass(frozen=True, eq=False)
class CentreManifold:
    """`y` is the disease-free state and `drift` its slope by q.

    The infected parts of `w` sum to 1, and v · w = 1. `a` is 0 if its terms cancel to rounding.
    """

    y: Array
    drift: Array
    w: Array
    v: Array
    a: float
    b: float


def centre(system: Autonomous) -> CentreManifold:
    """The reduction at `system.value`, at which R0 is 1."""
    error, infected = system.problem.origin.error, system.infected
    y = resting_state(system)
    others = np.delete(np.arange(len(y)), infected)
    slopes = system.balance(y[None])[1][0]
    among_others = slopes[np.ix_(others, others)]
    if not is_regular(among_others):
        raise error(
            ("epidemic",),
            "the disease-free states form a continuum, so no single endemic branch leaves at "
            "R0 = 1. Add what fixes that state, such as constant recruitment with natural deaths.",
        )
    growth = slopes[np.ix_(infected, infected)]
    rates = np.sort(np.abs(np.linalg.eigvals(growth)))
    # Gains and losses may cancel in every entry of `growth`, so the losses alone give the scale.
    losses = np.abs(np.diag(next_generation(system.problem).V)).max()
    if len(rates) > 1 and rates[1] <= 1e-8 * max(rates[-1], losses):
        raise error(
            ("epidemic",),
            "two strains or groups reach R0 = 1 together, so the zero eigenvalue is not simple. "
            "Make their parameters differ.",
        )
    w, v, drift = np.zeros((3, len(y)))
    w[infected], v[infected] = _null_vector(growth), _null_vector(growth.T)
    v /= v @ w
    pushes = np.column_stack([slopes[others, :-1] @ w, slopes[others, -1]])
    w[others], drift[others] = -np.linalg.solve(among_others, pushes).T

    variables = ca.vertcat(system.y, system.q)
    hessian = from_inside(ca.hessian(ca.dot(ca.DM(v), system.f), variables)[0], system.y)
    (second,) = evaluated([variables], [np.append(y, system.value)], hessian)
    if not np.isfinite(second).all():
        raise error(
            ("dynamics",),
            "a rate has no finite second derivative at the disease-free state, so the coefficient "
            "a is not defined. Look for a power of an infected state between 1 and 2.",
        )
    # The disease-free state moves with q, and b counts that too.
    a, b = w @ second[:-1, :-1] @ w, w @ second[:-1] @ np.append(drift, 1.0)
    rounded = abs(a) <= 1e-9 * (np.abs(w) @ np.abs(second[:-1, :-1]) @ np.abs(w))
    return CentreManifold(y, drift, w, v, 0.0 if rounded else float(a), float(b))


def resting_state(system: Autonomous) -> Array:
    """The disease-free state of R0, which must be an equilibrium. Its totals become those held."""
    assert system.disease_free is not None
    y = system.disease_free[system.live]
    system.shift = system.invariants @ (y - system.problem.numbers.initial[system.live])
    root = polished(system, y)
    if root is None or not np.allclose(root, y, rtol=1e-6, atol=1e-9 * y.max()):
        raise system.problem.origin.error(
            ("epidemic", "disease_free"),
            "the model is not at rest in this state, and this analysis needs an equilibrium. "
            "Correct the entry, or remove it to have the state found.",
        )
    return root


def _null_vector(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    vector = np.abs(vectors[:, np.abs(values).argmin()])  # of one sign, by Perron and Frobenius
    return np.asarray(np.where(vector < 1e-13 * vector.max(), 0.0, vector) / vector.sum())
