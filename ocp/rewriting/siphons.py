"""Sets of states that stay empty once they are empty, such as the infected of one strain.

A set Z is a *siphon* if x_Z = 0 implies f_Z(t, x, u) = 0 (Angeli, De Leenheer and Sontag 2007).
Only such a set can fall by hundreds of orders of magnitude and then regrow from what is left, so
only these states need relative accuracy. Where two siphons overlap, as two diseases do in the
co-infected, the shared states go with the first, and what is left of the second stands for it.

The condition is tested numerically, by emptying sets of states at a few trial points. Within the
search, a set is a boolean array of the shape (states,).
"""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp.model.numbers import within
from ocp.numerics.batch import Array, cleaned, column
from ocp.numerics.cache import built_once, stored
from ocp.numerics.curve import flat
from ocp.numerics.dependence import Dependence
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import history_values, ties_of

Siphon = tuple[int, ...]  # positions among the states

_SHARES = np.array([[0.07], [0.31], [0.59], [0.93]])  # of the horizon and of the controls' ranges
_EMPTY = 1e-100  # not 0, at which S*I/N and a root's derivative are undefined
# An inflow this far below a state's turnover, as of imported cases, still leaves a deep trough.
# The larger share serves only where the smaller finds no siphon: it may also be a weak link within
# one, such as shedding into water, or the path to intensive care.
_TRICKLE, _IMPORTED = 1e-5, 1e-2
# The cap on a state's turnover, in its own sizes per horizon. A trial point may lie far from any
# real trajectory, where an exponential rate is huge and any inflow would seem negligible beside it.
_FASTEST = 1e4
_MEMBERS_LEFT_OUT = 2  # of a siphon, in turn, in the search for one that overlaps it
_HISTORY_SAMPLES = 101
_MOST_REMEMBERED = 100_000  # sets times states: more would take too much memory to try at once
_ROUNDING = 1e-3  # a rough simulation may take an empty state this fraction of its peak below 0


def trial_points(form: StandardForm) -> tuple[Array, Array, Array, Array]:
    """A few (t, x, u, p) with every state positive and large, at which to read off structure."""
    numbers, count = form.numbers, len(form.equations.states)
    t = numbers.start + _SHARES[:, 0] * (numbers.end - numbers.start)
    size = np.maximum(np.abs(numbers.initial), 0.1 * np.abs(numbers.initial).max() or 1.0)
    # Uneven, so that no flows cancel by chance.
    x = size * (0.75 + 0.25 * np.sin(np.arange(len(t) * count))).reshape(len(t), count)
    u = within(numbers.lower, numbers.upper, _SHARES[::-1])
    if form.equations.delays:
        ties = ties_of(form)
        u[:, ties.columns] = np.roll(np.hstack([x, u])[:, ties.sources], 1, axis=0)
    return t, x, u, numbers.inputs


@built_once
def siphons(form: StandardForm) -> tuple[Siphon, ...]:
    """Smallest siphons that do not overlap, found by emptying states at a few trial points."""
    return _fed_below(form, _TRICKLE) or _fed_below(form, _IMPORTED)


def _fed_below(form: StandardForm, share: float) -> tuple[Siphon, ...]:
    """Those into which, once they are empty, less flows than this share of their turnover."""
    numbers, count = form.numbers, len(form.equations.states)
    t, x, u, _ = trial_points(form)

    def rates(empty: Array) -> Array:
        """(sets, points, states), with each row of `empty` emptied in turn."""
        left = np.where(empty, _EMPTY, 1.0)[:, None]
        points = np.tile(t, len(empty)), flat(x * left), flat(u * _delayed(form, left))
        return form.equations.rates(*points, numbers.inputs)[0].reshape(len(empty), len(t), count)

    def without_inflow(inflow: Array) -> Array:
        low, high = -np.sqrt(_EMPTY) * turnover, share * turnover
        return np.asarray(((inflow >= low) & (inflow <= high)).all(axis=1))

    # No smallest siphon overlaps one of a single state, and groups have many of those.
    dependence, colours = stored(form.bolza, Dependence, (), lambda: _coloured(_dependence(form)))
    trials = rates(colours == np.arange(colours.max() + 2)[:, None])  # the last empties nothing
    largest_turnover = _FASTEST * x.max(axis=0) / (numbers.end - numbers.start)
    turnover = np.minimum(np.abs(cleaned(trials[-1])).max(axis=0), largest_turnover)
    single = without_inflow(trials)[colours, np.arange(count)] & (turnover > 0)
    found: list[Siphon] = [(i,) for i in np.flatnonzero(single).tolist()]
    among, order = (turnover > 0) & ~single, np.argsort(-np.abs(numbers.initial), kind="stable")
    search = stored(form.bolza, _Search, (share, among.tobytes(), order.tobytes()), _Search)
    found += search.run(dependence, among, order, lambda empty: without_inflow(rates(empty)))
    return tuple(sorted(siphon for siphon in found if _keeps_its_sign(form, siphon)))


class _Search:
    """The search for siphons of several states, which remembers the sets that it last tried.

    At other values of the parameters, it tries all those sets at once. If the answers are the same
    it would take the same course, and so need not be run.
    """

    last: tuple[Array, Array, list[Siphon]] | None = None  # the sets, the answers and the result

    def run(
        self,
        dependence: Dependence,
        among: Array,
        order: Array,
        without_inflow: Callable[[Array], Array],
    ) -> list[Siphon]:
        """`without_inflow` takes sets, and gives the states that have none if that set is empty."""
        if (last := self.last) and np.array_equal(without_inflow(last[0]), last[1]):
            return last[2]
        tried: list[tuple[Array, Array]] = []

        def trial(empty: Array) -> Array:
            answer: Array = without_inflow(empty[None])[0]
            if len(tried) * len(empty) <= _MOST_REMEMBERED:
                tried.append((empty, answer))
            return answer

        # Each siphon lies within one strongly connected component.
        dependence = dependence.among(among)
        parts, found = dependence.components(), []
        colours, left = dependence.colours(parts), np.bincount(parts)[parts] > 1
        for colour in set(colours[left].tolist()):
            found += _with_overlaps(left & (colours == colour), parts, order, trial)
        if len(tried) * len(parts) <= _MOST_REMEMBERED:
            sets, answers = np.reshape(tried, (-1, 2, len(parts))).astype(bool).transpose(1, 0, 2)
            self.last = sets, answers, found
        return found


def _coloured(dependence: Dependence) -> tuple[Dependence, Array]:
    return dependence, dependence.colours(np.arange(dependence.size))


def _dependence(form: StandardForm) -> Dependence:
    """A rate that has a delayed state depends on that state."""
    e, states = form.equations, np.arange(len(form.equations.states))
    if not e.delays:
        return Dependence.of(e.f, e.x, states)
    ties = ties_of(form)
    own = np.flatnonzero(np.less(ties.sources, len(states)))
    delayed = column(e.u[ties.columns][k] for k in own.tolist())
    return Dependence.of(e.f, column([e.x, delayed]), np.append(states, np.take(ties.sources, own)))


def _with_overlaps(
    left: Array, parts: Array, order: Array, without_inflow: Callable[[Array], Array]
) -> list[Siphon]:
    """As `_smallest`, and then the rest of any minimal siphon that overlaps those.

    It lacks some member of each. The largest are tried, as fewer have two diseases than have one.
    """
    found, ranks = _smallest(left, parts, order, without_inflow), np.argsort(order).tolist()
    for turn in range(_MEMBERS_LEFT_OUT):
        ranked = (sorted(siphon, key=ranks.__getitem__) for siphon in found)
        others, taken = left.copy(), {i for siphon in found for i in siphon}
        others[[members[turn % len(members)] for members in ranked]] = False
        for siphon in _smallest(others, parts, order, without_inflow) if found else ():
            found += [rest] if (rest := tuple(i for i in siphon if i not in taken)) else []
    return found


def _smallest(
    left: Array, parts: Array, order: Array, without_inflow: Callable[[Array], Array]
) -> list[Siphon]:
    """The minimal siphons among the states `left`.

    `parts` labels strongly connected components. They are independent, so all are searched at once.
    `order` has the largest states first.
    """

    def in_part_with(states: Array) -> Array:
        return np.asarray(np.bincount(parts, states)[parts] > 0)

    def largest_within(members: Array, needed: Array) -> Array:
        """The largest siphon within `members`. A part that loses a `needed` state has none."""
        while members.any() and (fed := members & ~without_inflow(members)).any():
            members = members & ~fed & ~in_part_with(fed & needed)
        return members

    # The largest states are the least likely to be in a siphon, so try removing them first.
    order, turns = order[np.argsort(parts[order], kind="stable")], np.empty(len(parts), dtype=int)
    turns[order] = np.arange(len(parts)) - np.searchsorted(parts[order], parts[order])
    found: list[Siphon] = []
    while (members := largest_within(left, needed := np.zeros(len(parts), dtype=bool))).any():
        for turn in range(turns[members].max() + 1):
            tried = members & (turns == turn)
            fewer = largest_within(members & in_part_with(tried) & ~tried, needed)
            shrunk = in_part_with(fewer)
            members, needed = np.where(shrunk, fewer, members), needed | (tried & ~shrunk)
        by_part: dict[int, list[int]] = {}
        for i in np.flatnonzero(members).tolist():
            by_part.setdefault(parts[i], []).append(i)
        found += map(tuple, by_part.values())
        left = left & ~members
    return found


def only_drains(form: StandardForm, siphon: Siphon, runs: list[Array]) -> bool:
    """Whether the siphon is a single state that cannot regrow anywhere along these simulations.

    An example is the susceptibles of a small group, whom vaccination removes for good.
    """
    numbers = form.numbers
    if len(siphon) > 1 or form.equations.delays or form.equations.impulses:
        return False
    t = np.concatenate([np.linspace(numbers.start, numbers.end, len(run)) for run in runs])
    x = np.vstack(runs)
    x = np.where((x < 0) & (x > -_ROUNDING * np.abs(x).max(axis=0)), 0.0, x)
    x[:, siphon] = _EMPTY
    extremes = (within(numbers.lower, numbers.upper, share) for share in (0.0, 1.0))
    rates = (form.equations.rates(t, x, u, numbers.inputs)[0][:, siphon] for u in extremes)
    return all((rate <= 0).all() for rate in rates)


def can_be_emptied(form: StandardForm, siphon: Siphon) -> bool:
    """Whether an impulse, at either end of its range, can leave nothing of it."""
    impulses = form.source.equations.impulses
    if not impulses:
        return False
    e, (t, x, u, _) = form.source.equations, trial_points(form)
    totals = e.batch(column(ca.sum1((e.x + one.jump)[list(siphon)]) for one in impulses))
    extremes = (form.source.numbers.inputs_at(share) for share in (0.0, 1.0))
    x, u = x[:, : len(e.states)], u[:, : len(e.controls)]
    return any((totals(t, x, u, p)[0] <= 0).any() for p in extremes)


def _delayed(form: StandardForm, factors: Array) -> Array:
    """A factor for each control: that of its source if it is a delayed state, or else 1."""
    found = np.ones((*factors.shape[:-1], len(form.equations.controls)))
    if form.equations.delays:
        ties = ties_of(form)
        found[..., ties.columns] = np.concatenate([factors, found], axis=-1)[..., ties.sources]
    return found


def _keeps_its_sign(form: StandardForm, siphon: Siphon) -> bool:
    """Whether it stays nonnegative. A delay can drain an empty set, as in dx/dt = -x(t - 1)."""
    if not form.equations.delays:
        return True
    (t, x, u, p), ties = trial_points(form), ties_of(form)
    own = np.isin(ties.sources, siphon)
    early = form.numbers.start + np.linspace(0, ties.lags.max(), _HISTORY_SAMPLES)
    turnover = np.abs(form.equations.rates(t, x, u, p)[0][:, siphon]).max(axis=0)
    x[:, siphon] *= _EMPTY
    for k in np.flatnonzero(own):
        alone = u.copy()
        alone[:, ties.columns] *= np.where(own & (np.arange(len(own)) != k), _EMPTY, 1.0)
        if (form.equations.rates(t, x, alone, p)[0][:, siphon] < -np.sqrt(_EMPTY) * turnover).any():
            return False
    return bool((history_values(form, early, p)[:, own] >= 0).all())
