"""Direct against indirect under limits, linear costs, corners, delays and impulses.

Each question is solved by collocation and then verified, which runs the sweep from a cold start.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import harness
from harness import table, timed
from matplotlib.figure import Figure

import ocp

TESTS = harness.HERE.parent / "tests"
LIMIT = 120  # CPU seconds for one question


def study(path: Path) -> dict:
    """The outcome, the gap, the time of the solve, and what the second opinion adds to verify."""
    try:
        direct, solution = timed(partial(ocp.solve, path))
    except ocp.SolveError:
        return {"outcome": "collocation failed"}
    whole, check = timed(partial(ocp.verify, solution))
    # Loaded afresh, so that it shares nothing that the first check compiled.
    again = replace(solution, problem=ocp.load(path))
    without = timed(partial(ocp.verify, again, second_opinion=False))[0]
    opinion, row = check.second_opinion, {"direct": direct, "added": max(whole - without, 0.0)}
    if opinion.objective is None:
        return row | {"outcome": "sweep failed"}
    winner = "collocation better" if check.better is None else "sweep better"
    return row | {"outcome": "agree" if opinion.agrees else winner, "gap": opinion.gap}


def summary(kind: str, rows: list[dict]) -> list:
    gaps = [row["gap"] for row in rows if row["outcome"] == "agree"]
    solved, outcomes = [row for row in rows if "direct" in row], [row["outcome"] for row in rows]
    return [
        kind,
        f"{len(gaps)} of {len(rows)}",
        *((f"{median(gaps):.0e}", f"{max(gaps):.0e}") if gaps else ("", "")),
        *(
            f"{median(row[key] for row in solved):.2f}" if solved else ""
            for key in ("direct", "added")
        ),
        ", ".join(f"{o} ({outcomes.count(o)})" for o in sorted(set(outcomes) - {"agree"})),
    ]


def draw(rows: list[dict]) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for outcome in sorted({row["outcome"] for row in rows if "gap" in row}):
        own = [row for row in rows if row["outcome"] == outcome]
        points = [max(row["added"], 1e-2) for row in own], [max(row["gap"], 1e-9) for row in own]
        axes.loglog(*points, "o", label=outcome)
    axes.axhline(1e-3, color="grey", linestyle=":", label="limit")
    axes.set(xlabel="Time added to verify (s)", ylabel="Relative gap of the objectives")
    axes.legend()
    return figure


def main() -> None:
    options = harness.options(__doc__)
    kinds = {path: path.stem.rpartition("_")[0] for path in sorted(TESTS.glob("questions/*.toml"))}
    kinds |= dict.fromkeys(sorted(TESTS.glob("direct/*.toml")), "delays, impulses, free times")
    paths = list(kinds)[: 1 if options.tiny else None]
    study(
        TESTS / "direct" / "pulse_vaccination.toml"
    )  # so that none is timed loading the libraries
    found = {
        path: {"outcome": row} if isinstance(row, str) else row
        for path, row in harness.in_processes(study, paths, 1, LIMIT)
    }
    rows = [
        summary(kind, [row for path, row in found.items() if kinds[path] == kind])
        for kind in dict.fromkeys(kinds[path] for path in paths)
    ]
    header = ["", "agree", "median gap", "largest", "collocation (s)", "added (s)", "otherwise"]
    tables = [table("Second opinions", header, [*rows, summary("all", [*found.values()])])]
    data = {"questions": {path.stem: row for path, row in found.items()}}
    harness.write(options.out, "constrained", data, tables, draw([*found.values()]))


if __name__ == "__main__":
    main()
