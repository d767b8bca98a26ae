"""The one loop over starts, with one budget of work, and the best of what it has seen.

A *plan* is a generator. It yields a `Start`, and is sent the optimum that this led to, or None:

    found = yield Start(...)

So what to try is written as a plain sequence (see `solver`), and only `Search.follow` ever solves.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from ocp.direct.adapting.first import to_tolerance
from ocp.direct.adapting.loop import Round, Task, adapt
from ocp.direct.outcomes import Failure, Refuted
from ocp.direct.run import Method, Run, Work
from ocp.direct.typed_check import typed_error
from ocp.model.events.switching import has_free_end, has_free_times
from ocp.numerics.batch import Array
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.rounding import NARROWING
from ocp.rewriting.trajectory import Extremal, Pool, Trajectory

log = logging.getLogger("ocp")

_REFUTED = 10  # tolerances. The check's own quadrature and the way back may cost a few
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Start:
    """One attempt. `guess` is in the terms of `chain.form`, and `first` gives the first task."""

    name: str
    chain: Chain
    guess: Trajectory
    tol: float
    method: Method | None = None  # if not the one that the user asked for
    first: Callable[[Run, Trajectory], Task] = to_tolerance
    cautious: bool = False  # see `Run`
    local: bool = False
    hasty: bool = False
    thinned: bool = False  # whether the guess is an earlier solution, without its multipliers
    to_beat: float = math.inf
    effort: float | None = 1.0  # its share of `MAX_WORK`; None for what the last start has left
    instead: StandardForm | None = None  # a problem to solve in place of `chain.form`
    wider: Found | None = None  # the optimum with the corners rounded one step more widely


@dataclass(eq=False)
class Found:
    """Where a start has led. `error` is the estimated relative error of the objective."""

    start: Start
    solved: Round
    error: float
    approximate: bool = False  # whether it is given although the tolerance was not met

    @property
    def objective(self) -> float:
        """The minimised objective."""
        return self.solved.iterate.objective

    @property
    def size(self) -> float:
        """What relative errors of the objective are relative to."""
        return self.solved.sizes.objective

    @property
    def _gain_by_narrowing(self) -> float:
        """The objective's relative change since the wider rounding, beyond that one's errors."""
        if (wider := self.start.wider) is None:
            return 0.0
        change = abs(wider.objective - self.objective) / self.size
        return max(change - wider.solved.errors.error, 0.0)

    @property
    def stays_on_a_corner(self) -> bool:
        """Whether three widths show the first order of such a path. A crossing has the second."""
        before = self.start.wider._gain_by_narrowing if self.start.wider else 0.0
        return self._gain_by_narrowing > NARROWING**1.5 * before > 0

    @property
    def rounding_error(self) -> float:
        """Richardson's estimate of how far a rounded optimum lies from the sharp one, relatively.

        A simulation shows only what the policy costs, and not what another could gain by using the
        corner to the full.
        """
        ratio = NARROWING if self.stays_on_a_corner else NARROWING**2
        return self._gain_by_narrowing * ratio / (1 - ratio)

    @cached_property
    def trajectory(self) -> Trajectory:
        """In the terms of the standard form."""
        return self.start.chain.back(self.solved.trajectory)

    @property
    def extremal(self) -> Extremal:
        """The result, in those terms."""
        return Extremal(self.trajectory, self.objective, self.error, 0, self.approximate)

    @property
    def inputs(self) -> Array:
        """Those of the standard form, with all events still in their order."""
        window, trajectory = self.start.chain.window, self.solved.trajectory
        count = len(self.start.chain.original.numbers.inputs)
        return trajectory.inputs[:count] if window is None else window.reached(trajectory)


class Failed(NamedTuple):
    """A start that has led nowhere."""

    start: Start
    failure: Failure


Plan = Generator[Start, Found | None, T]


@dataclass
class Search:
    """The state of one direct solve."""

    form: StandardForm
    pools: tuple[Pool, ...]
    method: Method
    tol: float
    work: Work
    slacks: bool = True  # until one is seen to float above its corner
    failures: list[Failed] = field(default_factory=list)
    seen: list[Found] = field(default_factory=list)  # each iterate of the problem itself

    def chain(self, inputs: Array, form: StandardForm | None = None, **options: Any) -> Chain:
        """The rewrites for a solve with the free events in the order that they have at `inputs`."""
        e = self.form.equations
        times = inputs if has_free_times(e) or has_free_end(e) else None
        options |= {"slacks": self.slacks, "segments": True, "shifts": True, "times": times}
        return Chain(form or self.form, self.pools, **options)

    def start(self, name: str, guess: Trajectory, tol: float, **options: Any) -> Start:
        """The start from a guess in the terms of the standard form."""
        chain = self.chain(guess.inputs, **options)
        return Start(name, chain, chain.forward(guess), tol)

    @property
    def spent(self) -> bool:
        """Whether no work is left."""
        return self.work.used > self.work.budget

    def follow(self, plan: Plan[T]) -> T:
        """Try each start of a plan, and give what the plan returns."""
        found = None
        while True:
            try:
                start = plan.send(found)
            except StopIteration as end:
                result: T = end.value
                return result
            log.info("Start from %s", start.name)
            try:
                found = self._attempt(start)
            except Failure as failure:
                log.info("  No optimum: %s", failure)
                self.failures.append(Failed(start, failure))
                found = None

    def _attempt(self, start: Start) -> Found:
        if start.effort is not None:
            self.work.allow(start.effort)
        form, rounds = start.instead or start.chain.form, list[Round]()
        run = Run(
            form,
            start.method or self.method,
            start.tol,
            self.work,
            start.cautious,
            start.local,
            start.hasty,
            start.to_beat,
        )
        own = start.instead is None and start.chain.original is self.form
        try:
            solved = adapt(run, start.first(run, start.guess), rounds)
            if not _ipopt_agrees(start, solved):
                run.newton_failures_left = 0
                solved = adapt(run, start.first(run, solved.trajectory), rounds)
        finally:
            accurate = (one for one in rounds if own)
            self.seen += [Found(start, one, one.errors.error) for one in accurate]
        found = Found(start, solved, solved.errors.error)
        return self.checked(found) if own and start.tol <= self.tol and not solved.rough else found

    def checked(self, found: Found) -> Found:
        """The result with its error as the problem was typed. Raises `Refuted` if it is false."""
        chain, tol = found.start.chain, max(found.start.tol, found.error)
        error = typed_error(chain, lambda: found.trajectory, found.objective, tol)
        if any(chain.options.widths):  # the caller narrows them
            return replace(found, error=found.error + max(error, found.rounding_error))
        if error > _REFUTED * tol:
            self.slacks = False
            self.seen = [one for one in self.seen if one.start is not found.start]
            raise Refuted(found.solved.iterate, error)
        return found


def _ipopt_agrees(start: Start, solved: Round) -> bool:
    """IPOPT has the last word on an answer, unless the guess was an earlier solution."""
    earlier = start.guess.costates is not None or start.thinned
    if solved.rough or earlier or solved.iterate.check is None:
        return True
    accepted = solved.iterate.check()
    log.info("  IPOPT %s", "confirms the optimum" if accepted else "does not agree, and goes on")
    return accepted
