"""Two limits that coincide, as in `u <= ramp` and `u >= ramp`, are one equality.

If c₁ = -r c₂ with r > 0, then H depends only on μ₁ - μ₂ / r, and each multiplier alone may have any
size or sign. They are replaced by the smallest nonnegative pair with the same difference.
"""

from __future__ import annotations

from itertools import combinations

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import built_once
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.trajectory import Points

_ROUNDING = 1e-9  # relative to a constraint's size, or to its gradient


def net_multipliers(
    form: StandardForm, points: Points, sizes: Sizes, multipliers: Array, near: float
) -> Array:
    """The least multipliers of the path constraints that give the same H, (points, constraints).

    Limits count as opposite where both are within `near` of binding, and cancel to first order.
    """
    bolza = form.bolza
    if len(bolza.path_constraints) < 2:
        return multipliers
    excess = bolza.along(*points[:4])[3] / sizes.path
    binds = np.abs(excess) <= near
    suspects = np.flatnonzero(binds.any(axis=0) & multipliers.any(axis=0) & ~bolza.path_equalities)
    if len(suspects) < 2:
        return multipliers
    free = sizes.inputs[form.equations.free_index]
    unknowns = np.concatenate([sizes.states, sizes.controls, free])
    net = multipliers * sizes.path
    rows = {int(j): _gradient(bolza, int(j)) for j in suspects}
    for i, j in combinations(rows, 2):
        if not len(at := np.flatnonzero(binds[:, i] & binds[:, j])):
            continue
        a, b = (rows[k](*points.take(at)[:4])[0] * unknowns / sizes.path[k] for k in (i, j))
        ratio = np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
        left = np.linalg.norm(a + ratio[:, None] * b, axis=1) / np.linalg.norm(a, axis=1)
        opposite = np.maximum(left, np.abs(excess[at, i] + ratio * excess[at, j])) < _ROUNDING
        at, ratio = at[opposite], ratio[opposite]
        difference = net[at, i] - net[at, j] / ratio
        net[at, i], net[at, j] = np.maximum(difference, 0), np.maximum(-difference, 0) * ratio
    return np.asarray(net / sizes.path)


@built_once
def _gradient(bolza: Bolza, constraint: int) -> Batch:
    e = bolza.equations
    return e.batch(ca.gradient(bolza.path[constraint], column([e.x, e.u, e.w])))
