"""Which side of a threshold a state goes on to, or whether it slides along it (Filippov 1988).

With f- and f+ the rates on the two sides of a gap g, the state slides where both push it back:

    dg/dt > 0 under f-,   dg/dt < 0 under f+;        then dx/dt = f- + α·(f+ - f-)

The *share* α, from 0 to 1, keeps dg/dt = 0. It is the part of the time that ever faster switching
would spend on the + side, so any other formula is averaged with the same share. Along several gaps
at once each has its own share, which is exact if their effects add up.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp.errors import SolveError
from ocp.numerics.batch import Array
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.triggered.conditions import Conditions, conditions_of

NOT_SLIDING = -1.0  # in the place of a share
_PARALLEL = 1e-9  # two gaps whose unit gradients differ by less mark the same surface
_ADDITIVE = 1e-8  # of the rates
_BESIDE = 1e-12  # of a gap's terms: how far off its surface a formula is read, on either side
_PROJECTIONS = 2  # Newton steps onto a surface, from a point that has drifted by the tolerance


class Point(NamedTuple):
    """One time, as an array of one, with the state, the controls, the inputs and du/dt there."""

    t: Array
    x: Array
    u: Array
    p: Array
    pace: Array


class Surface(NamedTuple):
    """Comparisons whose gaps vanish together, and the sign of each when the first is positive."""

    members: Array
    signs: Array


@dataclass(frozen=True, eq=False)
class Mode:
    """The side of each gap; and the surfaces along which the state slides, whose sides are 0."""

    sides: Array
    surfaces: tuple[Surface, ...] = ()

    @property
    def sliding(self) -> tuple[int, ...]:
        """The first gap of each surface."""
        return tuple(int(surface.members[0]) for surface in self.surfaces)

    def beside(self, *above: Surface) -> Array:
        """The sides just above these surfaces, and just below the others."""
        sides = self.sides.copy()
        for surface in self.surfaces:
            sides[surface.members] = surface.signs * (1 if any(surface is s for s in above) else -1)
        return sides

    def truths(self, conditions: Conditions) -> Array:
        """Those below all the surfaces, and then those above each one in turn."""
        rows = [self.beside(), *map(self.beside, self.surfaces)]
        return np.concatenate([conditions.truths_on(sides) for sides in rows])

    def placed(self, surface: Surface, side: int, slides: bool = False) -> Mode:
        """The mode with the state on this side of one surface."""
        sides, others = self.sides.copy(), tuple(s for s in self.surfaces if s is not surface)
        sides[surface.members] = side * surface.signs
        return replace(self, sides=sides, surfaces=(*others, surface) if slides else others)


def mode_from(conditions: Conditions, point: Point, sides: Array, on: Array) -> Mode:
    """The mode in which a state goes on from a point at which the gaps `on` are 0."""
    mode = Mode(sides)
    if not on.any():
        return mode
    gradients = conditions.gradients(*point[:4], conditions.truths_on(sides))[0]
    surfaces = _surfaces(gradients, np.flatnonzero(on))

    def growth(mode: Mode, surface: Surface) -> float:
        rate = conditions.sliding(mode.sliding)(*point[:4], mode.truths(conditions), point.pace)[0]
        return float(gradients[surface.members[0]] @ np.concatenate([rate[0], point.pace, [1]]))

    for _ in surfaces:  # what happens at one may change what happens at another
        before = mode
        for surface in surfaces:
            below, above = (growth(mode.placed(surface, side), surface) for side in (-1, 1))
            if below > 0 > above:
                mode = mode.placed(surface, 0, slides=True)
            elif below < 0 < above or below * above == 0 > below - above:  # neither side attracts
                mode = mode.placed(surface, int(sides[surface.members[0]]))
            else:
                mode = mode.placed(surface, int(np.sign(np.nan_to_num(below + above))))
        if (mode.sides == before.sides).all() and mode.sliding == before.sliding:
            break
    _check_additive(conditions, point, mode)
    return mode


def onto_surfaces(conditions: Conditions, point: Point, mode: Mode) -> Array:
    """The state, put on the surfaces that it slides along: an event stops just past them."""
    if not mode.surfaces:
        return point.x
    at, gaps = (*point[:4], conditions.truths_on(mode.sides)), list(mode.sliding)
    gradients = conditions.gradients(*at)[0, gaps]
    if gradients[:, len(point.x) :].any():  # the surface moves, and the point is a moment late
        return point.x
    normals = gradients[:, : len(point.x)]
    return np.asarray(point.x - np.linalg.pinv(normals) @ conditions.values(*at)[0][0, gaps])


def _surfaces(gradients: Array, gaps: Array) -> list[Surface]:
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    units, surfaces = gradients / np.where(lengths > 0, lengths, 1.0), []
    while len(gaps):
        cosines = units[gaps] @ units[gaps[0]]
        alike = (np.abs(cosines) > 1 - _PARALLEL) | (gaps == gaps[0])
        surfaces.append(Surface(gaps[alike], np.where(cosines[alike] < 0, -1, 1)))
        gaps = gaps[~alike]
    return surfaces


def _check_additive(conditions: Conditions, point: Point, mode: Mode) -> None:
    if len(mode.surfaces) < 2:
        return
    rows = [mode.beside(), mode.beside(*mode.surfaces), *map(mode.beside, mode.surfaces)]
    below, above, *each = (
        conditions.rates(*point[:4], conditions.truths_on(sides))[0][0] for sides in rows
    )
    missed = np.abs(above - below - sum(one - below for one in each))
    if (missed > _ADDITIVE * np.abs([below, above, *each]).max(axis=0)).any():
        raise SolveError(
            f"At t = {point.t[0]:.6g} the state is held on {len(each)} thresholds at once whose "
            "effects multiply, and the equations do not say how it moves then. Smooth one, as in "
            "(1 + tanh((I - level)/width))/2 for if(I > level, 1, 0)."
        )


def averaged(
    form: StandardForm,
    trajectory: Trajectory,
    function: Callable[[Array], Array],
    path: tuple[Array, ...],
) -> Array:
    """`function(x)` at the points `path`; where the state slides, its mean over the two sides."""
    t, x, u, p = path
    values = function(x)
    if trajectory.shares is None or not values.size:
        return values
    conditions, shares = conditions_of(form.bolza), trajectory.shares(t)
    slides = shares > NOT_SLIDING / 2
    truths = np.zeros((len(t), conditions.count))
    for _ in range(conditions.count * conditions.nested):
        gaps = np.nan_to_num(conditions.values(t, x, u, p, truths)[0])
        truths = np.array([conditions.truths_on(row) for row in np.sign(gaps).astype(int)])

    def beside(rows: Array, gaps: Array, sides: Array) -> Array:
        moved = x.copy()
        for _ in range(_PROJECTIONS):
            at = (t[rows], moved[rows], u[rows], p, truths[rows])
            g, terms = (a[:, gaps] for a in conditions.values(*at))
            normals = conditions.gradients(*at)[:, gaps, : x.shape[1]]
            terms = np.maximum(terms, _BESIDE * np.abs(x).max() * np.abs(normals).max(axis=2))
            moved[rows] += (np.linalg.pinv(normals) @ (sides * _BESIDE * terms - g)[..., None])[
                ..., 0
            ]
        return np.asarray(function(moved)[rows])

    for pattern in {tuple(row) for row in slides[slides.any(axis=1)].tolist()}:
        rows, gaps = (slides == pattern).all(axis=1), np.flatnonzero(pattern)
        below = beside(rows, gaps, -np.ones(len(gaps)))
        values[rows] = below + sum(
            shares[rows, gap, None].clip(0, 1)
            * (beside(rows, gaps, np.where(gaps == gap, 1, -1)) - below)
            for gap in gaps
        )
    return values
