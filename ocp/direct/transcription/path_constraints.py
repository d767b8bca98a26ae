"""Where on the mesh each path constraint is imposed."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ocp.direct.transcription.mesh import CROSSING, FIXED, MOVING, Mesh
from ocp.numerics.batch import Array, column, used
from ocp.numerics.curve import flat
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.resets import Resets, jumping_states

_ROUNDING = 1e-12  # of a constraint's size
_ELSEWHERE = 0.137  # of their sizes: the limits must coincide for other states and controls too
_MOST_ALIKE = 6  # limits on the same controls. More are those of many futures


class Places(NamedTuple):
    """Masks of where constraints hold. An edge is the start of an interval, which is not a node."""

    nodes: Array  # (intervals, nodes, constraints)
    equal: Array  # the same shape: where they hold as equalities
    edges: Array  # (intervals, constraints)
    means: Array  # (intervals, constraints): where they hold in the mean, and at no node


def continued(form: StandardForm, mesh: Mesh) -> Array:
    """(intervals, controls): whether a held control keeps the value of the interval before."""
    numbers, middles = form.numbers, (mesh.breaks[1:] + mesh.breaks[:-1])[:, None] / 2
    period = np.floor((middles - mesh.breaks[0]) / np.where(numbers.held, numbers.every, np.inf))
    return np.asarray(numbers.held & (np.diff(period, axis=0, prepend=-1) == 0))


def places(form: StandardForm, mesh: Mesh) -> Places:
    """At every node; and at an edge where a constraint can jump, or is the optimiser's at t = 0."""
    bolza, e, numbers = form.bolza, form.equations, form.numbers
    nodes = np.ones((len(mesh.widths), mesh.degree, len(bolza.path_constraints)), dtype=bool)
    if not bolza.path_constraints:
        return Places(nodes, nodes, nodes[:, 0], nodes[:, 0])
    path, holds = bolza.path, bolza.path_controls.T
    on_states, equality = bolza.on_states, bolza.path_equalities
    varying = used(path, column([e.t, e.x]))
    starts = ~continued(form, mesh) & numbers.movable

    # A constraint that is constant over an interval or a period is imposed once; a fixed one never.
    constant = ~varying & ~((mesh.shapes > 1) @ holds)
    repeated = ~((np.roll(starts, -1, axis=0) & (mesh.shapes > 0)) @ holds)
    nodes[:, :-1] &= ~constant[:, None]
    nodes[:, -1] &= ~(constant & repeated & ~used(path, e.w))

    steps = ((mesh.shapes == 1) & ~numbers.held) @ holds & ~((mesh.shapes > 1) @ holds) & varying
    means = steps & mesh.survey
    nodes &= ~means[:, None]

    equal = np.repeat((equality | mesh.tight)[:, None], mesh.degree, axis=1)
    equal[:-1, -1] |= mesh.tight[1:] & bolza.holds_states & (mesh.kinds[1:-1, None] == MOVING)
    equal[:-1, -1] |= mesh.tangent[1:] == CROSSING
    first, second = bolza.corner_pairs.T
    equal[..., second] = equal[..., first]

    edges = ((numbers.held & starts) @ holds) & varying | (steps & ~means)
    lines = (mesh.shapes == 2) @ holds & ~((mesh.shapes > 2) @ holds) & (mesh.degree > 2)
    edges |= lines & varying
    edges |= (mesh.kinds[:-1, None] == FIXED) & used(path, e.t) & on_states
    for k, group in Resets(bolza, numbers.inputs, mesh.breaks).groups.items():
        edges[k] |= used(path, e.x[np.flatnonzero(jumping_states(bolza, group))]) & on_states
    chosen = used(path, e.w) | (used(path, e.x) & used(e.initial, e.w).any())
    edges[0] = np.where(on_states, chosen, edges[0])
    return Places(nodes, equal, edges & ~equality, means)


def coinciding(
    form: StandardForm, path: tuple[Array, ...], sizes: Sizes
) -> list[tuple[int, int, Array]]:
    """Pairs of limits that leave a control no room, as u <= ramp and u >= ramp do; and where.

    A barrier needs room between them, so at those points (t, x, u, p) they become one equality.
    That is only for a warm start: a cold one needs the room that its slacks give.
    """
    bolza, (t, x, u, p) = form.bolza, path
    stated = [not (c.auxiliary or c.equality) for c in bolza.path_constraints]
    own = np.flatnonzero(stated & ~bolza.on_states)
    holds = bolza.path_controls[own]
    alike: dict[bytes, list[int]] = {}
    for j, row in zip(own.tolist(), holds, strict=True):
        alike.setdefault(row.tobytes(), []).append(j)
    pairs = [
        pair
        for same in alike.values()
        if len(same) <= _MOST_ALIKE
        for pair in combinations(same, 2)
    ]
    if not pairs:
        return []
    moved = t, x + _ELSEWHERE * sizes.states, u + _ELSEWHERE * sizes.controls, p
    excess = np.array([bolza.along(*at)[3] for at in (path, moved)])
    found = [
        (i, j, (np.abs(excess[..., i] + excess[..., j]) <= _ROUNDING * sizes.path[i]).all(axis=0))
        for i, j in pairs
    ]
    return [pair for pair in found if pair[2].any()]


def gathered(masses: Array, imposed: Array) -> Array:
    """The masses (intervals, nodes, constraints), each moved on to its next `imposed` node."""
    totals, found = np.cumsum(flat(masses), axis=0), np.zeros(flat(masses).shape)
    for j, at in enumerate(flat(imposed).T):
        found[at, j] = np.diff(totals[at, j], prepend=0.0)
    return found.reshape(masses.shape)
