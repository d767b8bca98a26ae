"""Simulate many schedules at once, by the classical fourth-order Runge-Kutta method.

The horizon is cut into *stages* at the times when choices are made, so that schedules which begin
alike share that work. A stage consists of *pieces* without a switch, and a piece of equal steps.
Controls without levels, and free inputs, follow a reference trajectory.

The integrated vector y is (schedules, states + 1 + integrals): the states, the cost so far, and the
integrals so far.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.events.pulses import with_pulses
from ocp.model.events.switching import known_times
from ocp.numerics.batch import Array, Batch, call, column, used
from ocp.numerics.cache import built_once, remembered
from ocp.numerics.curve import gauss, inside, subdivide
from ocp.optimality.conditions import summit
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.ties import (
    advanced_terms,
    delayed_columns,
    delayed_values,
    source_positions,
    ties_of,
)
from ocp.rewriting.resets import Group, Resets, reset_of
from ocp.rewriting.trajectory import Trajectory
from ocp.scheduling.choices import Choices
from ocp.scheduling.memory import Memory, Reading, cubics, remembered_states, with_kinks

_CHUNK = 4096  # schedules at a time, which stay in the processor's cache
MOST_STEPS = 50_000  # a model that needs more is stiff, or is not smooth
_INSIDE = 1e-9  # of a piece
_IN_A_LAG = 6  # for `Stepper.pending`: the Gauss points over one lag
_TO_READ = 6  # operations, to read one entry of a ring buffer
_OVERHEAD = 100  # what a step costs beyond its formulas, counted in their operations


class Progress(NamedTuple):
    """A row for each schedule, at the end of some stage."""

    y: Array  # the states, the running cost and the integrals
    highest: Array  # of each path constraint so far
    past: Array  # the ring of `Memory`

    def take(self, rows: Array | slice) -> Progress:
        """Some of the schedules."""
        return Progress(self.y[rows], self.highest[rows], self.past[rows])


class Piece(NamedTuple):
    """A stretch without a switch."""

    steps: Array  # (steps, 4 + 3 controls): the width, then t and u at the start, middle and end
    chosen: dict[int, int]  # the choice in force, by control with levels or delayed value of one
    impulses: Group  # those at its start
    first: int  # the number of its first step
    delayed: Reading  # by step: the delayed states at those three times


class Stage(NamedTuple):
    """The first `known` choices decide everything up to its `end`."""

    known: int
    end: float
    pieces: list[Piece]


def can_step(form: StandardForm) -> bool:
    """Whether each step follows from those before, and the constraints can be read off."""
    bolza, e = form.bolza, form.equations
    stated = np.array([not c.auxiliary for c in bolza.path_constraints], dtype=bool)
    on_peaks = used(bolza.path, column(e.levels))[stated]
    return (
        not on_peaks.any()
        and _longest_step(form) * MOST_STEPS > form.numbers.end - form.numbers.start
    )


def _longest_step(form: StandardForm) -> float:
    ties = ties_of(form)
    return float(ties.lags[~ties.of_controls].min(initial=np.inf))


@built_once
def _step(bolza: Bolza, levelled: tuple[int, ...]) -> Batch:
    """(y, levels, delayed states, a row of `Piece.steps`, p) -> the next y; the path constraints
    before and after; the cubics to remember."""
    e, count = bolza.equations, len(bolza.equations.states)
    arguments = [e.t, e.x, e.u, e.p]
    rates = ca.Function("rates", arguments, [column([e.f, bolza.running, bolza.integrands])])
    sides = [ca.fabs(c.excess) if c.equality else c.excess for c in bolza.path_constraints]
    excesses = ca.Function("excesses", arguments, [column(sides)])
    y, levels = ca.SX.sym("y", rates.numel_out(0)), ca.SX.sym("levels", len(levelled))
    h, t, given = ca.SX.sym("h"), ca.SX.sym("t", 3), ca.SX.sym("u", len(e.controls), 3)
    u = ca.SX(given)
    u[list(levelled), :] = ca.repmat(levels, 1, 3)
    lagging = (
        delayed_columns(bolza).start + np.flatnonzero(source_positions(bolza) < count)
    ).tolist()
    delayed, kept = ca.SX.sym("delayed", len(lagging), 3), remembered_states(bolza)
    u[lagging, :] += delayed

    def at(function: ca.Function, point: int, y: ca.SX) -> ca.SX:
        return function(t[point], y[:count], u[:, point], e.p)

    k1 = at(rates, 0, y)
    k2 = at(rates, 1, y + h / 2 * k1)
    k3 = at(rates, 1, y + h / 2 * k2)
    k4 = at(rates, 2, y + h * k3)
    after = y + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    inputs = [y, levels, ca.vec(delayed), column([h, t, ca.vec(given)]), e.p]
    trace = cubics(*(values[kept, 0] for values in (y, after, h * k1, h * k4)))
    return Batch("step", inputs, [after, at(excesses, 0, y), at(excesses, 2, after), trace])


@remembered
def _reset(bolza: Bolza, group: Group) -> Batch:
    e = bolza.equations
    return Batch("reset", [e.x, e.p], [reset_of(bolza, group)(e.x, e.p)])


class Stepper:
    """Takes two steps between switches, and twice as many for each of `halvings`.

    `work` is the number of operations that one whole schedule takes.
    """

    def __init__(self, choices: Choices, reference: Trajectory, halvings: int) -> None:
        self.choices, self.reference, self.form = choices, reference, choices.form
        e, numbers, bolza = self.form.equations, self.form.numbers, self.form.bolza
        self.sizes = sizes_of(self.form, reference)
        self._peaks = [e.inputs.index(name) for name in e.peaks]
        self._inputs = reference.inputs.copy()
        self._inputs[self._peaks] = 0.0  # so that the highest of a peak's constraint is the peak
        self._of_peaks = np.array([c.kind == "peak" for c in bolza.path_constraints], dtype=bool)
        sources = enumerate((source_positions(bolza) - len(e.states)).tolist())
        self._delayed_levels = [(k, i) for k, i in sources if i in choices.of]

        start, end = reference.breaks[[0, -1]]
        edges = np.concatenate([[start], known_times(e, numbers, reference.inputs, end), [end]])
        edges = with_pulses(
            e, reference.inputs, with_kinks(self.form, edges) if e.delays else edges
        )
        # Two steps in a piece give the three points of the parabola for a constraint's top.
        counts = np.ceil(np.diff(edges) / 2 / _longest_step(self.form)).clip(1).astype(int) * 2
        counts, self.steps = counts * 2**halvings, 0
        self.memory = Memory(self.form, subdivide(edges, counts))
        self.stages: list[Stage] = []
        impulses = Resets(bolza, reference.inputs, edges).groups
        for k, (low, high) in enumerate(itertools.pairwise(edges)):
            piece = self._piece(low, high, counts[k], impulses.get(k, ()))
            known, earlier = max(piece.chosen.values()) + 1, []
            self.steps += int(counts[k])
            if self.stages and self.stages[-1].known == known:
                earlier = self.stages.pop().pieces
            self.stages.append(Stage(known, high, [*earlier, piece]))
        each = _step(bolza, tuple(choices.of)).function.n_instructions() + _OVERHEAD
        self.work = self.steps * (
            each + _TO_READ * self.stages[0].pieces[0].delayed.entries[0].size
        )

    def _piece(self, low: float, high: float, count: int, impulses: Group) -> Piece:
        numbers, width = self.form.numbers, (high - low) / count
        t = inside(low + width * (np.arange(count)[:, None] + [0.0, 0.5, 1.0]), low, high)
        u = np.clip(self.reference.controls(t.ravel()), numbers.lower, numbers.upper)
        middle, ties = np.array((low + high) / 2), ties_of(self.form)
        chosen = {i: int(self.choices.at(i, middle)) for i in self.choices.of}
        for k, i in self._delayed_levels:
            if middle - ties.lags[k] > numbers.start:
                chosen[ties.columns.start + k] = int(self.choices.at(i, middle - ties.lags[k]))
        # Well inside the piece, so that a jump one lag before its edge is seen from the right side.
        margin = _INSIDE * (high - low)
        within = t.clip(low + margin, high - margin)
        if len(ties.lags):
            unread = ties.of_controls | (middle - ties.lags < numbers.start)
            u[:, ties.columns] = unread * delayed_values(self.form, self.reference, within.ravel())
        entries, weights = self.memory.reading(within[..., None] - ties.lags[~ties.of_controls])
        shape = (count, 3 * entries.shape[2], entries.shape[3])
        return Piece(
            np.column_stack([np.full(count, width), t, u.reshape(count, -1)]),
            *(chosen, impulses, self.steps),
            Reading(entries.reshape(shape), weights.reshape(shape)),
        )

    def start(self, count: int) -> Progress:
        """That many schedules at the initial time."""
        initial = call(self.form.equations.constants, self._inputs)[0]
        y = np.append(initial, np.zeros(1 + self.form.bolza.q.numel()))
        highest = np.full((count, len(self._of_peaks)), -np.inf)
        return Progress(np.tile(y, (count, 1)), highest, np.zeros((count, self.memory.size)))

    def advance(self, stage: Stage, before: Progress, schedules: Array) -> Progress:
        """Across one stage. The schedules need only their first `stage.known` choices."""
        after = Progress(*(values.copy() for values in before))
        for first in range(0, len(schedules), _CHUNK):
            rows = slice(first, first + _CHUNK)
            for piece in stage.pieces:
                self._cross(piece, after.take(rows), schedules[rows])
        return after

    def _cross(self, piece: Piece, progress: Progress, schedules: Array) -> None:
        levels = np.column_stack(
            [self.choices.levels[j][schedules[:, j]] for j in piece.chosen.values()]
        )
        y, samples, step = progress.y, [], _step(self.form.bolza, tuple(piece.chosen))
        if piece.impulses:
            x = y[:, : len(self.form.equations.states)]
            x[:] = _reset(self.form.bolza, piece.impulses)(x, self._inputs)[0]
        for k, row in enumerate(piece.steps):
            delayed = piece.delayed.of(progress.past, k)
            y, first, last, trace = step(y, levels, delayed, row, self._inputs)
            progress.past[:, self.memory.entries(piece.first + k)] = trace
            samples.append(first)
        progress.y[:] = y
        highest = summit(np.stack([*samples, last], axis=1))
        np.maximum(progress.highest, highest, out=progress.highest)

    def run(self, schedules: Array) -> Progress:
        """From the start, through the stages that the schedules are long enough for."""
        progress = self.start(len(schedules))
        for stage in self.stages:
            if stage.known <= schedules.shape[1]:
                progress = self.advance(stage, progress, schedules)
        return progress

    def pending(self, progress: Progress, schedules: Array, time: float) -> Array:
        """(schedules, delays): the cost still due from the last lag before `time`.

        It is a first-order estimate: the delayed values times the reference's advanced terms.
        """
        ties, reference = ties_of(self.form), self.reference
        cost = np.zeros((len(schedules), len(ties.lags)))
        if not len(ties.lags) or reference.costates is None:
            return cost
        lengths = np.minimum(ties.lags, time - reference.breaks[0])
        for s, weight in zip(*gauss(_IN_A_LAG), strict=True):
            t, values = time - s * lengths, np.zeros(cost.shape)
            values[:, ~ties.of_controls] = self.memory.reading(t[~ties.of_controls]).of(
                progress.past
            )
            for k, i in self._delayed_levels:
                j = min(int(self.choices.at(i, t[k])), schedules.shape[1] - 1)
                values[:, k] = self.choices.levels[j][schedules[:, j]]
            cost += weight * lengths * advanced_terms(self.form, reference, t).diagonal() * values
        return cost

    def path_excess(self, progress: Progress) -> Array:
        """(schedules, stated path constraints): the largest so far, relative to its size."""
        return np.asarray((progress.highest / self.sizes.path)[:, ~self._of_peaks])

    def peaks(self, progress: Progress) -> Array:
        """(schedules, peaks): the highest values so far."""
        return np.asarray(progress.highest[:, self._of_peaks])

    def outcome(self, progress: Progress) -> Array:
        """At the final time, in relative terms: the minimised objective, then each excess."""
        bolza, count = self.form.bolza, len(self.form.equations.states)
        x, cost, q = np.split(progress.y, [count, count + 1], axis=1)
        inputs = np.tile(self._inputs, (len(x), 1))
        inputs[:, self._peaks] = self.peaks(progress)
        terminal, ends, *_ = bolza.at_end(x, q, inputs, np.zeros(len(bolza.end_constraints)))
        ends = bolza.end_misses(ends)
        objective = (terminal + cost) / self.sizes.objective
        return np.hstack([objective, self.path_excess(progress), ends / self.sizes.ends])
