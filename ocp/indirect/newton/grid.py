"""The decisions of a sweep, and the steps of its passes.

    z = (the first control at its knots, the second at its knots, ..., the free inputs)

A control is linear between its knots, and a held one has a value for each period. Knots and nodes
are shares of the horizon, so they stretch with a free end. Events pass freely between them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp.indirect.newton.events import Events
from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.resets import Group

_INSIDE = 1e-11  # of the horizon: formulas are read this far inside a step, clear of its switches


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps at given inputs. Each event is a step of no length, which stands just before it.

    So is the end. Path constraints are imposed at the start of every step.
    """

    nodes: Array  # (steps + 1,)
    times: Array  # (steps, 3): the start, the middle and the end, moved just inside
    speeds: Array  # (steps + 1, free inputs): the derivatives of the nodes
    names: Array  # (steps,): a number that a step keeps while events move past it
    resets: dict[int, Group]
    left: Array  # (steps, controls): a control is (1 - share)·z[left] + share·z[right]
    right: Array
    shares: Array  # (steps, 2, controls), at the start and the end
    share_speeds: Array  # (steps, 2, controls, free inputs)

    @cached_property
    def widths(self) -> Array:
        """The length of each step."""
        return np.diff(self.nodes)


@dataclass(frozen=True, eq=False)
class Grid:
    """`nodes` holds all `knots` and the fixed events. A control may jump at a repeated knot."""

    form: StandardForm
    events: Events
    knots: tuple[Array, ...]  # empty for a control that is held or fixed
    nodes: Array
    around: Curve | None = None  # controls to which the decisions are added
    pinned: Array | None = None  # a value for each decision that may not move, and else NaN

    @cached_property
    def _weights(self) -> list[Array]:
        numbers, weights = self.form.numbers, []
        for i, knots in enumerate(self.knots):
            if len(knots):
                weights.append(np.convolve(np.diff(knots), [0.5, 0.5]))
            else:
                span = self.events.latest - numbers.start
                periods = int(np.ceil(span / numbers.every[i] - 1e-9)) if numbers.held[i] else 1
                weights.append(np.full(periods, 1 / periods))
        return [*weights, np.ones(len(self.form.equations.free))]

    @cached_property
    def weights(self) -> Array:
        """The share of the horizon for which each decision stands."""
        return np.concatenate(self._weights)

    @cached_property
    def offsets(self) -> Array:
        """Where each control starts in z, and then the free inputs."""
        return np.cumsum([0, *map(len, self._weights[:-1])])

    def spread(self, by_control: Array, by_input: Array) -> Array:
        """For each decision, the entry of its control or its input."""
        controls = np.repeat(by_control[: len(self.knots)], np.diff(self.offsets))
        return np.append(controls, by_input[self.form.equations.free_index])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Of the decisions."""
        n = self.form.numbers
        lower, upper = self.spread(n.lower, n.input_lower), self.spread(n.upper, n.input_upper)
        if self.pinned is None:
            return lower, upper
        return np.fmax(lower, self.pinned), np.fmin(upper, self.pinned)

    def inputs(self, z: Array) -> Array:
        """All inputs, with the free ones of z."""
        inputs = self.form.numbers.inputs.copy()
        inputs[self.form.equations.free_index] = z[self.offsets[-1] :]
        return inputs

    def decision_times(self, control: int, start: float, end: float) -> Array:
        """For each decision of a control, a time at which it is the control's value."""
        knots, every = self.knots[control], self.form.numbers.every[control]
        if not len(knots):
            first = start + every * np.arange(len(self._weights[control]))
            return np.minimum(first + _INSIDE * (end - start), end)
        before = np.diff(knots, append=1.0) == 0
        return np.asarray(start + (knots + np.where(before, -_INSIDE, _INSIDE)) * (end - start))

    def steps(self, inputs: Array) -> Steps:
        """The steps at these inputs."""
        return self._steps(inputs) if self.events.move else self._fixed_steps

    @cached_property
    def _fixed_steps(self) -> Steps:
        return self._steps(self.form.numbers.inputs)

    def _steps(self, inputs: Array) -> Steps:
        moving, speeds = self.events.at(inputs)
        start, span = moving[0], moving[1] - moving[0]
        own = (moving[2:] - start) / span
        within = (own > 0) & (own < 1)
        # Each mark is a node, or two for an event. One outside the horizon waits at its edge.
        shares = np.concatenate([self.nodes[:-1], np.clip(own, 0, 1), [1.0]])
        others = len(self.nodes) - 1 + np.arange(len(own))
        events = np.append(np.searchsorted(self.nodes, self.events.fixed), others)
        stretching = speeds[0] + shares[:, None] * (speeds[1] - speeds[0])
        mark_speeds = stretching.copy()
        mark_speeds[others[within]] = speeds[2:][within]
        counts = np.ones(len(shares), int)
        counts[events] = counts[-1] = 2
        names = np.argsort(np.repeat(shares, counts), kind="stable")
        marks = np.repeat(np.arange(len(shares)), counts)[names]
        place = np.argsort(names)[np.cumsum(counts) - counts]
        resets = {
            int(place[events[k]]): group
            for k, group in self.events.impulses.items()
            if 0 < shares[events[k]] < 1
        }

        ends = np.column_stack([shares[marks[:-1]], shares[marks[1:]]])
        width = np.diff(ends)
        inward = np.where(width > 0, np.minimum(_INSIDE, width / 2) * [1, -1], -_INSIDE)
        inner = np.clip(ends + inward, _INSIDE, 1 - _INSIDE)
        middle = inner.mean(axis=1)
        times = start + span * np.column_stack([inner[:, 0], middle, inner[:, 1]])

        drift = (mark_speeds - stretching)[np.column_stack([marks[:-1], marks[1:]])] / span
        left = np.tile(self.offsets[:-1], (len(middle), 1))
        right, lengths = left.copy(), np.full(left.shape, np.inf)
        lows = np.zeros(left.shape)
        for i, knots in enumerate(self.knots):
            if len(knots):
                k = np.searchsorted(knots, middle) - 1
                lows[:, i], lengths[:, i] = knots[k], knots[k + 1] - knots[k]
                left[:, i] += k
                right[:, i] += k + 1
            elif self.form.numbers.held[i]:
                period = (span * middle / self.form.numbers.every[i]).astype(int)
                left[:, i] += np.minimum(period, len(self._weights[i]) - 1)
                right[:, i] = left[:, i]
        return Steps(
            start + span * shares[marks],
            times,
            mark_speeds[marks],
            names[:-1],
            resets,
            left,
            right,
            np.clip((ends[:, :, None] - lows[:, None]) / lengths[:, None], 0, 1),
            drift[:, :, None] / lengths[:, None, :, None],
        )
