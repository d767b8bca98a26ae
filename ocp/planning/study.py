"""Finding the joint optimum of some futures, and judging a policy in each of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ocp import progress
from ocp.ensembles.variants import Variants
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.parallel.running import Failure, attempt
from ocp.planning.hedged import Future, Kept, OutOfSample
from ocp.planning.limits import finer, limits_of, noise_of
from ocp.rewriting import futures as rewrite
from ocp.rewriting.futures import Futures, Tail
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solving import solve


class Excess(NamedTuple):
    """By how much a limit is passed at worst, as a share of its `size`; negative if it is kept."""

    name: str
    relative: float
    size: float


@dataclass(frozen=True)
class Outcome:
    """A policy in one future. `excesses` are those of `limits_of`, and then of the ranges."""

    objective: float
    excesses: Sequence[Excess]
    noise: float  # the relative excess that does not count

    @property
    def breaks(self) -> dict[str, float]:
        """The largest relative excess over each limit that is broken."""
        return {e.name: e.relative for e in sorted(self.excesses) if not e.relative <= self.noise}


@dataclass(frozen=True)
class Run(Outcome):
    """The same, with its simulation."""

    path: Solution


def _follow(future: Problem, policy: Solution) -> Run:
    path = simulate(rewrite.decided(future, policy.parameters), policy, tol=finer(policy.tol))
    found = [(limit.name, limit.worst(path), limit.size(path)) for limit in limits_of(future)]
    for name, entry in future.controls.items():  # `simulate` would quietly clip them
        low, high = (
            b if isinstance(b, float) else path.evaluate(b, policy.t) for b in entry.bounds
        )
        used = policy.controls[name]
        over = np.maximum(low - used, used - high).max()
        found.append((f"range of {name}", over, np.abs(used).max() or 1.0))
    excesses = [Excess(name, float(over / size), float(size)) for name, over, size in found]
    return Run(path.objective, excesses, noise_of(policy.tol), path)


def try_out(variants: Variants, policy: Solution, values: Sequence[float]) -> Outcome:
    """The policy in one sample, without its path, which would be slow to send between processes."""
    run = _follow(variants.make(values), policy)
    return Outcome(run.objective, run.excesses, run.noise)


def share_interval(count: Any, total: int) -> tuple[Any, Any]:
    """Clopper and Pearson's 95% interval of a share, from `count` of `total` samples."""
    from scipy.special import betaincinv

    low = np.where(count > 0, betaincinv(count, total - count + 1, 0.025), 0.0)
    high = np.where(count < total, betaincinv(count + 1, total - count, 0.975), 1.0)
    return low.tolist(), high.tolist()


@dataclass(frozen=True)
class Study:
    """The futures, and the measure by which a policy is judged over them.

    The limits hold in each of the `cases`; or, if there are `guards`, in those instead.
    """

    cases: Futures
    tail: Tail
    method: str
    tol: float
    guards: Futures | None = None

    @property
    def sense(self) -> float:
        """The factor that makes an objective a cost."""
        return -1.0 if next(iter(self.cases.values())).goals.maximised else 1.0

    def measure(self, objectives: Sequence[float]) -> float:
        if not np.isfinite(objectives).all():
            return math.nan
        return self.sense * self.tail.of([self.sense * value for value in objectives])

    def is_better(self, objective: float, other: float) -> bool:
        """Whether it is so by more than the tolerance explains."""
        return self.sense * (other - objective) > 10 * self.tol * abs(other)

    def solve(
        self, own: Mapping[str, float | Failure], guess: Solution | None
    ) -> tuple[Solution, dict[str, Run]]:
        """The joint optimum, and its policy followed in each future.

        A future outside the tail changes nothing unless it breaks a constraint. So the joint
        problem starts with those that look worst, and takes in others as they prove to matter.
        If the objective is the same in all, as one of the controls alone is, none is in the tail.
        """
        known = [self.sense * value for value in own.values() if not isinstance(value, Failure)]
        unknown = self.sense * max(known, default=1.0)
        expected = {n: unknown if isinstance(v, Failure) else v for n, v in own.items()}
        common = rewrite.has_one_objective(self.cases)
        tail = Tail(1.0) if common else self.tail
        in_tail = 1 if common else math.ceil(tail.count(len(own)))
        chosen = set(self._worst_first(expected)[:in_tail])
        while True:
            progress.report(f"Solving for {len(chosen) + len(self.guards or ())} futures at once")
            held = {label: value for label, value in expected.items() if label in chosen}
            problem = rewrite.apply(self.cases, tail, held, self.guards)
            start = None if guess is None else simulate(problem, guess, tol=1e-3)
            with progress.listening(None):
                joint = solve(problem, self.method, self.tol, start)
            runs = {label: _follow(case, joint) for label, case in self.cases.items()}
            expected = {label: run.path.objective for label, run in runs.items()}
            order = self._worst_first(expected)
            edge = expected[[label for label in order if label in chosen][in_tail - 1]]
            in_reach = [] if common else [n for n in order if self.sense * (expected[n] - edge) > 0]
            broken = {n: max(run.breaks.values()) for n, run in runs.items() if run.breaks}
            breaking = [] if self.guards else sorted(broken, key=lambda label: -broken[label])
            missing = [n for n in dict.fromkeys([*in_reach, *breaking]) if n not in chosen]
            if not missing:
                return joint, runs
            # Doubling keeps the rounds few. The futures that break a limit most are much alike, so
            # those taken in for that are spread over all that do.
            stride = math.ceil(len(missing) / (len(chosen) + 1)) if common else 1
            chosen.update(missing[::stride][: len(chosen) + 1])
            if common and len(chosen) > len(own) / 3:  # most bind, and one solve is the quicker
                chosen = set(own)

    def _worst_first(self, objectives: Mapping[str, float]) -> list[str]:
        return sorted(objectives, key=lambda label: -self.sense * objectives[label])

    def follow_each(self, policy: Solution) -> dict[str, Run]:
        """A policy in each future that has its horizon and in which it can be simulated."""
        runs = {label: attempt(_follow, case, policy) for label, case in self.cases.items()}
        return {
            label: run
            for label, run in runs.items()
            if not isinstance(run, Failure) and math.isclose(run.path.end, policy.end)
        }

    def beats(self, runs: Mapping[str, Run], joint: Solution) -> bool:
        if len(runs) < len(self.cases) or any(run.breaks for run in runs.values()):
            return False
        objectives = [run.path.objective for run in runs.values()]
        return self.is_better(self.measure(objectives), joint.objective)

    def future(
        self, label: str, values: Named[Any], run: Run, own: float | Failure, rival: Run | None
    ) -> Future:
        """One row of the result. An own optimum that a policy beats is sought again from it."""
        best = math.nan if isinstance(own, Failure) else own
        for other in (run, rival):
            if other is None or other.breaks:
                continue
            if math.isnan(best) or self.is_better(other.path.objective, best):
                again = attempt(solve, self.cases[label], self.method, self.tol, other.path)
                best = math.nan if isinstance(again, Failure) else again.objective
        if self.is_better(run.path.objective, best) and not run.breaks:
            best = math.nan
        return Future(
            name=label,
            values=values,
            objective=run.path.objective,
            best=best,
            regret=float(np.maximum(self.sense * (run.path.objective - best), 0.0)),
            breaks=tuple(run.breaks),
            nominal=math.nan if rival is None else rival.path.objective,
            nominal_breaks=() if rival is None else tuple(rival.breaks),
            solution=run.path,
        )

    def value_of_information(self, rows: Sequence[Future]) -> float:
        blind = self.measure([row.objective for row in rows])
        informed = self.measure([row.best for row in rows])
        return float(np.maximum(self.sense * (blind - informed), 0.0))

    def summary(self, outcomes: Sequence[Outcome | Failure]) -> OutOfSample:
        done = [outcome for outcome in outcomes if not isinstance(outcome, Failure)]
        failed = len(outcomes) - len(done)
        if not done:
            return OutOfSample(math.nan, math.nan, math.nan, math.nan, 0, failed)
        objectives, breaks = [o.objective for o in done], [o.breaks for o in done]
        violated = sum(map(bool, breaks))
        names = [*next(iter(self.cases.values())).tables.constraints, *chain(*breaks)]
        kept = {name: sum(name not in row for row in breaks) for name in dict.fromkeys(names)}
        return OutOfSample(
            mean=float(np.mean(objectives)),
            violated=violated / len(done),
            excess=max(max(row.values(), default=0.0) for row in breaks),
            risk=self.measure(objectives),
            samples=len(done),
            failed=failed,
            interval=share_interval(violated, len(done)),
            limits=Named(
                (name, Kept(count / len(outcomes), *share_interval(count, len(outcomes))))
                for name, count in kept.items()
            ),
        )
