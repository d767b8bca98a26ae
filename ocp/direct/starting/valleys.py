"""The search for a better optimum than the first, from screened policies in other valleys.

The screen's members that have no better one nearby stand for its valleys (the nearest-better
clustering of Preuss 2010). One of them is worth a solve if it beats the optimum in hand, or if a
hill lies on the straight line between the two (the hill-valley test of Ursem 1999). Where there is
one valley, that costs two batches of simulations and no solve.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ocp.direct.adapting.first import resuming, sketch
from ocp.direct.search import Found, Plan, Search, Start
from ocp.direct.starting import guess as guesses
from ocp.direct.starting.corners import with_rounded_corners
from ocp.direct.starting.policies import STEPS, TOL, Screen, screened
from ocp.direct.switching.survey import SURVEY_INTERVALS
from ocp.direct.timing.orders import walked
from ocp.model.numbers import within
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import flat
from ocp.optimality.batched import Policies, simulate_many
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.rounding import excursions
from ocp.rewriting.trajectory import Trajectory

_FLOORS = 3  # of the screen's valleys get the hill test. So do the `CONSTANTS` at these places
_CONSTANTS = (0, 2, 4, 6, 8)
# The most members that get a solve; and how many, if all lead back to the optimum in hand.
_SOLVED, _IF_ALIKE = 4, 2
_APART = 0.2  # of the ranges, on average: a nearer member that is better is in the same valley
_FINER = 2  # steps for each of the screen's, by which an optimum is represented
_ON_THE_WAY = np.linspace(0, 1, 7)  # from a member to the optimum
_A_HILL = 2e-3  # of the screen's spread: less may be the error of the simulations
_MOST = 0.5  # of the members
_OFF_TARGET = 0.25  # of an equality: between policies that miss it by more, hills mean nothing
_RUGGED = 0.03  # of the screen's spread
_WITH_NO_OPTIMUM = 4  # members that are tried
_ROUNDED = 0.1  # of a corner's range, in a sketch
_SKETCH_TOL, _SKETCH_EFFORT, _FOR_A_FIRST_SKETCH = 1e-3, 0.05, 0.15
_SKETCHY = 0.02  # the objective of a sketch may be out by this much
_RIVAL_TOL = 1e-4  # enough to rank a worse optimum and to name its value
_SURE = 4  # of those tolerances: a rival that lags by more is surely worse
_FOR_A_WORSE_ONE = 0.05  # of the work, as a worse optimum is only named
# A state comes back if it lies this many times below a wave before and a wave after, of which the
# later reaches this share of the earlier.
_TROUGH, _FELT = 10, 1e-3
_RISEN = 2  # a wave has grown by this factor. A state that only falls from its start has had none
_FOR_OTHER_WAVES = (0, 6)  # the screen's constant policies with no effort, and with three quarters
_NEAR_MISS = 2e-5
_ALIKE = 0.03  # of a state's range, on average: by less, two epidemics do not differ


def other_valleys(search: Search, optima: list[Found]) -> Plan[list[Found]]:
    """The optima of other valleys than those of `optima`: roughly, unless they may be better.

    If there are no optima yet, the best members are tried until one leads to an optimum.
    """
    screen, known, rivals = screened(search.form), list(optima), list[Found]()
    first = min(optima, key=lambda one: one.objective, default=None)
    members = _promising(screen)
    members = (
        members.take(slice(_WITH_NO_OPTIMUM))
        if first is None
        else _beyond_hills(screen, members, first)
    )
    sketches, enough = 0, _IF_ALIKE
    if first is not None:
        unseen = _joined(_other_priorities(search.form, first), _other_waves(screen, first))
        members = _joined(unseen, members)
        enough += len(unseen.inputs)
    for controls, inputs in zip(*members, strict=True):
        one_valley = first is not None and sketches >= enough and len(known) == len(optima)
        if search.spent or one_valley or (first is None and rivals):
            break
        if (rough := (yield from _sketched(search, controls, inputs, first))) is None:
            continue
        sketches += 1
        best = min((*optima, *rivals), key=lambda one: one.objective, default=rough)
        # A near miss of the tolerance is often the fault of its arcs, so it gets a second try.
        again = (
            best is first
            and first.approximate
            and first.error < _NEAR_MISS
            and len(known) == len(optima)
        )
        if again or not _is_known(rough, best, known, _RIVAL_TOL):
            found = yield from _rival(search, rough, best, [] if again else [*optima, *rivals])
            known.append(rough)
            rivals += [found] if found else []
    return rivals


def _lead(one: Found, best: Found) -> float:
    """By how much it beats the best, relatively."""
    return (best.objective - one.objective) / best.size


def _is_known(rough: Found, best: Found, known: list[Found], tol: float) -> bool:
    """Whether it lies in a known valley, and beats the best by no more than its errors explain."""
    errors = rough.solved.errors  # those by which a rough solve can flatter its objective
    explained = _lead(rough, best) < errors.residual.sum() + errors.violation.max() + tol
    return explained and any(_alike(rough.trajectory, other.trajectory) for other in known)


def _rival(search: Search, rough: Found, best: Found, optima: list[Found]) -> Plan[Found | None]:
    """The optimum of a sketch's valley; to the tolerance only if it is new and may be the best."""
    start = _going_on(search, rough)
    if optima:
        effort = _FOR_A_WORSE_ONE if _lead(rough, best) < -_SKETCHY else 1.0
        start = replace(start, tol=max(search.tol, _RIVAL_TOL), effort=effort)
    found = yield from descended(search, start)
    if not found or start.tol <= search.tol or _lead(found, best) < -_SURE * _RIVAL_TOL:
        return found
    if _is_known(found, best, optima, search.tol):
        return None
    return (yield from descended(search, _going_on(search, found)))


def _going_on(search: Search, rough: Found) -> Start:
    """The start that takes a rough solve on to the tolerance."""
    name, chain = "that rough solve", rough.start.chain
    if any(chain.options.widths):
        return search.start(name, rough.trajectory, search.tol)
    start = Start(name, chain, rough.solved.trajectory, search.tol)
    return replace(start, first=partial(resuming, rough.solved))


def _sketched(
    search: Search, controls: Array, inputs: Array, first: Found | None
) -> Plan[Found | None]:
    """A rough solve from one member. Corners that the `first` optimum had to round are rounded."""
    widths: tuple[float, ...] = ()
    if first is not None and any(first.start.chain.options.widths):
        widths = tuple((_ROUNDED * excursions(search.form, first.trajectory)).tolist())
    chain, method = search.chain(inputs, widths=widths), search.method.for_guesses
    # A guess that suppresses every wave would get a mesh too coarse for the waves to come.
    intervals = min(len(first.solved.mesh.widths), SURVEY_INTERVALS) if first else 0
    intervals *= not _shared(search.form).any()  # their own rule begins on a coarse mesh
    guess = guesses.following(chain, controls, inputs, intervals)
    start = Start("a simple policy in another valley", chain, guess, _SKETCH_TOL, method, sketch)
    start = replace(start, local=True, effort=_SKETCH_EFFORT if first else _FOR_A_FIRST_SKETCH)
    found = (yield start) or (None if widths else (yield from with_rounded_corners(search, start)))
    return found or (yield replace(start, local=False))  # the usual barrier may get through


def descended(search: Search, start: Start) -> Plan[Found | None]:
    """The optimum that one start leads to, across corners and through orders of events."""
    found = (yield start) or (yield from with_rounded_corners(search, start))
    return found and (yield from walked(search, found))


def _promising(screen: Screen) -> Policies:
    """The floors of the screen's valleys and a few constant policies, the best first."""
    merits = screen.merits(screen.outcomes)
    constants = np.array(_CONSTANTS if screen.form.numbers.movable.any() else (), dtype=int)
    chosen = merged(_valley_floors(screen, merits), constants)
    chosen = chosen[np.isfinite(merits[chosen])]
    return screen.policies.take(chosen[np.argsort(merits[chosen], kind="stable")])


def _beyond_hills(screen: Screen, members: Policies, optimum: Found) -> Policies:
    """Those of the members that are worth a solve."""
    if not len(members.inputs):
        return members
    form, ours = screen.form, as_steps(screen.form, optimum.trajectory, _FINER * STEPS)
    theirs = np.repeat(members.controls, _FINER, axis=1)
    between = Policies(
        np.vstack([theirs + share * (ours.controls - theirs) for share in _ON_THE_WAY]),
        np.vstack([members.inputs + s * (ours.inputs - members.inputs) for s in _ON_THE_WAY]),
    )
    outcomes = simulate_many(form, between, TOL)
    line = screen.merits(outcomes).reshape(len(_ON_THE_WAY), -1)
    # A simulation that breaks down, or that is given up as stiff, is no evidence of a hill.
    line = np.where(np.isfinite(line), line, np.nan)
    before, after = np.fmin.accumulate(line), np.fmin.accumulate(line[::-1])[::-1]
    hill = np.nan_to_num(line - np.maximum(before, after), nan=0.0).max(axis=0) / screen.spread
    better = (optimum.objective - line[0]) / screen.spread
    # If steps lose so much of the optimum's gain, there may be valleys that the screen cannot see.
    rugged = outcomes.objective[-1] - optimum.objective > _RUGGED * screen.spread
    # Nor can it see them where its members overdraw a supply. A shared one has `_other_priorities`.
    unshared = np.flatnonzero(form.bolza.supplies & ~_shared(form))
    rugged |= (screen.outcomes.excess[:, unshared] > 0).any(axis=1).mean() > _MOST
    worth = np.flatnonzero(np.maximum(hill, better) > _A_HILL)
    others = np.setdiff1d(np.arange(len(hill)), worth) if rugged else worth[:0]
    others = np.arange(len(hill)) if optimum.approximate and not len(worth) else others
    chosen = np.append(worth, others)
    equal = [c.equality for c in form.bolza.constraints]
    misses = (outcomes.excess[: len(hill)] / screen.limits)[:, equal]
    near: NDArray[np.bool_] = misses.max(axis=1, initial=0.0) < _OFF_TARGET
    chosen = chosen[near[chosen]]
    if not len(chosen):
        return members.take(chosen)
    # The best members often lead into one valley, so the one furthest from the first comes second.
    distances = np.abs(members.controls - members.controls[chosen[0]]).sum(axis=(1, 2))
    furthest = int(np.where(near, distances, -1.0).argmax())
    return members.take(list(dict.fromkeys([chosen[0], furthest, *chosen[1:]]))[:_SOLVED])


def _other_priorities(form: StandardForm, optimum: Found) -> Policies:
    """Where controls share a supply that runs short: policies that give all of it to one of them.

    Whom to serve first is a choice between valleys, such as the spreaders or the vulnerable. The
    optimum's own first choice is left out, and those that it serves least come first.
    """
    numbers = form.numbers
    if not _shared(form).any():
        return screened(form).policies.take([])
    ours = as_steps(form, optimum.trajectory, STEPS)
    short = optimum.trajectory.duals[1].masses.any(axis=0)
    users = _users(form)[short & _shared(form)].any(axis=0)
    low, high = (within(numbers.lower, numbers.upper, end)[users] for end in (0.0, 1.0))
    efforts = (ours.controls[0][:, users] - low) / (high - low)
    others = np.argsort(efforts.cumsum(axis=0).sum(axis=0))[:-1][: _SOLVED - 1]
    policies = ours.take([0] * len(others))
    policies.controls[..., users] = np.where(np.eye(len(low))[others, None], high, low)
    return policies


def _other_waves(screen: Screen, optimum: Found) -> Policies:
    """Where a state falls and comes back: policies that lead to more waves, and to fewer.

    Each number of waves is a valley. The screen's steps are too long to show the hills between
    them, and under a cap the penalty hides these.
    """
    x = flat(optimum.trajectory.states.local(np.array([0.0, 0.5])))
    waves = np.where(x > _RISEN * np.minimum.accumulate(x), x, 0.0)
    before, after = np.maximum.accumulate(waves), np.maximum.accumulate(x[::-1])[::-1]
    troughs = (x > 0) & (_TROUGH * x < np.minimum(before, after)) & (after > _FELT * before)
    returns = (troughs.any(axis=0) & (x.min(axis=0) >= 0)).any()
    movable = screen.form.numbers.movable.any()
    return screen.policies.take(list(_FOR_OTHER_WAVES) if returns and movable else [])


def _joined(first: Policies, then: Policies) -> Policies:
    """Both, and each policy once."""
    controls, inputs = (np.concatenate(pair) for pair in zip(first, then, strict=True))
    keys = [u.tobytes() + p.tobytes() for u, p in zip(controls, inputs, strict=True)]
    return Policies(controls, inputs).take([keys.index(key) for key in dict.fromkeys(keys)])


def _shared(form: StandardForm) -> Array:
    """Whether each path constraint is a supply that several controls draw on."""
    return np.asarray(form.bolza.supplies & (_users(form).sum(axis=1) > 1))


def _users(form: StandardForm) -> Array:
    """(path constraints, controls): the controls that each one limits."""
    return np.asarray(form.bolza.path_controls & form.numbers.movable & ~form.bolza.slacks)


def _valley_floors(screen: Screen, merits: Array) -> Array:
    """The members that are furthest from any better one, the best first."""
    numbers, (controls, inputs) = screen.form.numbers, screen.policies
    order = np.argsort(merits, kind="stable")[: np.isfinite(merits).sum()]
    if not len(order):
        return order
    ranges = within(numbers.lower, numbers.upper, 1.0) - within(numbers.lower, numbers.upper, 0.0)
    widths = np.ptp(inputs, axis=0)
    distances = np.zeros((len(order), len(order)))
    for values, sizes in ((controls[order], ranges), (inputs[order], widths)):
        shares = (values[..., sizes > 0] / sizes[sizes > 0]).reshape(len(order), -1)
        for k, row in enumerate(shares if shares.size else ()):
            distances[k] += np.abs(shares - row).mean(axis=1)
    to_better = np.where(np.tri(len(order), k=-1, dtype=bool), distances, np.inf).min(
        axis=1, initial=np.inf
    )
    floors = np.argsort(-to_better, kind="stable")[:_FLOORS]
    return np.asarray(order[np.sort(floors[to_better[floors] > _APART])])


def as_steps(form: StandardForm, trajectory: Trajectory, steps: int) -> Policies:
    """The one policy that has a trajectory's mean controls on so many equal steps."""
    samples, (start, end) = 8, trajectory.breaks[[0, -1]]  # in each step
    t = start + (np.arange(steps * samples) + 0.5) / (steps * samples) * (end - start)
    u = np.clip(trajectory.controls(t), form.numbers.lower, form.numbers.upper)
    return Policies(u.reshape(1, steps, samples, -1).mean(axis=2), trajectory.inputs[None])


def _alike(one: Trajectory, other: Trajectory) -> bool:
    """Whether two policies have nearly the same epidemic, and so lie in one valley."""
    shares = np.linspace(0, 1, 400)
    ours, theirs = (t.states(t.breaks[0] + shares * np.ptp(t.breaks)) for t in (one, other))
    ranges = np.ptp(np.vstack([ours, theirs]), axis=0) + TOL * np.abs(ours).max(axis=0)
    return bool((np.abs(ours - theirs).mean(axis=0) <= _ALIKE * ranges).all())
