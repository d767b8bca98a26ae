"""Branch and bound, and local search, for problems in which each schedule needs a solve.

A node restricts each choice to lowest ≤ rank ≤ highest, both (choices,). Its bound is the optimum
of the relaxed problem on that box. It is pruned if this is no better than the best schedule so far,
and is otherwise split at its most fractional rank (Leyffer 2001). The bounds are only local optima,
so the pruning is a heuristic and not a proof.
"""

from __future__ import annotations

import heapq
import itertools
import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ocp import progress
from ocp.numerics.batch import Array
from ocp.rewriting.trajectory import Trajectory
from ocp.scheduling.choices import RANK
from ocp.scheduling.subproblems import ROUGH_TOL, Optimum, Subproblems

log = logging.getLogger("ocp")

WORK = 3e5  # of each of the two searches, as `Subproblems` counts it: some ten seconds


class Node(NamedTuple):
    """The schedules from `lowest` to `highest`, with their parent's optimum."""

    bound: float
    number: int  # which breaks ties
    lowest: Array
    highest: Array
    guess: Trajectory


class Leader(NamedTuple):
    """A schedule with its optimum. `rough`, on a coarse mesh, is the guess for its neighbours."""

    schedule: Array
    optimum: Optimum
    rough: Trajectory


class Contest:
    """The incumbent: the best schedule so far, with its optimum to the tolerance `tol`."""

    def __init__(self, solver: Subproblems, tol: float) -> None:
        self.solver, self.choices, self.tol = solver, solver.choices, tol
        self.best: Leader | None = None
        self._tried: set[bytes] = set()

    @property
    def to_beat(self) -> float:
        """What an objective must be below to count as better."""
        return np.inf if self.best is None else self.best.optimum.objective - self.tol

    def enter(self, schedule: Array, guess: Trajectory) -> bool:
        """Try a schedule, and say whether it is the new best."""
        if (key := schedule.astype(RANK).tobytes()) in self._tried:
            return False
        self._tried.add(key)
        progress.report(f"Solving under schedule {len(self._tried)}")
        found = rough = self.solver.under(schedule, guess, max(self.tol, ROUGH_TOL))
        if rough is None or rough.lowest >= self.to_beat:
            return False
        if self.tol < ROUGH_TOL:
            found = self.solver.under(schedule, rough.trajectory, self.tol)
        if found is None or found.objective >= self.to_beat:
            return False
        self.best = Leader(schedule, found, rough.trajectory)
        sense = self.choices.form.bolza.sense
        log.info("A schedule with the objective %.10g", sense * self.solver.size * found.objective)
        return True

    def enter_all(self, schedules: Iterable[Array], guess: Trajectory) -> None:
        """Try each."""
        for schedule in schedules:
            self.enter(schedule, guess)


def improve(contest: Contest, relaxed: Trajectory, work: float = WORK) -> bool:
    """Move to better neighbours, trying those nearest to `relaxed` first.

    Returns True at a local optimum, and False if the work runs out or there is no incumbent.
    """
    limit, relaxed_ranks = contest.solver.work + work, contest.choices.ranks(relaxed)
    while (best := contest.best) is not None:
        near = contest.choices.neighbours(best.schedule, best.rough.breaks[-1])
        for schedule in near[np.argsort(((near - relaxed_ranks) ** 2).sum(axis=1), kind="stable")]:
            if contest.solver.work > limit:
                return False
            if contest.enter(schedule, best.rough):
                break
        else:
            return True
    return False


def branch_and_bound(contest: Contest, relaxed: Trajectory, work: float = WORK) -> bool:
    """Search depth first from the open node with the lowest bound, repeatedly.

    Returns True if every node was explored or pruned within the budget `work`.
    """
    choices, solver, numbers = contest.choices, contest.solver, itertools.count(1)
    limit = solver.work + work
    waiting = [Node(-np.inf, 0, 0 * choices.counts, choices.counts - 1, relaxed)]

    def explore(node: Node) -> Node | None:
        """Solve and split a node. Returns the nearer child, and queues the other."""
        if (node.lowest == node.highest).all():
            contest.enter(node.lowest, node.guess)
            return None
        found = solver.between(node.lowest, node.highest, node.guess)
        if found is None or found.lowest >= contest.to_beat:
            return None
        ranks = np.clip(choices.ranks(found.trajectory), node.lowest, node.highest)
        j = int(np.abs(ranks - ranks.round()).argmax())
        if ranks[j] == ranks[j].round():
            contest.enter(ranks.astype(RANK), found.trajectory)
            return None
        below, above = node.highest.copy(), node.lowest.copy()
        below[j], above[j] = np.floor(ranks[j]), np.ceil(ranks[j])
        down = Node(found.lowest, next(numbers), node.lowest, below, found.trajectory)
        up = Node(found.lowest, next(numbers), above, node.highest, found.trajectory)
        nearer, farther = (down, up) if ranks[j] % 1 < 0.5 else (up, down)
        heapq.heappush(waiting, farther)
        return nearer

    while waiting and waiting[0].bound < contest.to_beat:
        node: Node | None = heapq.heappop(waiting)
        while node is not None:
            if solver.work > limit:
                return False
            progress.report(f"Branching, with {len(waiting)} nodes waiting")
            node = explore(node)
    return True
