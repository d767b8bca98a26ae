"""Finding the joint optimum of some futures, and judging a policy in each of them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp import progress
from ocp.ensembles.variants import Variants
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.parallel.running import Failure, attempt
from ocp.planning.hedged import Future, OutOfSample
from ocp.planning.limits import finer, limits_of, noise_of
from ocp.rewriting import futures as rewrite
from ocp.rewriting.futures import Futures, Tail
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution
from ocp.solving import solve


@dataclass(frozen=True)
class _Run:
    """A policy, followed in one future, with the relative excess over each limit that it breaks."""

    path: Solution
    breaks: Mapping[str, float]


def _follow(future: Problem, policy: Solution) -> _Run:
    path = simulate(rewrite.decided(future, policy.parameters), policy, tol=finer(policy.tol))
    excesses = [(limit.name, limit.worst(path) / limit.size(path)) for limit in limits_of(future)]
    for name, entry in future.controls.items():  # `simulate` would quietly clip them
        low, high = (
            b if isinstance(b, float) else path.evaluate(b, policy.t) for b in entry.bounds
        )
        used = policy.controls[name]
        over = np.maximum(low - used, used - high).max()
        excesses.append((f"range of {name}", over / (np.abs(used).max() or 1.0)))
    noise = noise_of(policy.tol)
    return _Run(path, {name: float(e) for name, e in sorted(excesses) if not e <= noise})


def try_out(
    variants: Variants, policies: Sequence[Solution], values: Sequence[float]
) -> list[tuple[float, float]]:
    """For one fresh sample, each policy's objective and its largest relative excess."""
    runs = (_follow(variants.make(values), policy) for policy in policies)
    return [(run.path.objective, max(run.breaks.values(), default=0.0)) for run in runs]


@dataclass(frozen=True)
class Study:
    """The futures, and the measure by which a policy is judged over them."""

    cases: Futures
    tail: Tail
    method: str
    tol: float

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
    ) -> tuple[Solution, dict[str, _Run]]:
        """The joint optimum, and its policy followed in each future.

        A future outside the tail changes nothing unless it breaks a constraint. So the joint
        problem starts with those that look worst, and takes in others as they prove to matter.
        """
        known = [self.sense * value for value in own.values() if not isinstance(value, Failure)]
        unknown = self.sense * max(known, default=1.0)
        expected = {n: unknown if isinstance(v, Failure) else v for n, v in own.items()}
        in_tail = math.ceil(self.tail.count(len(own)))
        chosen = set(self._worst_first(expected)[:in_tail])
        while True:
            progress.report(f"Solving for {len(chosen)} futures at once")
            held = {label: value for label, value in expected.items() if label in chosen}
            problem = rewrite.apply(self.cases, self.tail, held)
            start = None if guess is None else simulate(problem, guess, tol=1e-3)
            with progress.listening(None):
                joint = solve(problem, self.method, self.tol, start)
            runs = {label: _follow(case, joint) for label, case in self.cases.items()}
            expected = {label: run.path.objective for label, run in runs.items()}
            order = self._worst_first(expected)
            edge = expected[[label for label in order if label in chosen][in_tail - 1]]
            missing = [
                label
                for label in order
                if label not in chosen
                and (runs[label].breaks or self.sense * (expected[label] - edge) > 0)
            ]
            if not missing:
                return joint, runs
            chosen.update(missing[: len(chosen) + 1])  # doubling keeps the rounds few

    def _worst_first(self, objectives: Mapping[str, float]) -> list[str]:
        return sorted(objectives, key=lambda label: -self.sense * objectives[label])

    def follow_each(self, policy: Solution) -> dict[str, _Run]:
        """A policy in each future that has its horizon and in which it can be simulated."""
        runs = {label: attempt(_follow, case, policy) for label, case in self.cases.items()}
        return {
            label: run
            for label, run in runs.items()
            if not isinstance(run, Failure) and math.isclose(run.path.end, policy.end)
        }

    def beats(self, runs: Mapping[str, _Run], joint: Solution) -> bool:
        if len(runs) < len(self.cases) or any(run.breaks for run in runs.values()):
            return False
        objectives = [run.path.objective for run in runs.values()]
        return self.is_better(self.measure(objectives), joint.objective)

    def future(
        self, label: str, values: Named[Any], run: _Run, own: float | Failure, rival: _Run | None
    ) -> Future:
        """One row of the result. An own optimum that a policy beats is sought again from it."""
        best = math.nan if isinstance(own, Failure) else own
        for other in (run, rival):
            if other is None or other.breaks:
                continue
            if math.isnan(best) or self.is_better(other.path.objective, best):
                again = attempt(solve, self.cases[label], self.method, self.tol, other.path)
                best = math.nan if isinstance(again, Failure) else again.objective
        if self.is_better(run.path.objective, best):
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

    def summary(self, outcomes: Sequence[Any], policy: int) -> OutOfSample:
        done = [row[policy] for row in outcomes if not isinstance(row, Failure)]
        failed = len(outcomes) - len(done)
        if not done:
            return OutOfSample(math.nan, math.nan, math.nan, math.nan, 0, failed)
        objectives, excesses = zip(*done, strict=True)
        return OutOfSample(
            mean=float(np.mean(objectives)),
            violated=np.count_nonzero(excesses) / len(done),
            excess=max(excesses),
            risk=self.measure(objectives),
            samples=len(done),
            failed=failed,
        )
