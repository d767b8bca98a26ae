"""Solve and verify seeded questions, and judge each answer by a simulation of its own.

An answer is wrong if, under its policy, that simulation has another cost or breaks a limit, or if a
plain solver with several starts finds a feasible policy that is better (see `judge.py`).
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import harness
import numpy as np
import tomlkit
from judge import Judge
from matplotlib.figure import Figure
from questions import Tables, kind, question

import ocp

COST_SLACK = 1e-5  # ten times the tolerance of the solve
LIMIT_SLACK = 1e-4  # a policy is run open loop, where an epidemic's growth magnifies its error
FINER = 8  # than the steps that the rates call for, as a policy may vary faster than the states
SLOW = 20  # times the median solve


@dataclass(frozen=True)
class Trial:
    """What became of a seed. `outcome` is "right", "wrong", "approximate", "failed",
    "crashed" or "timed out". `bound` is what the plain solver reached.
    """

    seed: int
    outcome: str
    verdict: str = ""
    objective: float | None = None
    solving: float = 0.0
    verifying: float = 0.0
    remark: str = ""
    bound: float | None = None

    @property
    def backed(self) -> bool:
        """Whether the answer is right, and the verdict says so."""
        return self.outcome == "right" and self.verdict in ("agree", "conditions hold")

    def __str__(self) -> str:
        objective = "" if self.objective is None else f"{self.objective:.8g}"
        line = f"{self.seed:>4} {self.outcome:<9} {self.verdict:<15} {objective:<13}"
        line += f"{self.solving:6.2f} +{self.verifying:5.2f} s  {kind(self.seed)}"
        return f"{line}\n       {self.remark[:400]}" if self.remark else line


def faults(tables: Tables, solution: ocp.Solution, bound: float | None) -> list[str]:
    """What is wrong with a solution, given the objective of some feasible policy; or nothing."""
    judge, found = Judge(tables), []

    def policy(t: np.ndarray) -> np.ndarray:
        return np.array(list(solution.at(t).controls.values()))

    objective, excess = judge.simulate(solution.t, policy, FINER)
    slack = max(COST_SLACK, 10 * (solution.error or 0)) * abs(objective)
    if not abs(objective - solution.objective) <= slack:
        off = solution.objective / objective - 1
        found.append(f"its policy costs {objective:.8g}, off by {off:.1e}")
    if not excess <= LIMIT_SLACK:
        found.append(f"its policy breaks a limit by {excess:.1e} of it")
    if not ((judge.lower <= (u := policy(solution.t).T)) & (u <= judge.upper)).all():
        found.append("a control leaves its range")
    if bound is not None and judge.sense * (solution.objective - bound) > slack:
        found.append(f"a plain solver reaches {bound:.8g}")
    return found


def trial(seed: int, bounds: Mapping[int, float | None] | None = None) -> Trial:
    """Solve, verify and judge one seed, in this process. `bounds` may hold the plain solver's."""
    tables = question(seed)
    began = time.process_time()
    try:
        solution = ocp.solve(ocp.Problem(**tables))
    except ocp.Error as error:
        return Trial(seed, "failed", solving=time.process_time() - began, remark=str(error))
    solved = time.process_time()
    check = ocp.verify(solution)
    seconds = solved - began, time.process_time() - solved
    with np.errstate(all="ignore"):
        bound = bounds[seed] if bounds and seed in bounds else Judge(tables).best(seed)
        wrong = faults(tables, solution, bound)
    remark = "; ".join(wrong + [check.reason] * (not check.passed))
    outcome = "wrong" if wrong else "right" if solution.status == "optimal" else solution.status
    return Trial(seed, outcome, check.verdict, solution.objective, *seconds, remark, bound)


def trials(
    seeds: Iterable[int], workers: int, limit: float, bounds: Mapping[int, float | None]
) -> Iterator[Trial]:
    """Each seed's trial as it ends, from a process of its own with `limit` CPU seconds."""
    ocp.verify(ocp.load("education"))  # so that no trial is timed loading the libraries
    for seed, result in harness.in_processes(partial(trial, bounds=bounds), seeds, workers, limit):
        if isinstance(result, str):
            result = Trial(seed, result, solving=limit * (result == "timed out"))
        yield result


def summary(done: list[Trial]) -> str:
    """The counts, each with the seeds that count against it."""
    median = float(np.median([t.solving for t in done]))
    quick = f"Solved within {SLOW} times the median, which is {median:.2f} s"
    tests = {
        "Neither wrong nor beaten": lambda t: t.outcome != "wrong",
        "Optimal, with a verdict that backs it": lambda t: t.backed,
        quick: lambda t: t.solving <= SLOW * median,
    }
    rows = []
    for name, passes in tests.items():
        others = sorted(t.seed for t in done if not passes(t))
        count = len(done) - len(others)
        rows.append([name, count, f"{count / len(done):.1%}", " ".join(map(str, others))])
    header = ["", "Problems", "Share", "The other seeds"]
    return harness.table(f"{len(done)} random epidemics", header, rows)


def figure(done: list[Trial]) -> Figure:
    """The share that is verified, against the time allowed."""
    seconds = sorted(t.solving + t.verifying for t in done if t.backed)
    drawing = Figure(figsize=(5, 3.2), layout="constrained")
    axes = drawing.subplots()
    axes.step(seconds, np.arange(1, len(seconds) + 1) / len(done), where="post")
    axes.set(xscale="log", xlabel="CPU seconds", ylabel="Share verified", ylim=(0, 1.02))
    return drawing


def seed_range(text: str) -> range:
    """One seed, or a range such as 0-499 with both ends included."""
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "seeds", nargs="*", type=seed_range, default=[range(10_000, 10_500)], help="7 20-29"
    )
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--limit", type=float, default=30, help="CPU seconds for one problem")
    parser.add_argument("--show", type=int, metavar="SEED", help="only print this model file")
    parser.add_argument("--bounds", type=Path, help="an earlier result, to spare the plain solver")
    parser.add_argument("--tiny", action="store_true", help="only show that the script runs")
    parser.add_argument("--out", type=Path, default=harness.HERE / "results", help="where to write")
    options = parser.parse_args()
    if options.show is not None:
        print(tomlkit.dumps(question(options.show)), end="")
        return
    seeds = [1] if options.tiny else [seed for seeds in options.seeds for seed in seeds]
    earlier = json.loads(options.bounds.read_text())["trials"] if options.bounds else []
    done, bounds = [], {t["seed"]: t["bound"] for t in earlier if t["bound"] is not None}
    for result in trials(seeds, max(options.workers, 1), options.limit, bounds):
        print(result, flush=True)
        done.append(result)
    data = {"trials": [asdict(t) for t in sorted(done, key=lambda t: t.seed)]}
    harness.write(options.out, "random_epidemics", data, [summary(done)], figure(done))


if __name__ == "__main__":
    main()
