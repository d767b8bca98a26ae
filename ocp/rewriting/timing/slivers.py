"""Remove phases of negligible length, so that switches which meet at the optimum coincide exactly.

`clock` keeps every phase at a tiny positive length, a *sliver*. Here its intervals are dropped.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.events.switching import between
from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve
from ocp.rewriting.delays.ties import tied
from ocp.rewriting.timing.clock import Clock
from ocp.rewriting.trajectory import Multipliers, Trajectory

_ROUNDING = 1e-13  # of the horizon


def without_slivers(clock: Clock, trajectory: Trajectory, inputs: Array) -> Trajectory:
    """The trajectory at nearby `inputs`, without the phases that have no length there."""
    order = clock.order
    knots = order.times[order.first : order.last + 1]
    old, new = clock.true_times(knots, trajectory.inputs), clock.true_times(knots, inputs)

    def moved(times: Array) -> Array:
        return np.interp(times, old, new)

    breaks = moved(trajectory.breaks)
    kept = np.flatnonzero(np.diff(breaks) > _ROUNDING * order.span)
    breaks = np.concatenate([new[:1], breaks[kept[1:]], new[-1:]])

    def shorter(curve: Curve) -> Curve:
        return Curve(breaks, curve.coefficients[kept])

    def gathered(multipliers: Multipliers) -> Multipliers:
        """The multiplier of a dropped interval becomes an atom at the neighbouring break."""
        atoms, masses = multipliers.atoms[kept], multipliers.masses
        for k in np.delete(np.arange(len(masses)), kept):
            earlier = int(np.searchsorted(kept, k)) - 1
            atoms[max(earlier, 0), int(earlier >= 0)] += masses[k]
        corners = multipliers.corners and gathered(multipliers.corners)
        return replace(
            multipliers, density=shorter(multipliers.density), atoms=atoms, corners=corners
        )

    costates, multipliers = trajectory.costates, trajectory.multipliers
    mesh = trajectory.mesh
    if mesh is not None:
        mesh = between(moved(mesh), new[0], new[-1])
    closer = replace(
        trajectory,
        states=shorter(trajectory.states),
        controls=shorter(trajectory.controls),
        inputs=inputs,
        costates=costates and shorter(costates),
        multipliers=multipliers and gathered(multipliers),
        mesh=mesh,
        advanced=None,
    )
    return tied(clock.original, closer)
