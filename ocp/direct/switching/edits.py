"""Adding arcs to a mesh whose junctions are moving breaks, and taking them away."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ocp.direct.switching.arcs import SINGULAR
from ocp.direct.switching.exits import lingering
from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import FIXED, LOOSE, LOWER, MOVING, UPPER, Mesh
from ocp.direct.transcription.unknowns import SHORTEST_PHASE
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import distances, shorter_sides, times_in
from ocp.optimality.activity import runs
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import StandardForm

EMPTY = 10 * SHORTEST_PHASE  # of the horizon: the optimiser has shrunk such an arc to nothing
_CROWDED = 0.25  # of its shorter interval: a loose break this near a new junction makes way
DENSE = np.linspace(0, 1, 21)[:-1] + 0.025
_NEEDLE = 0.25  # of the time for which a bang is wrong: the guess at the bang that corrects it


def with_junctions(mesh: Mesh, times: Array) -> Mesh:
    """The mesh with a moving break at each time."""
    room = np.pad(shorter_sides(mesh.breaks), 1)
    stays = (mesh.kinds != LOOSE) | (distances(mesh.breaks, times) > _CROWDED * room)
    mesh = mesh.with_breaks(merged(mesh.breaks[stays], times))
    new = np.isin(mesh.breaks, times) & (mesh.kinds == LOOSE)
    return replace(mesh, kinds=np.where(new, MOVING, mesh.kinds))


def with_bangs(mesh: Mesh, control: int, edges: Array, bangs: list[int]) -> Mesh:
    """The mesh with the control at these bounds between these edges."""
    mesh = with_junctions(mesh, edges)
    shapes, tight = mesh.shapes.copy(), mesh.tight.copy()
    for (first, last), bang in zip(pairwise(mesh.breaks.searchsorted(edges)), bangs, strict=True):
        tight[first:last] &= mesh.shapes[first:last, [control]] <= 0
        shapes[first:last, control] = bang
    return without_idle_junctions(replace(mesh, shapes=shapes, tight=tight))


def without_idle_junctions(mesh: Mesh) -> Mesh:
    """The mesh with a moving break made loose where nothing changes.

    Between two boundary arcs a control keeps its shape, and only the tight constraint changes.
    """
    arcs = np.hstack([mesh.shapes, mesh.tight])
    same = (arcs[1:] == arcs[:-1]).all(axis=1) & ~mesh.tangent[1:].any(axis=1)
    return replace(
        mesh, kinds=np.where(np.pad(same, 1) & (mesh.kinds == MOVING), LOOSE, mesh.kinds)
    )


def without_empty_arcs(mesh: Mesh, least: float = EMPTY) -> Mesh:
    """The mesh without the arcs that the optimiser shrank to nothing; itself, if there are none."""
    anchors = np.flatnonzero(mesh.kinds != LOOSE)
    keep = np.ones(len(mesh.breaks), dtype=bool)
    for first, last in pairwise(anchors):
        if mesh.breaks[last] - mesh.breaks[first] < least * np.ptp(mesh.breaks):
            if mesh.kinds[last] == MOVING and last != anchors[-1]:
                keep[first + 1 : last + 1] = False
            elif mesh.kinds[first] != FIXED:
                keep[first:last] = False
            others = np.arange(len(mesh.widths))[:, None] != first
            mesh = replace(mesh, tangent=mesh.tangent * others)
    return mesh if keep.all() else without_idle_junctions(mesh.with_breaks(mesh.breaks[keep]))


def with_missing_arcs(
    form: StandardForm, mesh: Mesh, iterate: Iterate, least_gain: float, control: int
) -> Mesh:
    """A new arc wherever the control's other bound would gain more than `least_gain`.

    Within a bang that is a short one at the other bound. A whole bang beside a singular arc
    joins that arc.
    """
    trajectory, old, numbers = iterate.trajectory, iterate.mesh, form.numbers
    t = times_in(old.breaks, DENSE).ravel()
    dt = np.repeat(old.widths / len(DENSE), len(DENSE))
    shape = np.repeat(old.shapes[:, control], len(DENSE))
    slope = hamiltonian_of(form.bolza).slopes(trajectory.points(DENSE, numbers))[0][:, control]
    inward = np.where(shape == LOWER, 1.0, np.where(shape == UPPER, -1.0, 0.0))
    gains = np.maximum(-dt * inward * slope, 0) * (numbers.upper - numbers.lower)[control]
    # Costates that jump inside an interval say nothing of the control there.
    gains[np.repeat(lingering(form, iterate).any(axis=1), len(DENSE))] = 0.0
    for first, last in _clusters(t, gains > 0):
        start, end = t[first] - dt[first] / 2, t[last - 1] + dt[last - 1] / 2
        around = shape[max(first - 1, 0) : last + 1]
        if gains[first:last].sum() < least_gain:
            continue
        if (around > 0).any():
            # A junction moves by itself. But a singular control may lie so near a bound that the
            # survey took it for a bang, and then that whole bang is wrong.
            whole = (around[0] > 0 or first == 0) and (around[-1] > 0 or last == len(t))
            if whole and (around[around > 0] == SINGULAR).all():
                mesh = _with_singular_arc(mesh, control, np.array([start, end]))
        elif (around == around[0]).all():
            middle = gains[first:last] @ t[first:last] / gains[first:last].sum()
            edges = middle + _NEEDLE * (end - start) * np.array([-0.5, 0.5])
            edges = np.where([first == 0, last == len(t)], old.breaks[[0, -1]], edges)
            mesh = with_bangs(mesh, control, edges, [LOWER + UPPER - int(around[0])])
        elif (shape[first:last] == shape[first]).all() and around[0] != around[-1]:
            # The junction is shared with another control, or with a switch, and wants to leave it.
            anchors = mesh.breaks[mesh.kinds != LOOSE]
            junction = anchors[
                np.abs(anchors - (end if around[0] == shape[first] else start)).argmin()
            ]
            edges = np.sort([junction, (start + end) / 2])
            mesh = with_bangs(mesh, control, edges, [LOWER + UPPER - int(shape[first])])
    return mesh


def _clusters(t: Array, marked: Array) -> list[tuple[int, int]]:
    """The stretches of marked times, joined where they are closer than they are long."""
    found: list[tuple[int, int]] = []
    for first, last in runs(marked):
        if not marked[first]:
            continue
        if found:
            before, gap = found[-1], t[first] - t[found[-1][1] - 1]
            if gap < max(t[last - 1] - t[first], t[before[1] - 1] - t[before[0]]):
                first = found.pop()[0]
        found.append((first, last))
    return found


def _with_singular_arc(mesh: Mesh, control: int, edges: Array) -> Mesh:
    """The mesh with the control off its bounds between two edges, which snap to anchors nearby."""
    anchors = mesh.breaks[mesh.kinds != LOOSE]
    nearest = anchors[np.abs(anchors[:, None] - edges).argmin(axis=0)]
    edges = np.where(np.abs(nearest - edges) < _CROWDED * np.ptp(edges), nearest, edges)
    mesh = with_junctions(mesh, edges)
    inside = (mesh.breaks[:-1] >= edges[0]) & (mesh.breaks[1:] <= edges[1])
    shapes = mesh.shapes.copy()
    shapes[inside, control] = SINGULAR
    mesh = replace(mesh, shapes=shapes, tangent=mesh.tangent * ~inside[:, None])
    return without_idle_junctions(mesh).split(np.where(inside & (inside.sum() < 3), 3, 1))
