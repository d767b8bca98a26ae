"""Bang-bang, singular and boundary arcs of controls in which H is not convex.

A control that is free at every node rings on such arcs, and can beat the true optimum by abusing
the quadrature. So these controls are first *surveyed* as step functions, which cannot. The arcs
are read off the steps. Then each junction becomes a moving break, the control is fixed on its bang
arcs, and on singular arcs it is a polynomial of lower degree than the state.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ocp.direct.estimate import Estimate
from ocp.direct.mesh import FIXED, LOOSE, LOWER, MOVING, UPPER, Mesh
from ocp.direct.refinement import Run, Stalled
from ocp.direct.transcription import SHORTEST_PHASE, Iterate
from ocp.model.batch import Array
from ocp.model.problem import Problem
from ocp.solution.activity import runs
from ocp.solution.curve import subdivide
from ocp.solution.trajectory import Trajectory

_SURVEY_INTERVALS = 40
_SINGULAR = 3  # coefficients
_BRIEF = 2  # a stretch of no more steps between the bounds is a switch that the steps blur
_ATTEMPTS = 3

Arcs = list[tuple[float, int]]  # the start and the shape of each


def solve_switching(
    run: Run, mesh: Mesh, guess: Trajectory, switching: Array
) -> tuple[Iterate, Estimate]:
    """Solve a problem in which the `switching` controls may jump."""
    even = np.ceil(mesh.widths / np.ptp(mesh.breaks) * _SURVEY_INTERVALS - 0.3).clip(1)
    mesh = mesh.with_breaks(subdivide(mesh.breaks, even.astype(int)))
    mesh = replace(mesh, shapes=np.where(switching, 1, mesh.shapes))
    for _ in range(_ATTEMPTS):
        base = _resolve_states(run, run.solve(mesh, guess))
        survey = base
        for _ in range(2):
            pieces = np.where(_unclear(run.problem, survey, switching), 3, 1)
            if pieces.max() > 1:
                mesh = survey.mesh.with_breaks(subdivide(survey.mesh.breaks, pieces))
                survey = run.solve(mesh, survey.trajectory)
        try:
            mesh = _structured(run.problem, survey, base.mesh, switching)
            return run.refine(_without_empty_phases(run, run.solve(mesh, survey.trajectory)))
        except Stalled as stalled:
            if stalled.found is not None and stalled.found.error <= run.tol:
                raise
        guess, pieces = survey.trajectory, np.full(len(survey.mesh.widths), 2)
        mesh = survey.mesh.with_breaks(subdivide(survey.mesh.breaks, pieces))
    # No finite structure was found, as when the control chatters. Steps still converge.
    return run.refine(run.solve(survey.mesh, guess))


def _resolve_states(run: Run, iterate: Iterate) -> Iterate:
    """Refine until the states are roughly right, without which the steps mean nothing."""
    for _ in range(8):
        found = run.assess(iterate)
        excess = np.maximum(found.states, found.costates / 10) / 1e-3
        if excess.max() <= 1 or len(excess) > 1000:
            break
        pieces = np.where(excess > 0.5, np.ceil(excess**0.2).clip(2, 4), 1).astype(int)
        mesh = iterate.mesh.with_breaks(subdivide(iterate.mesh.breaks, pieces))
        iterate = run.solve(mesh, iterate.trajectory)
    return iterate


def _labels(problem: Problem, survey: Iterate, control: int) -> tuple[Array, Array]:
    """The shape that each step suggests, and the steps' heights."""
    u = survey.trajectory.controls.coefficients[:, 0, control]
    lower, upper = problem.numbers.lower[control], problem.numbers.upper[control]
    near = 1e-3 * min(upper - lower, max(np.ptp(u), np.abs(u).max()))
    holds = problem.bolza.path_controls
    mixed = survey.binding[:, holds[:, control]].any(axis=1)
    bounded = mixed | survey.binding[:, ~holds.any(axis=1)].any(axis=1)
    labels = np.where(bounded, survey.mesh.degree, _SINGULAR)
    labels = np.where(u - lower <= near, LOWER, np.where(upper - u <= near, UPPER, labels))
    # A single step does not interrupt an arc between the bounds.
    for k in range(1, len(u) - 1):
        if labels[k - 1] == labels[k + 1] > 0:
            labels[k] = labels[k - 1]
    return labels, u


def _unclear(problem: Problem, survey: Iterate, switching: Array) -> Array:
    """The steps at a junction."""
    unclear = np.zeros(len(survey.mesh.widths), dtype=bool)
    for control in np.flatnonzero(switching).tolist():
        labels = _labels(problem, survey, control)[0]
        change = labels[1:] != labels[:-1]
        unclear[1:] |= change
        unclear[:-1] |= change
        unclear[[0, -1]] |= labels[[0, -1]] > 0
    return unclear


def _arcs(problem: Problem, survey: Iterate, control: int) -> Arcs:
    labels, u = _labels(problem, survey, control)
    breaks, widths = survey.mesh.breaks, survey.mesh.widths
    lower, upper = problem.numbers.lower[control], problem.numbers.upper[control]
    arcs: Arcs = []
    for first, last in runs(np.minimum(labels, 1)):
        start, end = breaks[first], breaks[last]
        before = labels[first - 1] if first else None
        after = labels[last] if last < len(u) else None
        if labels[first] <= 0:
            arcs.append((start, labels[first]))
        elif last - first <= _BRIEF and np.isfinite(upper - lower):
            # The same effort as the steps, spent at the bounds.
            high = widths[first:last] @ (u[first:last] - lower) / (upper - lower)
            spent = {UPPER: high, LOWER: end - start - high}
            if before == after and before is not None:
                other = LOWER + UPPER - before
                middle = (start + end) / 2
                arcs += [(middle - spent[other] / 2, other), (middle + spent[other] / 2, before)]
            else:
                opening = before if before is not None else LOWER + UPPER - (after or LOWER)
                arcs += [(start, opening), (start + spent[opening], LOWER + UPPER - opening)]
        else:
            inner = [(a + first, b + first) for a, b in runs(labels[first:last])]
            inner = [(a, b) for a, b in inner if b - a > _BRIEF] or [(first, last)]
            arcs += [
                (breaks[a] if n else start, labels[a:b].max()) for n, (a, b) in enumerate(inner)
            ]
    return [arc for n, arc in enumerate(arcs) if n == 0 or arc[1] != arcs[n - 1][1]]


def _structured(problem: Problem, survey: Iterate, base: Mesh, switching: Array) -> Mesh:
    """A mesh with a moving break at each junction, and half the loose breaks of `base`."""
    mesh = survey.mesh
    horizon = np.ptp(mesh.breaks)
    arcs = {int(i): _arcs(problem, survey, int(i)) for i in np.flatnonzero(switching)}
    anchors = mesh.breaks[mesh.kinds != LOOSE]
    for time in sorted(start for found in arcs.values() for start, _ in found[1:]):
        if np.abs(anchors - time).min() > 10 * SHORTEST_PHASE * horizon:
            anchors = np.append(anchors, time)
    loose = mesh.breaks[0] + (base.breaks - base.breaks[0]) * horizon / np.ptp(base.breaks)
    room = np.minimum(np.diff(loose)[1:], np.diff(loose)[:-1])
    apart = np.abs(loose[1:-1, None] - anchors).min(axis=1) > room
    new = mesh.with_breaks(np.union1d(anchors, loose[1:-1][apart][::2]))
    kinds = np.where((new.kinds == LOOSE) & np.isin(new.breaks, anchors), MOVING, new.kinds)
    shapes, middles = new.shapes.copy(), (new.breaks[1:] + new.breaks[:-1]) / 2
    for control, found in arcs.items():
        starts, forms = np.array(found).T
        shapes[:, control] = forms[np.searchsorted(starts, middles) - 1]
    # A row that binds on fixed controls alone would have no multiplier, so they stay free.
    holds = problem.bolza.path_controls
    tied = survey.binding[np.searchsorted(mesh.breaks, middles) - 1] @ holds
    shapes = np.where(tied & switching & (shapes <= 0), mesh.degree, shapes)
    return replace(new, kinds=kinds, shapes=shapes)


def _without_empty_phases(run: Run, iterate: Iterate) -> Iterate:
    """Drop the arcs that the optimiser shrank to nothing."""
    while True:
        mesh = iterate.mesh
        anchors = np.flatnonzero(mesh.kinds != LOOSE)
        keep = np.ones(len(mesh.breaks), dtype=bool)
        for first, last in itertools.pairwise(anchors):
            if mesh.breaks[last] - mesh.breaks[first] < 10 * SHORTEST_PHASE * np.ptp(mesh.breaks):
                if mesh.kinds[last] == MOVING and last != anchors[-1]:
                    keep[first + 1 : last + 1] = False
                elif mesh.kinds[first] != FIXED:
                    keep[first:last] = False
        if keep.all():
            return iterate
        breaks = mesh.breaks[keep]
        owner = np.searchsorted(mesh.breaks, (breaks[1:] + breaks[:-1]) / 2) - 1
        kinds, shapes = mesh.kinds[keep], mesh.shapes[owner]
        idle = np.append(np.append(False, (shapes[1:] == shapes[:-1]).all(axis=1)), False)
        kinds = np.where(idle & (kinds == MOVING), LOOSE, kinds)
        iterate = run.solve(
            replace(mesh, breaks=breaks, kinds=kinds, shapes=shapes), iterate.trajectory
        )
