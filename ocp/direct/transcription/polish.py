"""Put controls exactly on a limit where only the interior-point barrier keeps them off it.

Where a limit is active with a zero multiplier, as at a junction or at the final time, a barrier μ
leaves an offset of order √μ. A polynomial through that node would overshoot the limit beside it.
The test is whether the *control law*, u - H_u / H_uu, lies on or beyond the limit.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.transcription.mesh import Mesh
from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve, flat
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Points, Trajectory

_CLOSE = 2e-3  # the largest offset that the barrier causes, relative to the control's size
_AT_THE_BOUND = 0.01  # the law counts as on the bound within this fraction of the offset


def polished(
    form: StandardForm,
    trajectory: Trajectory,
    mesh: Mesh,
    nodes: Array,
    u: Array,
    binding: Array,
    sizes: Sizes,
) -> Curve:
    """The controls through `u` (intervals, nodes, controls), moved onto such limits."""
    numbers, points = form.numbers, trajectory.points(nodes, form.numbers)
    law = _law(form, points).reshape(u.shape)
    free = (mesh.shapes == mesh.degree)[:, None]
    # Moving a control that a path constraint ties to others would break that constraint.
    tied = (binding @ form.bolza.path_controls)[:, None]
    for bound, inward in ((numbers.lower, 1), (numbers.upper, -1)):
        distance = inward * (u - bound)
        close = free & ~tied & (distance < _CLOSE * sizes.controls)
        u = np.where(close & (inward * (law - bound) < _AT_THE_BOUND * distance), bound, u)
    if (free & tied).any():
        movable = flat(np.broadcast_to(free & tied, u.shape))
        u = _towards_the_law(form, points._replace(u=flat(u)), movable, sizes).reshape(u.shape)
    return Curve.through(trajectory.breaks, nodes, u)


def _law(form: StandardForm, points: Points) -> Array:
    """One Newton step towards the minimum of H in each control; NaN where H_uu ≤ 0."""
    h_u, h_uu = hamiltonian_of(form.bolza).slopes(points)
    return np.asarray(points.u - h_u / np.where(h_uu > 0, h_uu, np.nan))


def _towards_the_law(form: StandardForm, points: Points, movable: Array, sizes: Sizes) -> Array:
    """Move controls that are close to their unconstrained law as far towards it as is feasible."""
    bolza, (t, x, u, p, _, m) = form.bolza, points
    mixed = ~bolza.on_states
    if (mixed & bolza.path_equalities).any():
        return u
    m = m.copy()
    m[:, bolza.q.numel() + np.flatnonzero(mixed)] = 0.0
    unconstrained = points._replace(m=m)
    law = np.clip(_law(form, unconstrained), form.numbers.lower, form.numbers.upper)
    step = np.where(movable & np.isfinite(law), law - u, 0.0)
    step *= (np.abs(step) < _CLOSE * sizes.controls).all(axis=1, keepdims=True)
    here, there = (bolza.along(t, x, v, p)[3][:, mixed] for v in (u, u + step))
    shares = np.divide(here, here - there, out=np.ones(here.shape), where=there > here)
    return np.asarray(u + step * shares.min(axis=1, keepdims=True).clip(0, 1))
