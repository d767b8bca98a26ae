"""The screen: a family of simple policies and free values, all simulated in one batch.

A policy spends some share of each control's range, from no effort to all of it, either throughout
or in one window of the horizon. Its *merit* is its objective, plus a penalty on what it misses of
the constraints. Merits are measured by their own spread, so that the screen sees the same landscape
whether an objective is maximised or minimised, shifted or scaled.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ocp.model.numbers import CENTRE, within
from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import built_once
from ocp.optimality.batched import Outcomes, Policies, simulate_many
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.timing.events import gaps_of

STEPS = 6  # equal parts of the horizon, at whose ends a window may open or close
TOL = 1e-3  # of the simulations
_CONSTANTS = np.linspace(0, 1, 9)
_IN_A_WINDOW = (1.0, 0.5)
_ALONE = 4  # up to this many controls are also tried one by one
_PLACES_FOR_EACH, _MOST_PLACES = 12, 36  # across the ranges of the free values
_PENALTY = 10.0  # of a constraint's relative excess, in spreads of the objective
_KEPT = 1e-3  # a constraint that is only just kept may be missed in truth


@dataclass(frozen=True, eq=False)
class Screen:
    """The family, and how each member fares."""

    form: StandardForm
    policies: Policies
    outcomes: Outcomes

    @cached_property
    def spread(self) -> float:
        """By how much the objective of a middling member exceeds that of a good one."""
        values = self.outcomes.objective[np.isfinite(self.outcomes.objective)]
        if not len(values):
            return 1.0
        values = np.sort(values)
        return float(values[len(values) // 2] - values[0] or np.ptp(values) or 1.0)

    @cached_property
    def limits(self) -> Array:
        """The size of each constraint: its limit, or if that is 0 how much its excess varies."""
        bolza, excess = self.form.bolza, np.nan_to_num(self.outcomes.excess, posinf=0, neginf=0)
        if not bolza.constraints:
            return np.empty(0)
        e, numbers = bolza.equations, self.form.numbers
        by = [e.t, e.x, e.u, bolza.final, bolza.q, e.p]
        at = (
            [numbers.start],
            numbers.initial,
            numbers.off,
            numbers.initial,
            np.zeros(bolza.q.numel()),
        )
        limits = Batch("limits", by, [column(c.limit for c in bolza.constraints)])
        sizes = np.nan_to_num(np.abs(limits(*at, numbers.inputs)[0][0]))
        typical = np.sort(np.abs(excess), axis=0)[len(excess) // 2]
        return np.asarray(np.where(sizes > 0, sizes, np.where(typical > 0, typical, 1.0)))

    def misses(self, outcomes: Outcomes) -> Array:
        """The sum of the relative excesses over the limits."""
        return np.asarray(np.maximum(outcomes.excess / self.limits, 0).sum(axis=1))

    def merits(self, outcomes: Outcomes) -> Array:
        """In the units of the objective; infinite where a simulation broke down."""
        merits = outcomes.objective + _PENALTY * self.spread * self.misses(outcomes)
        return np.where(np.isfinite(merits), merits, np.inf)

    @property
    def best(self) -> tuple[Array, Array] | None:
        """The controls and the inputs of the member with the least merit."""
        merits = self.merits(self.outcomes)
        k = merits.argmin()
        return (self.policies.controls[k], self.policies.inputs[k]) if merits[k] < np.inf else None

    def feasible(self, outcomes: Outcomes) -> Array:
        """Whether each policy surely keeps every constraint."""
        stated = [not c.auxiliary for c in self.form.bolza.constraints]
        kept = (outcomes.excess / self.limits)[:, stated] <= 0
        return np.asarray(kept.all(axis=1) & np.isfinite(outcomes.objective))

    @property
    def has_feasible(self) -> bool:
        """Whether some member keeps every constraint."""
        chosen = self.policies.take(self.feasible(self.outcomes))
        return bool(len(chosen.inputs)) and bool(
            self.feasible(simulate_many(self.form, chosen, 1e-8)).any()
        )


@built_once
def screened(form: StandardForm) -> Screen:
    """The screen of a problem."""
    policies = _family(form)
    return Screen(form, policies, simulate_many(form, policies, TOL))


def _family(form: StandardForm) -> Policies:
    numbers, throughout = form.numbers, np.ones(STEPS)
    movable = numbers.movable.astype(float)
    efforts = [np.outer(level * throughout, movable) for level in _CONSTANTS]
    if 1 < movable.sum() <= _ALONE:
        alone = np.eye(len(movable))[numbers.movable]
        efforts += [np.outer(level * throughout, one) for one in alone for level in _IN_A_WINDOW]
    for first, last in combinations(range(STEPS + 1), 2):
        window = (first <= np.arange(STEPS)) & (np.arange(STEPS) < last)
        efforts += [np.outer(level * window, movable) for level in _IN_A_WINDOW if not window.all()]
    efforts = efforts if movable.any() else efforts[:1]
    inputs = [numbers.inputs] * len(efforts)
    for place in places(form):
        for level in (0.0, CENTRE, 1.0) if movable.any() else (0.0,):
            efforts.append(np.outer(level * throughout, movable))
            inputs.append(place)
    shares = np.abs(_no_effort(form) - np.array(efforts))
    return Policies(within(numbers.lower, numbers.upper, shares), np.array(inputs))


def _no_effort(form: StandardForm) -> Array:
    """For each control, 0 or 1: the end of its range at which it costs less, or is nearer to 0.

    For a contact rate that is the upper end.
    """
    numbers, count = form.numbers, len(form.numbers.lower)
    ends = np.vstack([np.where(np.eye(count), end, CENTRE) for end in (0.0, 1.0)])
    u, t = within(numbers.lower, numbers.upper, ends), np.full(2 * count, numbers.start)
    _, running, integrands, _ = form.bolza.along(t, numbers.initial, u, numbers.inputs)
    low, high = (running[:, 0] + integrands.sum(axis=1)).reshape(2, count)
    return np.where(low == high, np.abs(numbers.upper) < np.abs(numbers.lower), high < low) * 1.0


def places(form: StandardForm) -> Array:
    """(places, inputs): the free values that have a finite range, spread over it.

    The last two have them at the ends of their ranges; but for times, where phases would vanish.
    """
    numbers = form.numbers
    width = numbers.input_upper - numbers.input_lower
    free = np.flatnonzero(np.isfinite(width) & (width > 0))
    count = min(_PLACES_FOR_EACH * len(free), _MOST_PLACES)
    if not count:
        return np.empty((0, len(width)))
    shares = np.vstack([lattice(count, len(free)), np.zeros(len(free)), np.ones(len(free))])
    found = np.tile(numbers.inputs, (len(shares), 1))
    found[:, free] = numbers.input_lower[free] + shares * width[free]
    found[-2:, gaps_of(form.bolza).inputs] = numbers.inputs[gaps_of(form.bolza).inputs]
    return found


def lattice(count: int, dimension: int) -> Array:
    """(count, dimension): points spread over the unit cube, evenly in the first dimension."""
    k = np.arange(count)[:, None] + 0.5
    # The roots of primes have no rational ratios, so the points fill the cube (Richtmyer 1951).
    primes = [n for n in range(2, 10 * dimension) if all(n % m for m in range(2, int(n**0.5) + 1))]
    return np.hstack([k / count, k * np.sqrt(primes[: dimension - 1]) % 1])
