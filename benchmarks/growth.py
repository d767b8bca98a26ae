"""How time and memory grow with the model, the horizon and the mesh.

Each solve has a fresh process. Its memory is the process's peak, less that after a tiny solve.
"""

from __future__ import annotations

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import harness
from harness import age_groups, milliseconds, table, timed
from matplotlib.figure import Figure
from orders import on_even_mesh

import ocp


def peak_memory() -> float:
    """In MiB."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(groups: int, end: float, intervals: int | None) -> dict:
    """Solve by default, or on a fixed mesh."""

    def solve() -> ocp.Solution:
        problem = age_groups(groups).with_values(end=end)
        return on_even_mesh(problem, "collocation", intervals) if intervals else ocp.solve(problem)

    ocp.solve(age_groups(1))
    before = peak_memory()
    seconds, solution = timed(solve)
    return {
        "intervals": len(solution.trajectory.breaks) - 1,
        "objective": solution.objective,
        "seconds": seconds,
        "added": peak_memory() - before,
        "peak": peak_memory(),
    }


def main() -> None:
    options = harness.options(__doc__)
    sizes, mesh = ((1,), 4) if options.tiny else ((4, 16, 40), 50)
    least = sizes[0]
    runs = {f"{groups} groups": (groups, 200, None) for groups in sizes}
    runs[f"{least} groups, ten times the horizon"] = (least, 2000, None)
    runs |= {f"{least} groups, fixed mesh of {n}": (least, 200, n) for n in (mesh, 10 * mesh)}
    each = None if options.tiny else 1
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=each) as pool:
        rows = {name: pool.submit(measure, *run).result() for name, run in runs.items()}
    lines = [
        [
            name,
            row["intervals"],
            f"{row['objective']:.9g}",
            milliseconds(row["seconds"]),
            f"{row['added']:.0f}",
            f"{row['peak']:.0f}",
        ]
        for name, row in rows.items()
    ]
    header = ["", "intervals", "objective", "ms", "MiB added", "MiB in all"]
    figure = Figure((9, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, key, label in zip(
        panels, ("seconds", "peak"), ("Time (s)", "Peak (MiB)"), strict=True
    ):
        axes.barh(list(rows)[::-1], [row[key] for row in rows.values()][::-1])
        axes.set_xlabel(label)
    harness.write(options.out, "growth", {"runs": rows}, [table("Growth", header, lines)], figure)


if __name__ == "__main__":
    main()
