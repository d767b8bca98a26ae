"""Put a moving break where a state crosses a corner of the cost.

A corner is a term max(a, b) of the states, and it is crossed where a - b changes sign. A fixed
break would be left behind as the junctions move, and the optimiser would then shift a switch to
exploit the error of the quadrature.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.direct.switching.edits import DENSE, with_junctions
from ocp.direct.transcription.mesh import CROSSING, LOOSE, Mesh
from ocp.numerics.bisection import sampled_roots
from ocp.numerics.curve import times_in
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

_CLEAR = 0.1  # a crossing within this fraction of an interval from a junction needs no break


def with_crossings(form: StandardForm, mesh: Mesh, along: Trajectory) -> Mesh:
    """The mesh with a moving break at each crossing, except on arcs that stay on the corner."""
    if not len(pairs := form.bolza.state_corners):
        return mesh
    t = times_in(along.breaks, DENSE).ravel()
    excess = form.bolza.along(*along.path(DENSE, form.numbers))[3]
    for first, second in pairs.tolist():
        for time in sampled_roots(t, excess[:, [first]] - excess[:, [second]]):
            k = min(int(np.searchsorted(mesh.breaks, time)), len(mesh.widths)) - 1
            distance = np.abs(mesh.breaks[mesh.kinds != LOOSE] - time).min()
            if not mesh.tight[k, first] and distance > _CLEAR * mesh.widths[k]:
                mesh = with_junctions(mesh, np.array([time]))
                tangent = mesh.tangent.copy()
                tangent[np.searchsorted(mesh.breaks, time), first] = CROSSING
                mesh = replace(mesh, tangent=tangent)
    return mesh
