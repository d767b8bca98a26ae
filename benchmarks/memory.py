"""Whether memory grows in proportion to the number of groups, and to that of impulses.

Each row has a fresh process, and its memory is that process's peak.
"""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import harness
from growth import peak_memory
from harness import table, timed
from matplotlib.figure import Figure

import ocp


def uncoupled_groups(count: int) -> ocp.Solution:
    """Simulate SEIR in groups that never meet."""
    problem = ocp.Problem(
        time={"end": 100},
        groups={"a": count},
        parameters={"beta[a]": f"0.2 + 0.2*a/{count}"},
        states={"S[a]": 0.99, "E[a]": 0, "I[a]": 0.01, "R[a]": 0},
        flows={
            "S[a] -> E[a]": "beta[a]*S[a]*I[a]",
            "E[a] -> I[a]": "0.3*E[a]",
            "I[a] -> R[a]": "0.1*I[a]",
        },
    )
    return ocp.simulate(problem)


def free_impulses(count: int) -> ocp.Solution:
    """Solve SIR with distancing, and with pulses of vaccination that each have a free size."""
    times = [100 * (k + 0.5) / count for k in range(count)]
    problem = ocp.Problem(
        time={"end": 100},
        states={"S": 0.99, "I": 0.01},
        controls={"u": [0, 0.6]},
        dynamics={"S": "-(1 - u)*0.3*S*I", "I": "(1 - u)*0.3*S*I - I/8"},
        impulses={"p": {"at": times, "range": [0, 0.01], "jumps": {"S": "-p*S"}}},
        objective={"minimize": "integral(I + u^2)"},
    )
    return ocp.solve(problem)


JOBS = {"uncoupled groups": uncoupled_groups, "free impulses": free_impulses}
COUNTS = {"uncoupled groups": (2500, 5000, 10_000), "free impulses": (125, 250, 500)}


def measure(kind: str, count: int) -> dict:
    """The time of one job, the stating of its model included, and the peak memory."""
    seconds, _ = timed(lambda: JOBS[kind](count))
    return {"kind": kind, "count": count, "seconds": seconds, "peak": peak_memory()}


def main() -> None:
    options = harness.options(__doc__)
    runs = [(kind, n) for kind in JOBS for n in ((2,) if options.tiny else COUNTS[kind])]
    each = None if options.tiny else 1
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=each) as pool:
        rows = [pool.submit(measure, *run).result() for run in runs]
    lines = [
        [f"{row['count']:,} {row['kind']}", f"{row['seconds']:.1f}", f"{row['peak']:.0f}"]
        for row in rows
    ]
    figure = Figure((8, 3), layout="constrained")
    for axes, kind in zip(figure.subplots(1, len(JOBS)), JOBS, strict=True):
        own = [row for row in rows if row["kind"] == kind]
        axes.plot([row["count"] for row in own], [row["peak"] for row in own], "o-")
        axes.set(xlabel=kind.capitalize(), ylabel="Peak (MiB)", xlim=0, ylim=0)
    tables = [table("Memory", ["", "CPU (s)", "MiB"], lines)]
    harness.write(options.out, "memory", {"runs": rows}, tables, figure)


if __name__ == "__main__":
    main()
