"""The recent past of the delayed states, for simulating many schedules at once.

Each step stores a cubic Hermite interpolant of each delayed state, in a ring buffer that covers the
longest lag. The buffers are (schedules, steps · 4 · delayed states): by step, then by power, then
by state. All schedules share their steps, so the places to read are computed once.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.events.echoes import echoes
from ocp.model.events.switching import between
from ocp.numerics.batch import Array, column
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.ties import source_positions, ties_of

_TERMS = 4
# Limits on the generations and the number of delayed discontinuities that become ends of steps.
# Later ones hardly lower the order of the Runge-Kutta method.
_ORDERS, _MOST_ECHOES = 2, 1000


class Reading(NamedTuple):
    """Values as weighted sums of a ring's entries. Each array is (..., values, terms)."""

    entries: Array
    weights: Array

    def of(self, rings: Array, *at: int) -> Array:
        """(schedules, values), for one index of the leading axes."""
        return np.asarray((rings[:, self.entries[at]] * self.weights[at]).sum(axis=2))


def remembered_states(bolza: Bolza) -> list[int]:
    """The states that have a delay."""
    sources = source_positions(bolza)
    return sorted(set(sources[sources < len(bolza.equations.states)].tolist()))


def cubics(before: ca.SX, after: ca.SX, first: ca.SX, last: ca.SX) -> ca.SX:
    """Hermite's coefficients, by power, from values and derivatives at the ends of [0, 1]."""
    gain = after - before
    return column([before, first, 3 * gain - 2 * first - last, first + last - 2 * gain])


def with_kinks(form: StandardForm, edges: Array) -> Array:
    """The edges, and the times to which the lags carry them."""
    ties = ties_of(form)
    later = echoes(
        edges, ties.lags, edges[[0, -1]], 1 if ties.of_controls.all() else _ORDERS, _MOST_ECHOES
    )
    return between(np.append(edges, later), edges[0], edges[-1])


class Memory:
    """The ring for steps between the times `grid`. None may be longer than a lag of a state."""

    def __init__(self, form: StandardForm, grid: Array) -> None:
        ties, states = ties_of(form), remembered_states(form.bolza)
        self.grid, self.width = grid, _TERMS * len(states)
        self._places = np.searchsorted(states, ties.sources[~ties.of_controls])
        longest = ties.lags[~ties.of_controls].max(initial=0)
        oldest = np.searchsorted(grid, grid - longest).clip(1) - 1
        self.length = int((np.arange(len(grid)) - oldest).max()) + 1
        self.size = self.length * self.width

    def entries(self, step: int) -> slice:
        """Where the cubics of a step go."""
        first = step % self.length * self.width
        return slice(first, first + self.width)

    def reading(self, t: Array) -> Reading:
        """The source of each delay of a state at `t`, (..., those delays); 0 before the start."""
        step = np.searchsorted(self.grid, t) - 1
        known, step, powers = step[..., None] >= 0, step.clip(0), np.arange(_TERMS)
        s = (t - self.grid[step]) / np.diff(self.grid)[step]
        first = step % self.length * self.width + self._places
        entries = first[..., None] + powers * (self.width // _TERMS)
        return Reading(entries, known * s[..., None] ** powers)
