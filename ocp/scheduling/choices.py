"""The choices that make up a schedule: one for each period of each control with levels.

A schedule is an integer array, (choices,), in order of time. Each entry is a *rank*: the position
of the chosen level among the control's sorted levels. A batch is (schedules, choices). In the
*relaxed* problem a control may take any value between its lowest and highest levels.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.schedules import period_count, period_of, period_values

RANK = np.int16
_ON_A_LEVEL = 1e-4  # a relaxed control within this fraction of the spacing is on the level


class Choices:
    """`control`, `period`, `start` and `counts` (the number of levels) are each (choices,)."""

    def __init__(self, form: StandardForm, end: float) -> None:
        self.form, numbers = form, form.numbers
        found = sorted(
            (numbers.start + k * numbers.every[i], i, k)
            for i in numbers.levelled
            for k in range(period_count(numbers, i, end))
        )
        self.start, self.control, self.period = map(np.array, zip(*found, strict=True))
        self.levels = [numbers.levels[i] for i in self.control]
        self.counts = np.array([len(levels) for levels in self.levels])
        self.of = {i: np.flatnonzero(self.control == i) for i in numbers.levelled}

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def schedules(self) -> int:
        """How many there are."""
        return math.prod(self.counts.tolist())

    def at(self, control: int, t: Array) -> Array:
        """The choice that sets a control at each time."""
        own = self.of[control]
        return np.asarray(own[period_of(self.form.numbers, control, t, len(own))])

    def values(self, schedule: Array) -> Array:
        """The level of each choice."""
        return np.array([levels[k] for levels, k in zip(self.levels, schedule, strict=True)])

    def gradual(self, schedules: Array) -> Array:
        """Whether each schedule, or its first choices, keeps the limits on change."""
        kept = np.ones(len(schedules), dtype=bool)
        for i in self.of.keys() & self.form.numbers.changes.keys():
            (down, up, before), levels = self.form.numbers.changes[i], self.form.numbers.levels[i]
            values = levels[schedules[:, self.of[i][self.of[i] < schedules.shape[1]]]]
            steps = np.diff(values, prepend=values[:, :1] if before is None else before)
            rounding = _ON_A_LEVEL * np.ptp(levels)
            kept &= ((-down - rounding <= steps) & (steps <= up + rounding)).all(axis=1)
        return kept

    def ranks(self, trajectory: Trajectory) -> Array:
        """Where a policy stands among the levels: 1.5 is halfway from the second to the third."""
        numbers, ranks = self.form.numbers, np.zeros(len(self))
        for i, own in self.of.items():
            values, levels = period_values(numbers, trajectory, i), numbers.levels[i]
            values = values[np.minimum(self.period[own], len(values) - 1)]
            ranks[own] = np.interp(values, levels, np.arange(len(levels)))
        return np.where(np.abs(ranks - ranks.round()) < _ON_A_LEVEL, ranks.round(), ranks)

    def roundings(self, trajectory: Trajectory) -> Array:
        """A policy's schedules: by sum-up rounding (Sager 2005), to the nearest, up and down."""
        ranks, summed = self.ranks(trajectory), np.zeros(len(self))
        for i, own in self.of.items():
            levels, owed = self.form.numbers.levels[i], 0.0
            for j in own:
                owed += np.interp(ranks[j], np.arange(len(levels)), levels)
                summed[j] = k = np.abs(levels - owed).argmin()
                owed -= levels[k]
        return np.array([summed, ranks.round(), np.ceil(ranks), np.floor(ranks)], dtype=RANK)

    def neighbours(self, schedule: Array, end: float = np.inf) -> Array:
        """Those with another level in one period, or with two successive periods exchanged.

        Only the periods that begin before `end` are changed.
        """
        changes = [
            {j: k} for j, count in enumerate(self.counts) for k in range(count) if k != schedule[j]
        ]
        changes += [
            {a: schedule[b], b: schedule[a]}
            for own in self.of.values()
            for a, b in itertools.pairwise(own.tolist())
            if schedule[a] != schedule[b]
        ]
        changes = [change for change in changes if self.start[max(change)] < end]
        found = np.tile(schedule, (len(changes), 1))
        for row, change in zip(found, changes, strict=True):
            row[list(change)] = list(change.values())
        return found

    def pairs(self, schedule: Array) -> Iterator[Array]:
        """Those with two choices each moved by one level, the closest in time first."""
        for gap in range(1, len(self)):
            first = np.arange(len(self) - gap)
            for steps in ((1, -1), (-1, 1), (1, 1), (-1, -1)):
                found = np.tile(schedule, (len(first), 1))
                found[first, first] += steps[0]
                found[first, first + gap] += steps[1]
                yield from found[((found >= 0) & (found < self.counts)).all(axis=1)]

    def narrowed(self, form: StandardForm, lowest: Array, highest: Array) -> StandardForm:
        """The form in which each choice is free between its levels in two schedules."""
        bounds = np.column_stack([self.values(lowest), self.values(highest)])
        by_period = {i: bounds[own] for i, own in self.of.items()}
        return replace(form, numbers=replace(form.numbers, by_period=by_period))

    def imposed(self, schedule: Array, controls: Curve) -> Curve:
        """The controls with the schedule in them. Their breaks must hold those of its periods."""
        coefficients, values = controls.coefficients.copy(), self.values(schedule)
        middles = (controls.breaks[1:] + controls.breaks[:-1]) / 2
        for i in self.of:
            coefficients[:, :, i] = 0.0
            coefficients[:, 0, i] = values[self.at(i, middles)]
        return Curve(controls.breaks, coefficients)

    def change(self, old: Array, new: Array) -> str:
        """In words, what makes one schedule of the other."""
        names, values = self.form.equations.controls, self.values(new)
        return " and ".join(
            f"{names[self.control[j]]} = {values[j]:g} in the period from t = {self.start[j]:.5g}"
            for j in np.flatnonzero(old != new)
        )
