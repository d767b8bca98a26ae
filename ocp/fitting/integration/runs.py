"""Runs of one system for many parameter values, which advance side by side."""

from __future__ import annotations

import numpy as np

from ocp.fitting.integration.methods import DEGREE
from ocp.fitting.integration.stepping import NEVER, ROOM_TO_FALL, System, attempts
from ocp.numerics.batch import Array, evaluate_each

_AT_ONCE, _AT_ONCE_IF_BRIEF = 24, 4  # attempts in one call of the graph
_LEAST_STEPS = 32  # over the whole run, so that no step passes over a change in a formula
_MAX_ATTEMPTS = 100_000  # of one run, besides those that its stops need
_FIRST_RACE = 40  # calls, after which a run may be stiff. Few others take as many
_IMPLICIT_COST = 10  # of an implicit step, in explicit ones
_FIRST_CAPACITY = 128


def resolution(start: float, end: float) -> float:
    """Times in this span that differ by less count as one."""
    return 1e-11 * (end - start) + 1e-15 * max(abs(start), abs(end))


class Runs:
    """Each run has a row of `y`, of the parameters `p` and of `stops`, which no step crosses.

    `t` is the time that each has reached.
    """

    def __init__(
        self, system: System, y: Array, p: Array, stops: Array, span: Array, tol: float
    ) -> None:
        self.system, self.p, self.span, self.close = system, p, span, resolution(*span)
        count, longest = len(y), (span[1] - span[0]) / _LEAST_STEPS
        self._position = np.hstack([np.tile([span[0], longest / 8, 1], (count, 1)), y])
        self.t, self.y = self._position[:, 0], self._position[:, 3:]
        self.failed = ~np.isfinite(y).all(axis=1)
        self._stops = np.sort(np.hstack([stops, np.full((count, 1), NEVER)]).clip(max=NEVER))
        floors = ROOM_TO_FALL * _yardsticks(y[:, : system.size // system.layers])
        self._settings = np.hstack([np.tile([tol, self.close, longest], (count, 1)), floors])
        self._stiff = np.zeros(count, dtype=bool)
        self._attempts = 0

        # Before the first step, each path is constant.
        self._records: list[tuple[Array, Array]] = []
        self.jump(np.zeros(y.shape))
        first = self._records[0][1]
        self._starts, self._pieces = np.empty((count, 0)), np.empty((count, 0))
        if system.delayed:
            self._make_room(_FIRST_CAPACITY)
            self._starts[:, 0] = first[:, 0]
            piece = np.hstack([first[:, :2], y[:, system.delayed]])
            self._pieces[:, : piece.shape[1]] = piece

    def jump(self, change: Array) -> None:
        """Add to y. This is recorded as a step, which the next replaces as it starts there too."""
        record = np.zeros((len(self.y), 2 + (DEGREE + 1) * self.system.size))
        line = np.column_stack([self.t, np.full(len(self.y), np.ptp(self.span)), self.y, change])
        record[:, : line.shape[1]] = line
        self._records.append((np.arange(len(self.y)), record))
        self.y += change

    def advance(self, until: Array) -> None:
        """Take each run to its own time. One that cannot get there is marked as `failed`."""
        brief = (until - self.t).max() < (self.span[1] - self.span[0]) / _LEAST_STEPS
        count, calls, race = _AT_ONCE_IF_BRIEF if brief else _AT_ONCE, 0, _FIRST_RACE
        while (going := ~self.failed & (until > self.t + self.close)).any():
            progress = self._call(going, until, count)
            if (calls := calls + 1) == race:
                # Each run tries the other method, and keeps the one that gets further for its cost.
                self._stiff ^= going
                other = self._call(going & ~self.failed, until, _AT_ONCE) * count / _AT_ONCE
                cost = np.where(self._stiff, _IMPLICIT_COST, 1 / _IMPLICIT_COST)
                self._stiff ^= going & (other < cost * progress)
                race *= 2
            self._attempts += count
            if self._attempts > _MAX_ATTEMPTS + _AT_ONCE * self._stops.shape[1]:
                self.failed |= until > self.t + self.close

    def _call(self, going: Array, until: Array, count: int) -> Array:
        """Make so many attempts in these runs. Returns how far each run got."""
        before, shortest = self.t.copy(), self._position[:, 1] <= self.close
        if self.system.delayed and self._position[:, 2].max() + count >= self._starts.shape[1]:
            self._make_room(self._starts.shape[1])
        for stiff in (False, True):
            if len(runs := np.flatnonzero(going & (self._stiff == stiff))):
                self._attempt(runs, stiff, until[runs], count)
        # The shortest step is rejected only if its values are not finite.
        self.failed |= going & shortest & (self.t == before)
        return np.asarray(self.t - before)

    def _attempt(self, runs: Array, stiff: bool, until: Array, count: int) -> None:
        passed = np.sum(self._stops[runs] <= self.t[runs, None] + self.close, axis=1)
        ahead = np.minimum(passed[:, None] + np.arange(count), self._stops.shape[1] - 1)
        stops = np.column_stack([self._stops[runs[:, None], ahead], until])
        past = np.hstack([self._starts[runs], self._pieces[runs]])
        function = attempts(self.system, stiff, count, self._starts.shape[1])
        found = evaluate_each(
            function, self._position[runs], stops, self._settings[runs], self.p[runs], past
        )
        for kept in (self._position, self._starts, self._pieces):
            kept[runs], found = found[:, : kept.shape[1]], found[:, kept.shape[1] :]
        records = found.reshape(len(runs), count, -1)
        accepted = records[:, :, 0] < NEVER
        self._records.append((np.repeat(runs, accepted.sum(axis=1)), records[accepted]))

    def _make_room(self, steps: int) -> None:
        self._starts = np.pad(self._starts, [(0, 0), (0, steps)], constant_values=NEVER)
        self._pieces = np.pad(self._pieces, [(0, 0), (0, steps * self.system.piece_size)])

    def paths(self) -> Paths:
        """The solutions so far."""
        runs, records = map(np.concatenate, zip(*self._records, strict=True))
        order = runs.argsort(kind="stable")
        self._records = [(runs[order], records[order])]
        return Paths(*self._records[0], self.span)


def _yardsticks(first: Array) -> Array:
    """The size of each initial value; for one that is 0, the least of its run's others."""
    sizes = np.where(np.abs(first) > 0, np.abs(first), np.inf)
    least = sizes.min(axis=1, keepdims=True)
    return np.where(np.isfinite(sizes), sizes, np.where(np.isfinite(least), least, 1.0))


class Paths:
    """The steps of all runs, in order. At a jump, a path has the value that comes after it.

    Every method takes times as (runs, times), and gives (runs, times, components).
    """

    def __init__(self, runs: Array, records: Array, span: Array) -> None:
        self.steps, self._span = len(records), span
        self._start, self._length = records[:, 0], records[:, 1]
        self._polynomials = records[:, 2:].reshape(len(records), DEGREE + 1, -1)
        self._keys = self._key(runs, self._start)

    def _key(self, runs: Array, t: Array) -> Array:
        """One rising sequence for all runs, so that one search serves them all."""
        return np.asarray(2 * runs + (t - self._span[0]) / (self._span[1] - self._span[0]))

    def _locate(self, t: Array) -> tuple[Array, Array]:
        """The step that holds each time, and how far along it the time lies."""
        t = t.clip(*self._span)
        keys = self._key(np.arange(len(t))[:, None], t + resolution(*self._span))
        step = self._keys.searchsorted(keys, side="right") - 1
        return step, ((t - self._start[step]) / self._length[step])[..., None]

    def _rise(self, step: Array, s: Array, components: Array) -> Array:
        """By how much the components have changed since the step began."""
        polynomials = self._polynomials[:, :, components]
        rise = polynomials[:, DEGREE].take(step, axis=0) * s
        for power in range(DEGREE - 1, 0, -1):
            rise += polynomials[:, power].take(step, axis=0)
            rise *= s
        return np.asarray(rise)

    def values(self, t: Array, components: Array) -> Array:
        """The components at the times."""
        step, s = self._locate(t)
        first = self._polynomials[:, 0, components].take(step, axis=0)
        return np.asarray(first + self._rise(step, s, components))

    def slopes(self, t: Array, components: Array) -> Array:
        """Their derivatives by time."""
        step, s = self._locate(t)
        polynomials = self._polynomials[:, :, components]
        terms = (k * polynomials[step, k] * s ** (k - 1) for k in range(1, DEGREE + 1))
        return np.asarray(sum(terms) / self._length[step, None])

    def changes(self, t: Array, before: Array, after: Array, components: Array) -> Array:
        """How much the components change from each time `t[:, before]` to `t[:, after]`.

        The steps between are added up. A difference of values would lose the digits of a total in
        a trough.
        """
        step, s = self._locate(t)
        rise = self._rise(step, s, components)
        first, last = step[:, before], step[:, after]
        whole = self._polynomials[:, 1:, components].sum(axis=1)
        between = np.add.reduceat(whole, np.stack([first, last], axis=-1).ravel())[::2]
        between = np.where((first < last)[..., None], between.reshape(*first.shape, -1), 0.0)
        return np.asarray(between + rise[:, after] - rise[:, before])
