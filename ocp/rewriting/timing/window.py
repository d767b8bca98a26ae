"""What one solve can reach: one order of the switches, within a part of each time's range."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ocp.model.events.switching import has_free_times
from ocp.numerics.batch import Array
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.options import Options
from ocp.rewriting.timing.clock import SLIVER, Clock, OrderConstraints
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.timing.order import order_at
from ocp.rewriting.timing.slivers import without_slivers
from ocp.rewriting.trajectory import Trajectory

# Of its range, how far the time of a switch may go in one solve. IPOPT would otherwise leave the
# valley that it was started in. A free end on its own has no such limit.
REACH = 1 / 6
_NUDGES = 10.0 ** -np.array([3.0, 2.7, 2.4, 2.1])  # of the ranges, to part knots that coincide
_PRESSED = 1e-3  # of its room, within which a limit counts as reached
CLOSED = 300 * SLIVER  # of the horizon: the barrier leaves a closed phase no longer than this
_OPENED = 0.01  # of the horizon: the most by which two knots are made to pass each other
_PROJECTIONS = 6


def ranges(form: StandardForm) -> tuple[Array, Array]:
    """The bounds of the inputs. An open one lies a horizon from the first guess."""
    numbers = form.numbers
    lower, upper, span = numbers.input_lower, numbers.input_upper, numbers.end - numbers.start
    return (
        np.where(np.isfinite(lower), lower, numbers.inputs - span),
        np.where(np.isfinite(upper), upper, numbers.inputs + span),
    )


class Window:
    """The rewrite of `original` onto a `clock` round the inputs `options.times`."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return options.times is not None

    def __init__(self, original: StandardForm, options: Options) -> None:
        assert options.times is not None
        form, inputs, closed = original, options.times, options.closed
        self.original, self.timing = form, gaps_of(form.bolza).inputs
        numbers, (low, high) = form.numbers, ranges(form)
        self.widths = np.zeros(len(inputs))
        self.widths[self.timing] = (high - low)[self.timing]
        order = order_at(form, inputs)
        inward = np.where(inputs - low < high - inputs, 1, -1) * self.widths
        for nudge in _NUDGES:
            if not order.has_coincident_events and (
                closed or (order.lengths > CLOSED * order.span).all()
            ):
                break
            order = order_at(form, inputs + nudge * inward / np.sqrt(1 + np.arange(len(inputs))))
        limited = (self.widths > 0) & has_free_times(form.equations)
        reach = np.where(limited, REACH * self.widths, np.inf)
        self.lower = np.maximum(numbers.input_lower, order.inputs - reach)
        self.upper = np.minimum(numbers.input_upper, order.inputs + reach)
        kind = OrderConstraints if form.equations.delays else Clock
        self.order, self.clock = order, kind(form, order, self.lower, self.upper)
        self.form = self.clock.form

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory as a guess at this window's own times."""
        return self.clock.forward(trajectory)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory in true time, with events that are pressed together at the same time."""
        timed = self.clock.back(replace(trajectory, inputs=self.reached(trajectory)))
        closed = self.clock.lengths(timed.inputs) <= CLOSED * self.order.span
        # It matters on which side of another event an impulse happens.
        if not closed.any() or self.order.resets[self.order.pairs[closed]].any():
            return timed
        return without_slivers(self.clock, timed, self.with_lengths(timed.inputs, closed, 0.0))

    def reached(self, trajectory: Trajectory) -> Array:
        """The original inputs, from a trajectory of `form`. No phase is shorter than a sliver."""
        inputs, sliver = trajectory.inputs[: len(self.widths)], SLIVER * self.order.span
        shut = self.clock.lengths(inputs) < sliver / 2  # as when a time is rounded onto its bound
        return self.with_lengths(inputs, shut, sliver) if shut.any() else inputs

    @property
    def has_neighbours(self) -> bool:
        """Whether there are other orders: not if a free end is the only event."""
        return len(self.order.times) > 2

    def pressed(self, inputs: Array) -> Array:
        """Whether each phase is as short as it may be."""
        room = np.maximum(_PRESSED * self.order.lengths, CLOSED * self.order.span)
        return np.asarray(self.clock.lengths(inputs) <= self.clock.least + room)

    def confines(self, inputs: Array) -> bool:
        """Whether the inputs have come as far as they may, or have opened a sliver."""
        numbers, near = self.original.numbers, _PRESSED * REACH * self.widths
        low = (inputs < self.lower + near) & (self.lower > numbers.input_lower)
        high = (inputs > self.upper - near) & (self.upper < numbers.input_upper)
        closed = CLOSED * self.order.span
        opened = (self.order.lengths <= closed) & (self.clock.lengths(inputs) > 2 * closed)
        return bool(low.any() or high.any() or opened.any())

    def crossings(self, inputs: Array) -> Iterator[Array]:
        """For each phase that is pressed shut, nearby inputs at which its ends have swapped."""
        lengths, pressed, span = self.clock.lengths(inputs), self.pressed(inputs), self.order.span
        spacing = np.diff(self.order.times)
        past = min(_OPENED * span, spacing[spacing > CLOSED * span].mean() / 3)
        for k in np.flatnonzero(pressed):
            beyond = self.with_lengths(inputs, np.arange(len(lengths)) == k, -past)
            if self.clock.lengths(beyond)[k] < -CLOSED * span:
                yield beyond

    def closing(self, inputs: Array) -> Array | None:
        """Nearby inputs at which the pressed phases are slivers, if they are not so already."""
        pressed, span = self.pressed(inputs), self.order.span
        if (self.clock.least[pressed] <= CLOSED * span).all():
            return None
        return self.with_lengths(inputs, pressed, 2 * SLIVER * span)

    def with_lengths(self, inputs: Array, phases: Array, length: float) -> Array:
        """The nearest inputs within their ranges at which these phases have that length."""
        numbers, widths = self.original.numbers, self.widths.copy()
        for _ in range(_PROJECTIONS):
            miss = length - self.clock.lengths(inputs)[phases]
            step = widths * np.linalg.lstsq(self.order.opening[phases] * widths, miss)[0]
            wanted, inputs = (
                inputs + step,
                (inputs + step).clip(numbers.input_lower, numbers.input_upper),
            )
            widths[wanted != inputs] = 0.0
        return inputs
