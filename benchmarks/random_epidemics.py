"""Solve and verify seeded epidemics, and judge each answer by a simulation of its own.

An answer is wrong if, under its policy, that simulation has another cost or breaks the cap, or if
a constant policy keeps the cap and costs less.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import harness
import numpy as np
import tomlkit
from epidemics import Epidemic, Policy, epidemic
from matplotlib.figure import Figure

import ocp

COST_SLACK = 1e-5  # ten times the tolerance of the solve
CAP_SLACK = 1e-4  # a policy is run open loop, where an epidemic's growth magnifies its error
QUICK = 3.0  # CPU seconds, to solve and verify
POLICY_DEGREE = 5  # above that of a control between two of a solution's times


@dataclass(frozen=True)
class Trial:
    """What became of a seed. `outcome` is "right", "wrong", "failed", "crashed" or "timed out"."""

    seed: int
    outcome: str
    verdict: str = ""
    objective: float | None = None
    solving: float = 0.0
    verifying: float = 0.0
    remark: str = ""

    @property
    def backed(self) -> bool:
        """Whether the answer is right, and the verdict says so."""
        return self.outcome == "right" and self.verdict in ("agree", "conditions hold")

    def __str__(self) -> str:
        objective = "" if self.objective is None else f"{self.objective:.8g}"
        line = f"{self.seed:>4} {self.outcome:<9} {self.verdict:<15} {objective:<13}"
        line += f"{self.solving:6.2f} +{self.verifying:5.2f} s  {epidemic(self.seed).features}"
        return f"{line}\n       {self.remark[:400]}" if self.remark else line


def problem(seed: int) -> ocp.Problem:
    """The problem of a seed."""
    return ocp.Problem(**epidemic(seed).tables())


def policy_pieces(solution: ocp.Solution) -> Iterator[tuple[float, float, Policy]]:
    """The policy as plain polynomials between the solution's times, which include its jumps."""
    nodes = np.polynomial.chebyshev.chebpts1(POLICY_DEGREE + 1) / 2 + 0.5
    starts, widths = solution.t[:-1], np.diff(solution.t)
    controls = solution.at((starts[:, None] + widths[:, None] * nodes).ravel()).controls
    values = np.array(list(controls.values())).reshape(len(controls), len(starts), len(nodes))
    coefficients = (values @ np.linalg.inv(np.vander(nodes)).T).swapaxes(0, 1)
    for start, width, rows in zip(starts, widths, coefficients, strict=True):
        yield start, start + width, _polynomials(float(start), float(width), rows.tolist())


def _polynomials(start: float, width: float, rows: list[list[float]]) -> Policy:
    def policy(t: float) -> list[float]:
        s, values = (t - start) / width, []
        for row in rows:
            value = 0.0
            for coefficient in row:
                value = value * s + coefficient
            values.append(value)
        return values

    return policy


def faults(model: Epidemic, solution: ocp.Solution) -> list[str]:
    """What is wrong with a solution; nothing, if it is right."""
    cost, peak = model.run(policy_pieces(solution))
    found = []
    if not abs(cost - solution.objective) <= COST_SLACK * cost:
        found.append(f"its policy costs {cost:.8g}, off by {solution.objective / cost - 1:.1e}")
    if model.cap and not peak <= model.cap * (1 + CAP_SLACK):
        found.append(f"its policy breaks the cap by {peak / model.cap - 1:.1e} of it")
    for lever in model.levers:
        if not np.all(np.abs(solution[lever.name] / lever.most - 0.5) <= 0.5 + COST_SLACK):
            found.append(f"{lever.name} leaves its range")
    if (constant := model.best_constant()) < solution.objective * (1 - COST_SLACK):
        found.append(f"a constant policy costs only {constant:.8g}")
    return found


def trial(seed: int) -> Trial:
    """Solve, verify and judge one seed, in this process."""
    model = epidemic(seed)
    began = time.process_time()
    try:
        solution = ocp.solve(ocp.Problem(**model.tables()))
    except ocp.Error as error:
        return Trial(seed, "failed", solving=time.process_time() - began, remark=str(error))
    solved = time.process_time()
    check = ocp.verify(solution)
    seconds = solved - began, time.process_time() - solved
    wrong = faults(model, solution)
    remark = "; ".join(wrong + [check.reason] * (not check.passed))
    outcome = "wrong" if wrong else "right"
    return Trial(seed, outcome, check.verdict, solution.objective, *seconds, remark)


def trials(seeds: Iterable[int], workers: int, limit: float) -> Iterator[Trial]:
    """Each seed's trial as it ends, from a process of its own with `limit` CPU seconds."""
    ocp.verify(ocp.load("education"))  # so that no trial is timed loading the libraries
    for seed, result in harness.in_processes(trial, seeds, workers, limit):
        if isinstance(result, str):
            result = Trial(seed, result, solving=limit * (result == "timed out"))
        yield result


def summary(done: list[Trial]) -> str:
    """The counts, each with the seeds that count against it."""
    quick = f"Verified within {QUICK:g} s"
    tests = {
        "Not wrong": lambda t: t.outcome != "wrong",
        "Solved, with a verdict that backs it": lambda t: t.backed,
        quick: lambda t: t.backed and t.solving + t.verifying <= QUICK,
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
    parser.add_argument("seeds", nargs="*", type=seed_range, default=[range(500)], help="7 20-29")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--limit", type=float, default=30, help="CPU seconds for one problem")
    parser.add_argument("--show", type=int, metavar="SEED", help="only print this model file")
    parser.add_argument("--tiny", action="store_true", help="only show that the script runs")
    parser.add_argument("--out", type=Path, default=harness.HERE / "results", help="where to write")
    options = parser.parse_args()
    if options.show is not None:
        print(tomlkit.dumps(epidemic(options.show).tables()), end="")
        return
    seeds = [1] if options.tiny else [seed for seeds in options.seeds for seed in seeds]
    done = []
    for result in trials(seeds, max(options.workers, 1), options.limit):
        print(result, flush=True)
        done.append(result)
    data = {"trials": [asdict(t) for t in sorted(done, key=lambda t: t.seed)]}
    harness.write(options.out, "random_epidemics", data, [summary(done)], figure(done))


if __name__ == "__main__":
    main()
