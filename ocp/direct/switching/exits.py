"""Pin the junctions at which a control that holds a limit runs smoothly into one of its bounds.

That is how a cap on prevalence is left at herd immunity, and how one control takes a cap over from
another. The objective hardly depends on the time of such a junction. So the optimiser takes it
early, and breaks the limit or a bound between the junction and the next node. Finer meshes cure
that only at first order. So once this is seen, the control is made continuous there.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import CONTINUOUS, MOVING, Mesh
from ocp.numerics.batch import Array
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm

_NO_JUMP = 0.1  # of a control's size: a junction that is a little early leaves a step this high
_OVERSHOOT = 1e-5  # of its size. Less may be the barrier's doing, and costs nothing


def lingering(form: StandardForm, iterate: Iterate) -> Array:
    """(intervals, constraints): whether a limit on the states still binds just after its arc."""
    tight = iterate.mesh.tight
    after = np.pad(tight[:-1] & ~tight[1:], [(1, 0), (0, 0)])
    return np.asarray(after & iterate.binding & form.bolza.on_states)


def with_smooth_exits(form: StandardForm, mesh: Mesh, iterate: Iterate, sizes: Sizes) -> Mesh:
    """The mesh with continuous controls at each such junction that `iterate` has taken early."""
    old, numbers, tangent = iterate.mesh, form.numbers, mesh.tangent.copy()
    starts, ends = iterate.trajectory.controls.local(np.array([0.0, 1.0])).transpose(1, 0, 2)
    beyond = np.maximum(numbers.lower - starts, starts - numbers.upper) / sizes.controls
    overshoots = old.tight & form.bolza.on_states & (beyond > _OVERSHOOT).any(axis=1)[:, None]
    early = (lingering(form, iterate) | overshoots)[1:] & old.tight[:-1]
    for k, constraint in np.argwhere(early & (old.kinds[1:-1, None] == MOVING)):
        stops = old.reaching_a_bound[k]
        smooth = np.abs(starts[k + 1] - ends[k]) < _NO_JUMP * sizes.controls
        if stops.sum() == 1 and smooth[stops].all():
            tangent[mesh.breaks[:-1] == old.breaks[k + 1], constraint] = CONTINUOUS
    return replace(mesh, tangent=tangent)
