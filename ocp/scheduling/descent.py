"""Local search by simulation: move to the best neighbouring schedule until none is better.

Neighbours differ in one choice, or exchange two successive periods. If none of them is better, the
schedules that differ in two choices are tried. Schedules are compared first by their violation of
the constraints, and then by their objective. A batch is (schedules, choices); see `choices`.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ocp.numerics.batch import Array
from ocp.scheduling.screening import Screen

WORK = 2e9  # the budget, in arithmetic operations as `tree` counts them
_PAIRS_WORK = 2e8  # the budget of one pass over the schedules that differ in two choices
_LEAST_BATCH = 100  # a smaller batch is charged as this many, as it takes about as long
_MOST_COMBINED = 64


class Descent(NamedTuple):
    """`finished` says that no neighbour is better."""

    schedule: Array
    feasible: bool
    finished: bool


def descend(screen: Screen, starts: Array, work: float = WORK) -> Descent:
    """From the best of `starts`. A schedule that breaks the constraints by less is better."""
    choices, each = screen.coarse.choices, screen.coarse.work
    violations, objectives = screen.judge(starts)
    best = int(np.lexsort((objectives, violations))[0])
    schedule, violation, objective = starts[best], violations[best], objectives[best]

    def better(others: Array) -> tuple[Array, Array, Array]:
        """Those that improve on the schedule, the best first."""
        nonlocal work
        work -= max(len(others), _LEAST_BATCH) * each
        broken, cost = screen.judge(others, np.inf if violation else objective)
        gains = broken < violation - screen.slack if violation else cost < objective - screen.slack
        rows = np.flatnonzero(gains & (broken <= violation) | (broken == 0) & (violation > 0))
        rows = rows[np.lexsort((cost[rows], broken[rows]))]
        return others[rows], broken[rows], cost[rows]

    while work > 0:
        found = better(choices.neighbours(schedule))
        if not len(found[0]):
            pairs = list(itertools.islice(choices.pairs(schedule), int(_PAIRS_WORK // each)))
            if not pairs or not len((found := better(np.array(pairs)))[0]):
                return Descent(schedule, violation == 0, True)
        if len(found[0]) > 1 and len((together := better(_combined(schedule, found[0])))[0]):
            found = together
        schedule, violation, objective = (values[0] for values in found)
    return Descent(schedule, violation == 0, False)


def _combined(schedule: Array, moves: Array) -> Array:
    """The best move, the best two together, and so on, skipping those that conflict.

    This saves passes on a long schedule, which can be improved in many places at once.
    """
    found = [moves[0]]
    for move in moves[1:_MOST_COMBINED]:
        changed = move != schedule
        if (found[-1] == schedule)[changed].all():
            found.append(np.where(changed, move, found[-1]))
    return np.array(found)
