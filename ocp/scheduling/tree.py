"""Enumerate the tree of schedules stage by stage, pruning branches that break a constraint.

A tree that is too large is thinned as in forward dynamic programming. Of the branches that reach
nearly the same state x, only the one with the least estimated total cost goes on:

    cost so far + lam(t)·x + (multipliers)·(integrals so far) + the cost still due from delays

The costates lam and the multipliers are those of the reference trajectory. The live branches are an
array of (branches, choices made so far), with a row of `Progress` for each.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ocp import progress
from ocp.numerics.batch import Array
from ocp.scheduling.choices import RANK
from ocp.scheduling.screening import Screen
from ocp.scheduling.stepping import Progress, Stage, Stepper

# Work is counted in operations, of which a processor does some 5e8 a second.
WHOLE_TREE, THINNED_TREE = 3e9, 5e8
_MOST_NUMBERS = 2e7  # held at one stage: 160 MB
_NARROWEST = 8  # a tree with room for fewer branches is no better than a rounding
# These top fractions of the branches are each thinned on a grid of their own, so that more of the
# promising ones are kept.
_FOCUS = (1.0, 0.5, 0.2)
_FINALISTS = (8, 64, 512, 4096)  # simulated on fine steps, round by round


class Leaves(NamedTuple):
    """The feasible candidates, best first. `exhaustive` means that no better one was missed."""

    schedules: Array
    exhaustive: bool


def best_leaves(screen: Screen, work: float = WHOLE_TREE) -> Leaves:
    """Grow the whole tree if that takes no more than `work`, and else a thinned one."""
    stepper, counts = screen.coarse, screen.coarse.choices.counts
    schedules, reached, whole = np.zeros((1, 0), dtype=RANK), stepper.start(1), True
    if (width := _width(stepper, work)) < _NARROWEST:
        return Leaves(np.zeros((0, len(counts)), dtype=RANK), False)
    for done, stage in enumerate(stepper.stages):
        progress.report("Searching the schedules", done, len(stepper.stages))
        if len(schedules) > width:
            kept = _thinned(stepper, stepper.stages[done - 1], schedules, reached, int(width))
            whole = False
            schedules, reached = schedules[kept], reached.take(kept)
        new = list(itertools.product(*map(range, counts[schedules.shape[1] : stage.known])))
        parents = np.repeat(np.arange(len(schedules)), len(new))
        added = np.tile(np.array(new, dtype=RANK), (len(schedules), 1))
        schedules = np.hstack([schedules[parents], added])
        gradual = stepper.choices.gradual(schedules)
        schedules, parents = schedules[gradual], parents[gradual]
        reached = stepper.advance(stage, reached.take(parents), schedules)
        sound = np.isfinite(reached.y).all(axis=1)
        whole &= bool(sound.all())
        alive = sound & _within_limits(screen, reached, surely=not whole)
        schedules, reached = schedules[alive], reached.take(alive)
    best, settled = _finalists(screen, schedules, reached)
    # Periods after a free final time have no effect.
    return Leaves(np.pad(best, ((0, 0), (0, len(counts) - best.shape[1]))), whole and settled)


def _width(stepper: Stepper, work: float) -> float:
    """How many branches may go on from a stage."""
    counts, stages = stepper.choices.counts.tolist(), stepper.stages
    cuts = itertools.pairwise([0, *(stage.known for stage in stages)])
    forks = [math.prod(counts[first:last]) for first, last in cuts]
    room = int(_MOST_NUMBERS / (sum(a.size for a in stepper.start(1)) + len(counts) / 4))
    each = stepper.work // len(stages)
    if math.prod(forks) <= room and sum(np.cumprod(forks)) * each <= work:
        return math.inf
    return min(int(min(work, THINNED_TREE)) // (each * sum(forks)), room // max(forks))


def _within_limits(screen: Screen, reached: Progress, surely: bool) -> Array:
    """Whether each branch may have kept the path constraints, given the simulation's error.

    With `surely`, whether it certainly has: doubtful branches must not crowd out the others in a
    thinned tree.
    """
    excess = screen.coarse.path_excess(reached)
    margins = screen.margins[1 : 1 + excess.shape[1]]
    return np.asarray((excess + (margins if surely else -margins) <= screen.slack).all(axis=1))


def _finalists(screen: Screen, schedules: Array, reached: Progress) -> tuple[Array, bool]:
    """Simulate the best leaves on fine steps, until none of the others can be better."""
    best_case = screen.coarse.outcome(reached) - screen.margins
    sound = np.isfinite(best_case).all(axis=1)
    hopeful = np.flatnonzero(sound & (best_case[:, 1:] <= screen.slack).all(axis=1))
    hopeful = hopeful[np.argsort(best_case[hopeful, 0], kind="stable")]
    found: dict[int, float] = {}
    for count in _FINALISTS:
        if not len(hopeful):
            break
        batch, hopeful = hopeful[:count], hopeful[count:]
        violation, objective = screen.summed(screen.fine.outcome(screen.fine.run(schedules[batch])))
        found |= zip(batch[violation == 0], objective[violation == 0], strict=True)
        to_beat = min(found.values(), default=np.inf) - screen.slack
        hopeful = hopeful[best_case[hopeful, 0] < to_beat]
    return schedules[sorted(found, key=found.__getitem__)], bool(sound.all()) and not len(hopeful)


def _thinned(
    stepper: Stepper, stage: Stage, schedules: Array, reached: Progress, width: int
) -> Array:
    """The branches to keep: the best one in each cell of grids over what they have reached."""
    count = len(stepper.form.equations.states)
    x, cost, q = np.split(reached.y, [count, count + 1], axis=1)
    pending, reference = stepper.pending(reached, schedules, stage.end), stepper.reference
    merit = cost[:, 0] + pending.sum(axis=1)
    if reference.costates is not None:  # the costates give the cost to go, to first order
        costates, multipliers = reference.duals
        merit = merit + x @ costates(np.array([stage.end]))[0] + q @ multipliers.integrals
    order = np.argsort(merit, kind="stable")
    places = _places(
        np.hstack([x, q, stepper.peaks(reached), pending.sum(axis=1, keepdims=True)])[order]
    )
    kept = np.zeros(len(order), dtype=bool)
    for share in _FOCUS:
        kept[_one_in_each_cell(places[: int(share * len(order))], width // len(_FOCUS))] = True
    kept[np.flatnonzero(~kept)[: width - kept.sum()]] = True
    return np.asarray(order[kept])


def _places(values: Array) -> Array:
    """Each column mapped to [0, 1], as the mean of its scaled value and its rank.

    The rank separates states that differ only by tiny amounts, as in an epidemic's trough.
    """
    spread = np.ptp(values, axis=0)
    varies = spread > 1e-12 * np.abs(values).max(axis=0)
    values = (values - values.min(axis=0))[:, varies] / spread[varies]
    for column in values.T:
        column += np.searchsorted(np.sort(column), column.round(12) - 1e-12) / len(column)
    return np.asarray(values / 2)


def _one_in_each_cell(places: Array, most: int) -> Array:
    """The first row in each cell of about the finest grid that leaves no more than `most`."""
    # Hash each cell's indices to one number.
    weights = np.random.default_rng(0).random(places.shape[1])
    kept, coarsest, finest = np.zeros(1, dtype=int), 0.0, 16.0  # as powers of 2
    for _ in range(6):
        middle = (coarsest + finest) / 2
        first = np.unique(np.floor(places * 2**middle) @ weights, return_index=True)[1]
        if len(first) <= most:
            kept, coarsest = first, middle
        else:
            finest = middle
    return kept
