"""What delays add to a direct solve: more kinks, and a check of the delayed values."""

from __future__ import annotations

import numpy as np

from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import MOVING
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import owners
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.conditions import Replay, replay
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import tied, ties_of
from ocp.rewriting.trajectory import Trajectory

_AN_ATOM = 1e-3  # of a path constraint's whole multiplier


def with_echoed_kinks(form: StandardForm, iterate: Iterate, kinks: Array) -> Array:
    """The kinks of the controls, and those that delays make of them and of costates' jumps."""
    if not form.equations.delays:
        return kinks
    ties, mesh, multipliers = ties_of(form), iterate.mesh, iterate.trajectory.duals[1]
    lags = merged(ties.lags[ties.of_controls])
    heavy = multipliers.atoms[:, 1] > _AN_ATOM * np.abs(multipliers.masses).sum(axis=0)
    jumps = np.append(mesh.breaks[1:][heavy.any(axis=1)], mesh.breaks[mesh.kinds == MOVING])
    echoes = [np.add.outer(kinks, lags), np.subtract.outer(jumps, merged(ties.lags))]
    return merged(kinks, *echoes)


def replay_tied(form: StandardForm, trajectory: Trajectory, sizes: Sizes, tol: float) -> Replay:
    """`replay`, with any delayed values read off their sources."""
    if not form.equations.delays:
        return replay(form, trajectory, sizes, tol)
    fine = tied(form, trajectory)
    firsts = np.searchsorted(fine.breaks, trajectory.breaks[:-1])
    try:
        costs, errors, misses, gains = replay(form, fine, sizes, tol)
    except IntegrationFailed as failure:
        owner = owners(trajectory.breaks, fine.breaks)[failure.interval]
        raise IntegrationFailed(int(owner)) from None
    costs, misses, gains = (np.add.reduceat(a, firsts) for a in (costs, misses, gains))
    return Replay(
        costs, np.maximum(np.maximum.reduceat(errors, firsts), abs(misses)), misses, gains
    )
