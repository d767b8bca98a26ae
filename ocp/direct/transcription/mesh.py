"""The mesh: its breaks, which of them may move, and the form of each control in each interval."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ocp.model.events.echoes import echoes
from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import distinct, impulse_times, known_times
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import distances, shorter_sides, subdivide
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import ties_of

Integers = NDArray[np.int64]

# A loose break keeps its relative place between the fixed or moving ones on either side.
LOOSE, FIXED, MOVING = 0, 1, 2
# A positive shape is the number of coefficients of the control's polynomial.
LOWER, UPPER = 0, -1
CROSSING = -1  # as a tangency: a corner is crossed at the start of the interval, at any slope
CONTINUOUS = -2  # as a tangency: the control that held the limit has just run into its bound
# Of the horizon, for a junction in one solve. Where waves follow each other the objective is far
# from convex in these times, and a free Newton step throws them months away.
MOVE_LIMIT = 0.02
_MOST_KINKS = 12  # that delays may add to a first mesh, beside the jumps


@dataclass(frozen=True, eq=False)
class Mesh:
    """`reach` is how far a moving break may go in one solve, as a share of the horizon.

    In a `survey`, steps meet a constraint only in the mean over their interval. Held to it at every
    node they would waste part of a supply, and so miss whole arcs.

    `handovers` are breaks at which a supply passes from one control to another.
    """

    breaks: Array  # (intervals + 1,)
    kinds: Integers  # (intervals + 1,)
    shapes: Integers  # (intervals, controls)
    tight: Array  # (intervals, path constraints): where an inequality is known to bind
    tangent: (
        Integers  # (intervals, path constraints): how many of its derivatives vanish at the start
    )
    degree: int
    survey: bool = False
    reach: float = MOVE_LIMIT
    handovers: tuple[float, ...] = ()

    @property
    def widths(self) -> Array:
        """The width of each interval."""
        return np.diff(self.breaks)

    @property
    def reaching_a_bound(self) -> Array:
        """(intervals - 1, controls): whether each is free at every node, and next at a bound."""
        return np.asarray((self.shapes[:-1] == self.degree) & (self.shapes[1:] <= 0))

    def split(self, pieces: Array) -> Mesh:
        """The mesh with interval k in pieces[k] equal parts."""
        return self.with_breaks(subdivide(self.breaks, pieces.astype(int)))

    def with_breaks(self, breaks: Array) -> Mesh:
        """The mesh on other breaks. Each new interval is like the old one at its middle."""
        kinds = np.full(len(breaks), LOOSE)
        anchored = (self.kinds != LOOSE) & np.isin(self.breaks, breaks, assume_unique=True)
        kinds[np.searchsorted(breaks, self.breaks[anchored])] = self.kinds[anchored]
        owner = np.searchsorted(self.breaks, (breaks[1:] + breaks[:-1]) / 2) - 1
        return replace(
            self,
            breaks=breaks,
            kinds=kinds,
            shapes=self.shapes[owner],
            tight=self.tight[owner],
            tangent=self.tangent[owner] * (kinds[:-1, None] == MOVING),
        )


def graded(count: int) -> Array:
    """Breaks on [0, 1] that close up towards both ends, where controls leave their bounds."""
    s = np.linspace(0, 1, count + 1)
    return np.asarray(0.15 * s + 0.85 * (1 - np.cos(np.pi * s**0.85)) / 2)


def coarsened(breaks: Array, count: int) -> Array:
    """The breaks of `count` intervals, each of which joins about as many of the old ones."""
    return np.asarray(breaks[np.linspace(0, len(breaks) - 1, count + 1).round().astype(int)])


def clear_of(loose: Array, anchors: Array) -> Array:
    """The inner `loose` breaks, but for those that would leave a sliver by an anchor."""
    return np.asarray(loose[1:-1][distances(loose[1:-1], anchors) > shorter_sides(loose) / 3])


def first_mesh(form: StandardForm, inputs: Array, loose: Array, degree: int) -> Mesh:
    """The `loose` breaks, which span the horizon, others at pulses, and fixed ones at switches."""
    equations, numbers, start, end = form.equations, form.numbers, loose[0], loose[-1]
    known = known_times(equations, numbers, inputs, end)
    if equations.delays:
        known = _with_echoes(form, inputs, known, loose[[0, -1]])
    breaks = np.concatenate([[start], merged(known, clear_of(loose, known)), [end]])
    breaks = with_pulses(equations, inputs, breaks)
    kinds = np.where(np.isin(breaks, known, assume_unique=True), FIXED, LOOSE)
    kinds[[0, -1]] = FIXED
    shapes = np.where(numbers.movable, np.where(numbers.held, 1, degree), LOWER)
    shapes[list(numbers.delayed)] = degree
    count = len(breaks) - 1
    tight = np.zeros((count, len(form.bolza.path_constraints)), dtype=bool)
    return Mesh(breaks, kinds, np.tile(shapes, (count, 1)), tight, 0 * tight, degree)


def _with_echoes(form: StandardForm, inputs: Array, known: Array, span: Array) -> Array:
    """The known times, and those at which a lag makes a rate or a control jump.

    The milder kinks that follow from these are added while they are few; refinement finds the rest.
    """
    ties, jumps = ties_of(form), np.append(span[0], impulse_times(form.equations, inputs))
    of_controls = ties.lags[ties.of_controls]
    forward = [np.add.outer(jumps, ties.lags), np.add.outer(known, of_controls)]
    known = distinct(merged(known, *forward), *span)
    backward = [span[1] - ties.lags, np.subtract.outer(known, of_controls)]
    milder = echoes(known, ties.lags, span, 1, _MOST_KINKS)
    return distinct(merged(known, *backward, milder if len(milder) <= _MOST_KINKS else []), *span)
