"""A policy that keeps each limit with a stated chance.

The objective is taken over the futures as usual. The limits are imposed in other samples, the
*guards*, which are chosen as the policy takes shape:

1. The policy is simulated in a batch of samples. For each limit the few worst are set aside, and
   the worst of the rest become guards, until none of the rest breaks it (Campi and Garatti 2011).
   Between two guards a limit may still be passed by a little, and is then tightened by as much.
2. The policy is tried on a fresh batch. It stands if, for each limit, the whole 95% interval of the
   share that keep it lies above the chance. Otherwise that batch serves for step 1.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp.errors import ModelError, SolveError, check_count
from ocp.formulas.composing import compose
from ocp.formulas.formula import combined
from ocp.model.problem import Problem
from ocp.numerics.batch import Array
from ocp.parallel.running import Failure, attempt
from ocp.planning.limits import limits_of, noise_of
from ocp.planning.outlook import MAX_FRESH, Draws
from ocp.planning.study import Outcome, Run, Study, share_interval
from ocp.solution.solution import Solution
from ocp.solving import solve

LEAST, MOST = 0.5, 0.999  # the last takes batches of 25,000 simulations
# A batch is so large that the chance allows this many breaks in it; the user may go down to the
# second. With fewer, only a policy that is far safer than was asked for could pass.
_BREAKS, _FEWEST_BREAKS = 25, 8
_SMALLEST_BATCH = 200
_TO_PASS = 1.3  # standard errors: the policy is aimed so that it passes step 2 nine times in ten
_BATCHES, _ROUNDS = 5, 8  # the most of step 2, and of the solves in each step 1
_WATCHED = 0.15  # of a batch: besides those set aside, the worst for a limit are simulated again
_NEW_GUARDS = 3  # for one limit in one round, spread over the samples that break it
_LITTLE = 0.01  # of a limit: a smaller excess is met by tightening it, which needs no more states

Simulator = Callable[[Solution, Array], Sequence[Outcome | Failure]]


def batch_size(problem: Problem, chance: Any, fresh: int | None) -> int:
    """How many fresh samples show the chance: those asked for, if they are enough."""
    if not (isinstance(chance, numbers.Real) and LEAST <= float(chance) <= MOST):
        raise ModelError(
            f"chance is {chance!r}. Give a share from {LEAST} to {MOST}: 0.95 for 95%."
        )
    if not problem.tables.constraints:
        raise ModelError(
            "A chance is that of keeping a limit, and there is none. Add [constraints]."
        )
    risk = 1 - float(chance)
    if fresh is not None:
        check_count(fresh, "fresh", 0, MAX_FRESH)
    if fresh is not None and fresh >= round(_FEWEST_BREAKS / risk):
        return int(fresh)
    return max(round(_BREAKS / risk), _SMALLEST_BATCH)


@dataclass
class ChanceSearch:
    """The search. `simulate` follows a policy in each of some samples.

    Attributes:
        guards: The values of the samples in which the limits are imposed.
        margins: By how much each comparison of `limits_of` is tightened there, in its own units.
        first, last: The outcomes of the first policy and of the last, each on a fresh batch.
    """

    study: Study
    draws: Draws
    chance: float
    simulate: Simulator
    guards: list[list[float]] = field(default_factory=list)
    margins: dict[int, float] = field(default_factory=dict)
    _hopeless: list[list[float]] = field(default_factory=list)
    first: Sequence[Outcome | Failure] = ()
    last: Sequence[Outcome | Failure] = ()

    def solve(
        self, own: dict[str, float | Failure], policy: Solution
    ) -> tuple[Solution, dict[str, Run]]:
        """As `Study.solve`. `policy` is a first one, which shows where the limits are at risk."""
        batch, runs = self.draws.fresh, dict[str, Run]()
        self.first = self.last = self.simulate(policy, batch)
        for number in range(1, _BATCHES + 1):
            failures = [outcome for outcome in self.last if isinstance(outcome, Failure)]
            if len(failures) > self._passing:
                raise SolveError(
                    f"{len(failures)} of {len(batch)} samples cannot be simulated, too many to "
                    f"show the chance. Narrow the distributions. For one: {failures[0].reason}"
                )
            self._hopeless.clear()
            rows = self._watched(self.last)
            watched, outcomes = batch[rows], [self.last[row] for row in rows]
            for _ in range(_ROUNDS):
                if not self._guard(watched, outcomes):
                    break
                policy, runs = self._solve(own)
                outcomes = list(self.simulate(policy, watched))
            batch = self.draws.further(number)
            self.last = self.simulate(policy, batch)
            breaks = [np.sum(excess > self._noise) for excess in _excesses(self.last).values()]
            if max(breaks, default=math.inf) <= self._passing:
                break
        return policy, runs

    @property
    def _noise(self) -> float:
        return noise_of(self.study.tol)

    @cached_property
    def _passing(self) -> int:
        """How many of a batch may break a limit in step 2."""
        size = len(self.draws.fresh)
        return int(np.sum(np.less(share_interval(np.arange(1, size), size)[1], 1 - self.chance)))

    @property
    def _set_aside(self) -> int:
        """How many may do so in step 1."""
        error = math.sqrt(2 * self._passing * self.chance)  # of the difference between two batches
        return max(int(self._passing - _TO_PASS * error) - 1, 0)

    def _watched(self, outcomes: Sequence[Outcome | Failure]) -> Array:
        count = self._set_aside + math.ceil(_WATCHED * len(outcomes))
        return np.unique([np.argsort(-e)[:count] for e in _excesses(outcomes).values()])

    def _guard(self, samples: Array, outcomes: Sequence[Outcome | Failure]) -> bool:
        """Add guards or margins for the limits that break too often. Returns whether any do.

        At first every constraint gets a guard, as a policy without one would not heed it.
        """
        changed = False
        needed = set() if self.guards else set(self._first_case.tables.constraints)
        for name, excess in _excesses(outcomes).items():
            while rest := self._rest(samples, excess):
                if name not in needed and excess[rest[0]] <= self._noise:
                    break
                far = [row for row in rest if excess[row] > _LITTLE and name not in needed]
                if not (far or name in needed) and self._tighten(name, [outcomes[i] for i in rest]):
                    changed = True
                    break
                spread = far[:: math.ceil(len(far) / _NEW_GUARDS)] if far else rest[:1]
                new = [row for row in samples[spread].tolist() if row not in self.guards]
                if all(map(self._can_be_served, new)):
                    self.guards, changed = self.guards + new, changed or bool(new)
                    break
        return changed

    @property
    def _first_case(self) -> Problem:
        return next(iter(self.study.cases.values()))

    def _rest(self, samples: Array, excess: Array) -> list[int]:
        """The rows that are not set aside, the worst first. The hopeless are set aside first."""
        lost = np.isposinf(excess) | [row in self._hopeless for row in samples.tolist()]
        order = np.argsort(np.where(lost, -np.inf, -excess))
        return list(order[max(self._set_aside, lost.sum()) :])

    def _can_be_served(self, sample: list[float]) -> bool:
        """Whether a policy of its own keeps the limits in it. Too many that fail end the search."""
        own = attempt(solve, self.draws.variants.make(sample), self.study.method, self.study.tol)
        if not isinstance(own, Failure):
            return True
        self._hopeless.append(sample)
        if len(self._hopeless) > self._passing:
            raise self._refusal(own.reason)
        return False

    def _refusal(self, reason: str) -> SolveError:
        return SolveError(
            "No policy was found that can be shown to keep each limit with a chance of "
            f"{self.chance:g}. Ask for a lower chance, or ease a limit or a control's range. "
            f"In the hardest samples that it must serve:\n{reason}"
        )

    def _tighten(self, name: str, outcomes: Sequence[Any]) -> bool:
        """Tighten a constraint by its largest excesses. A control's range cannot be."""
        limits, tightened = limits_of(self._first_case), False
        for i, limit in enumerate(limits):
            worst = max((outcome.excesses[i] for outcome in outcomes), key=lambda e: e.relative)
            if limit.name == name and not limit.equality and worst.relative > self._noise:
                self.margins[i] = self.margins.get(i, 0.0) + worst.relative * worst.size
                tightened = True
        return tightened

    def _solve(self, own: dict[str, float | Failure]) -> tuple[Solution, dict[str, Run]]:
        made = (self._tightened(self.draws.variants.make(row)) for row in self.guards)
        guards = {f"guard {i}": guard for i, guard in enumerate(made, 1)}
        try:
            return replace(self.study, guards=guards).solve(own, None)
        except SolveError as error:
            raise self._refusal(str(error)) from None

    def _tightened(self, future: Problem) -> Problem:
        parts: dict[str, list[Any]] = {}
        limits = limits_of(future)
        for i, limit in enumerate(limits):
            if any(limits[k].name == limit.name for k in self.margins):
                text = "a == b" if limit.equality else "a <= b - margin"
                margin = self.margins.get(i, 0.0)
                formula = compose(text, a=limit.lesser, b=limit.greater, margin=margin)
                parts.setdefault(limit.name, []).append(formula)
        tighter = {name: combined("and", formulas) for name, formulas in parts.items()}
        return future.subject_to(tighter) if tighter else future


def _excesses(outcomes: Sequence[Outcome | Failure]) -> dict[str, Array]:
    """Each limit's relative excess in each sample; infinite where the simulation failed."""
    found: dict[str, Array] = {}
    failed = np.array([isinstance(outcome, Failure) for outcome in outcomes])
    for row, outcome in enumerate(outcomes):
        for name, relative, _ in () if isinstance(outcome, Failure) else outcome.excesses:
            if name not in found:
                found[name] = np.where(failed, np.inf, -np.inf)
            found[name][row] = max(found[name][row], math.inf if math.isnan(relative) else relative)
    return found
