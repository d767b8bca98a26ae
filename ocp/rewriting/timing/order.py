"""The order of all events at given inputs, and the phases between them.

A *knot* is a time at which one or more events happen, and a *phase* lies between successive knots.
A knot is either fixed, or a root of a gap function (see `events`) that moves with the free inputs.
`clock` changes the time variable so that all knots are fixed, which is valid while they keep this
order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.switching import distinct, impulse_times, known_times, without_free_times
from ocp.numerics.batch import Array, Batch, call, column, merged, used
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.timing.events import echo_lags, gaps_of

FIXED = -1  # in place of a gap, for a knot that stays where it is
_MOST_HORIZONS = 5  # on each side, within which an event outside the horizon is noticed


@dataclass(frozen=True, eq=False)
class Order:
    """The knots: the start, the end, each event between them, and the nearest ones outside.

    Free events that always coincide share a knot. `has_coincident_events` says that some others
    coincide at these inputs, and would separate if the inputs changed.
    """

    inputs: Array
    times: Array  # (knots,), rising
    gaps: Array  # (knots,): which gap moves each, or FIXED
    speeds: Array  # (knots, inputs)
    resets: Array  # (knots,): whether an impulse happens there
    first: int  # the start's position
    last: int  # the end's
    has_coincident_events: bool

    @property
    def span(self) -> float:
        """The length of the horizon."""
        return float(self.times[self.last] - self.times[self.first])

    @cached_property
    def pairs(self) -> Array:
        """(pairs, 2): the knots that could swap. One outside pairs with the start or the end."""
        knots = np.arange(len(self.times))
        earlier = np.minimum(knots[:-1], self.last)
        later = np.maximum(knots[1:], self.first)
        pairs = np.column_stack([earlier, later])
        return np.asarray(pairs[(self.speeds[earlier] != self.speeds[later]).any(axis=1)])

    @property
    def lengths(self) -> Array:
        """The time between the knots of each pair."""
        return np.asarray(np.diff(self.times[self.pairs])[:, 0])

    @property
    def opening(self) -> Array:
        """(pairs, inputs): the derivatives of `lengths`."""
        return np.asarray(self.speeds[self.pairs[:, 1]] - self.speeds[self.pairs[:, 0]])

    @property
    def name(self) -> tuple[int, ...]:
        """A key that is equal for equal orders."""
        return (self.first, *self.gaps[self.first : self.last + 1].tolist())


def fixed_times(form: StandardForm, inputs: Array, end: float) -> Array:
    """The times before `end` at which something jumps, whatever the optimiser chooses."""
    e, numbers = without_free_times(form.equations), form.numbers
    known = known_times(e, numbers, inputs, end)
    if not e.delays:
        return known
    lags = Batch("lags", [e.p], [*map(column, echo_lags(form.bolza))])(inputs[None])
    last = [] if used(e.end, e.w).any() else [numbers.end]
    seeds = np.append(known, last), np.append(numbers.start, impulse_times(e, inputs))
    return distinct(merged(known, *map(np.add.outer, seeds, lags)), numbers.start, end)


def order_at(form: StandardForm, inputs: Array) -> Order:
    """The order of the events at these inputs."""
    gaps, (start, end) = gaps_of(form.bolza), call(form.equations.constants, inputs)[1]
    span = end - start
    close, free_end = 2 * SAME_TIME * span, "end" in gaps.kinds
    ranges = (form.numbers.input_upper - form.numbers.input_lower)[gaps.inputs]
    reach = int(np.clip(np.ceil(ranges.max() / span), 1, _MOST_HORIZONS))
    events = gaps.events(inputs, start - reach * span, end + reach * span, 2 * reach + 1)

    side = np.where(events.times < start - close, -1, events.times > end + close)
    wanted = side == 0
    for gap in merged(events.gaps[side != 0]):
        wanted[np.flatnonzero((events.gaps == gap) & (side < 0))[-1:]] = True
        wanted[np.flatnonzero((events.gaps == gap) & (side > 0))[:1]] = True
    numbers = replace(form.numbers, start=start)
    fixed = fixed_times(replace(form, numbers=numbers), inputs, end + reach * span * free_end)
    fixed = fixed[: np.searchsorted(fixed, end + close) + 1]
    fixed = np.concatenate([[start], fixed, [end] * (not free_end)])

    times = np.append(fixed, events.times[wanted])
    gap = np.append(np.full(len(fixed), FIXED), events.gaps[wanted])
    speeds = np.vstack([np.zeros((len(fixed), len(inputs))), events.speeds[wanted]])
    rising = np.argsort(times, kind="stable")
    times, gap, speeds = times[rising], gap[rising], speeds[rising]
    new = np.diff(times, prepend=-np.inf) > close
    alike = np.isclose(speeds[1:], speeds[:-1], rtol=1e-9, atol=0).all(axis=1)
    times, gap, speeds = times[new], gap[new], speeds[new]
    first, last = (int(np.abs(times - edge).argmin()) for edge in (start, end))
    times[[first, last]] = start, end
    impulses = impulse_times(form.equations, inputs)
    resets = (np.abs(times[:, None] - impulses) <= close).any(axis=1)
    return Order(inputs, times, gap, speeds, resets, first, last, (~new[1:] & ~alike).any())
