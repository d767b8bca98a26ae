"""Build the mesh on which the switching times are optimised.

A *survey* is a solve on a fixed mesh that shows each control's sequence of arcs: on a bound,
singular, or on a path constraint (a boundary arc). Each junction between arcs becomes a moving
break, whose time is an unknown. On the new mesh, `shapes` (intervals, controls) gives each
control's form, and `tight` (intervals, constraints) marks the inequalities that are imposed as
equations.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.direct.switching.arcs import BOUNDARY, Stretch, stretches
from ocp.direct.switching.contacts import Contacts
from ocp.direct.switching.edits import EMPTY
from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import LOOSE, MOVING, Mesh, clear_of
from ocp.model.events.pulses import with_pulses
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import subdivide
from ocp.rewriting.bolza import StandardForm

_MANY_ARCS = 30  # beyond this, short arcs keep the intervals that they have


def structured(survey: Iterate, base: Array, contacts: Contacts) -> Mesh:
    """A mesh with a moving break at each junction, and loose ones at those of `base`."""
    form, switching, mesh = contacts.form, contacts.switching, survey.mesh
    horizon = np.ptp(mesh.breaks)
    arcs = {i: stretches(form, survey, i) for i in np.flatnonzero(switching).tolist()}
    anchors = mesh.breaks[mesh.kinds != LOOSE]
    for time in sorted(arc.start for found in arcs.values() for arc in found[1:]):
        if np.abs(anchors - time).min() > EMPTY * horizon:
            anchors = np.append(anchors, time)
    loose = mesh.breaks[0] + (base - base[0]) * horizon / np.ptp(base)
    loose = merged(anchors, clear_of(loose, anchors))
    loose = with_pulses(form.equations, survey.trajectory.inputs, loose)
    # An arc between the bounds gets three intervals or more: one at each end, and one to spare.
    edges = np.sort(anchors)
    short = np.diff(np.searchsorted(loose, edges)) < 3
    within = short[np.searchsorted(edges, loose[:-1], side="right") - 1]
    new = mesh.with_breaks(subdivide(loose, np.where(within & (len(edges) < _MANY_ARCS), 3, 1)))

    kinds = np.where(np.isin(new.breaks, anchors) & (new.kinds == LOOSE), MOVING, new.kinds)
    shapes, tight = new.shapes.copy(), new.tight.copy()
    middles = (new.breaks[1:] + new.breaks[:-1]) / 2
    for control, found in arcs.items():
        starts, labels = np.array(found).T
        labels = labels[np.searchsorted(starts, middles) - 1].astype(int)
        shapes[:, control] = np.minimum(labels, mesh.degree)
        # If the control were free at every node, a boundary arc could end inside an interval
        # instead of at its junction. So the constraint is an equation next to the junction.
        jump = (labels[1:] != labels[:-1]) & (kinds[1:-1] == MOVING)
        beside = np.flatnonzero(
            (np.append(jump, False) | np.append(False, jump)) & (labels >= BOUNDARY)
        )
        tight[beside, labels[beside] - BOUNDARY] = True
        # If the constraint's order is above 1, the control would oscillate along the whole arc, so
        # the constraint is an equation throughout.
        for j in contacts.constraints:
            tight[:, j] |= (labels == BOUNDARY + j) & (contacts.orders[j, control] > 1)
        for j in form.bolza.corner_pairs[:, 0]:
            tight[:, j] |= labels == BOUNDARY + j
    # An active constraint whose controls are all fixed at bounds would have no unique multiplier,
    # so those controls stay free.
    holds = form.bolza.path_controls
    alone = survey.binding[np.searchsorted(mesh.breaks, middles) - 1] & ~((shapes > 0) @ holds.T)
    always = _always_binding(form, survey, arcs, middles)
    shapes = np.where(((alone & always) @ holds) & switching, mesh.degree, shapes)
    return contacts.completed(
        replace(new, kinds=kinds, shapes=shapes, tight=tight, survey=False), survey.trajectory
    )


def _always_binding(
    form: StandardForm, survey: Iterate, arcs: dict[int, list[Stretch]], times: Array
) -> Array:
    """(times, constraints): whether each binds on most of the stretch between junctions."""
    junctions = np.unique([arc.start for found in arcs.values() for arc in found])
    mesh = survey.mesh
    phase = np.searchsorted(junctions, (mesh.breaks[1:] + mesh.breaks[:-1]) / 2) - 1
    vote = np.zeros((len(junctions), len(form.bolza.path_constraints)))
    np.add.at(vote, phase, mesh.widths[:, None] * (survey.binding - 0.5))
    return np.asarray(vote[np.searchsorted(junctions, times) - 1] > 0)
