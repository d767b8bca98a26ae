"""Record how the direct solver goes about each case: its starts, meshes, objective and CPU time.

Run it before and after a change to the solver, and compare the two records:

    PYTHONPATH=checkout/of/the/release python benchmarks/record.py --moved 1 --out before
    python benchmarks/record.py --moved 1 --against before/record.json

The cases are the model files of the tests, the catalogue and 100 random epidemics.
"""

from __future__ import annotations

import argparse
import json
import logging
import random
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import harness
from epidemics import epidemic
from matplotlib.figure import Figure

import ocp

FOLDERS = ("cases", "faults", "published", "questions")
SPREAD = 0.1  # values and horizons are moved by up to this share
WORSE = 3e-6  # of the objective: two solves to 1e-6 may differ by 2e-6
SLOWER, NOTICED = 1.2, 0.05  # a case is slower by both that factor and these CPU seconds

Case = Callable[[], tuple[ocp.Problem, dict[str, Any]]]  # the problem, and the options of `solve`


def from_file(path: Path) -> tuple[ocp.Problem, dict[str, Any]]:
    """A model file; or JSON with the tables under "problem", and options of `solve` beside them."""
    if path.suffix != ".json":
        return ocp.load(path), {}
    options = json.loads(path.read_text())
    return ocp.Problem(**options.pop("problem")), options


def moved(case: Case, seed: int) -> tuple[ocp.Problem, dict[str, Any]]:
    """The case with each fixed parameter, and a fixed final time, moved at random."""
    (problem, options), draw = case(), random.Random(seed)
    entries = {**problem.parameters, "end": problem.tables.time.end}
    values = {n: e.value for n, e in entries.items() if isinstance(e.value, float)}
    values = {n: v * (1 + draw.uniform(-SPREAD, SPREAD)) for n, v in values.items()}
    return problem.with_values(values), options


def cases(files: list[Path], seeds: int, moves: int) -> dict[str, Case]:
    """The cases by name."""
    found: dict[str, Case] = {path.stem: partial(from_file, path) for path in files}
    if not files:
        found = {name: partial(from_file, Path(name)) for name in ocp.models()}
        for folder in FOLDERS:
            paths = sorted((harness.HERE.parent / "tests" / folder).glob("*.toml"))
            found |= {path.stem: partial(from_file, path) for path in paths}
    for name, case in list(found.items()):
        for k in range(moves):
            found[f"{name} moved {k}"] = partial(moved, case, zlib.crc32(name.encode()) + k)
    for seed in range(seeds):
        found[f"seed {seed}"] = lambda seed=seed: (ocp.Problem(**epidemic(seed).tables()), {})
    return found


class _Log(logging.Handler):
    """Picks the starts and the meshes out of what `--verbose` prints."""

    def __init__(self) -> None:
        super().__init__()
        self.starts: list[str] = []
        self.meshes: list[int] = []

    def emit(self, record: logging.LogRecord) -> None:
        if start := re.match(r"Start from (.*)", record.getMessage()):
            self.starts.append(start[1])
        elif mesh := re.match(r" *(\d+) intervals", record.getMessage()):
            self.meshes.append(int(mesh[1]))


def row(case: Case, verify: bool) -> dict[str, Any]:
    """Solve one case, in this process."""
    log, logger = _Log(), logging.getLogger("ocp")
    logger.addHandler(log)
    logger.setLevel(logging.INFO)
    began, solution = harness.cpu_seconds(), None
    try:
        problem, options = case()
        began = harness.cpu_seconds()
        solution = ocp.solve(problem, **options)
        sense = -1 if "maximize" in problem.tables.objective else 1
        found = {"status": solution.status, "objective": solution.objective, "sense": sense}
    except ocp.Error as error:
        found = {"status": "failed", "message": str(error)}
    found |= {"seconds": harness.cpu_seconds() - began}
    found |= {"starts": list(log.starts), "meshes": list(log.meshes)}
    if verify and solution is not None:
        seconds, check = harness.timed(partial(ocp.verify, solution))
        found |= {"verdict": check.verdict, "reason": check.reason, "verifying": seconds}
    return found


def changes(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    """How a case has changed. What counts against the change is in capitals."""
    if old["status"] != new["status"]:
        yield f"{'LOST' if old['status'] == 'optimal' else 'was'}: {old['status']}"
    if "objective" in old and "objective" in new:
        rise = new["sense"] * (new["objective"] - old["objective"])
        if abs(rise) > WORSE * abs(old["objective"]):
            yield f"{'WORSE' if rise > 0 else 'better'} than {old['objective']:.8g}"
    if new["seconds"] > max(SLOWER * old["seconds"], old["seconds"] + NOTICED):
        yield f"SLOWER than {old['seconds']:.2f} s"
    if old.get("meshes") != new.get("meshes"):
        yield "other meshes"


def figure(rows: dict[str, dict], before: dict[str, dict]) -> Figure:
    """The times, against those of the earlier record."""
    drawing = Figure(figsize=(4.5, 4), layout="constrained")
    axes = drawing.subplots()
    pairs = [(before.get(name, now)["seconds"], now["seconds"]) for name, now in rows.items()]
    axes.loglog(*zip(*pairs, strict=True), ".")
    axes.axline((1, 1), (10, 10), color="grey", linewidth=0.5)
    axes.set(xlabel="CPU seconds before", ylabel="CPU seconds now")
    return drawing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="cases, in place of the usual ones")
    parser.add_argument("--seeds", type=int, help="how many random epidemics")
    parser.add_argument("--moved", type=int, default=0, help="copies of each with moved values")
    parser.add_argument("--only", default="", metavar="PATTERN", help="of the names")
    parser.add_argument("--verify", action="store_true", help="record the verdicts too")
    parser.add_argument("--against", type=Path, help="an earlier record.json")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for one case")
    parser.add_argument("--tiny", action="store_true", help="only show that the script runs")
    parser.add_argument("--out", type=Path, default=harness.HERE / "results", help="where to write")
    options = parser.parse_args()
    seeds = (0 if options.files else 100) if options.seeds is None else options.seeds
    known = cases(options.files, seeds, options.moved)
    names = [name for name in known if re.search("^educ" if options.tiny else options.only, name)]
    before = json.loads(options.against.read_text())["cases"] if options.against else {}

    ocp.verify(ocp.load("education"))  # so that no case is timed loading the libraries
    rows, lines = {}, []
    for name, found in harness.in_processes(
        lambda name: row(known[name], options.verify), names, options.workers, options.limit
    ):
        if isinstance(found, str):
            found = {"status": found, "seconds": options.limit}
        rows[name] = found
        remarks = "; ".join(changes(before[name], found)) if name in before else ""
        objective, status = found.get("objective", float("nan")), found["status"]
        line = [name, found.get("verdict", status), f"{objective:.9g}", f"{found['seconds']:.2f}"]
        print(*line, remarks, sep="  ", flush=True)
        lines += [[*line, remarks]] if remarks or status != "optimal" else []
    header = ["Case", "Outcome", "Objective", "CPU seconds", "Against the earlier record"]
    table = harness.table(f"Of {len(rows)} cases, those that failed or changed", header, lines)
    harness.write(options.out, "record", {"cases": rows}, [table], figure(rows, before))


if __name__ == "__main__":
    main()
