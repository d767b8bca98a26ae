"""The long waits: moved values, shared supplies, fits, ensembles and reports.

The jobs take turns with the same jobs in an earlier release, which `git archive` unpacks. Each has
a process of its own. A command is timed whole, and a call of the library without its imports.
"""

from __future__ import annotations

import io
import os
import random
import statistics
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import fits
import harness
from matplotlib.figure import Figure

import ocp

ROOT = harness.HERE.parent
FIRST, SECOND = "abeb94c", "9d3ea65"  # the releases
MALARIA = ROOT / "tests" / "epidemic" / "malaria_typhoid.toml"
SPREAD, DRAWS = 0.2, 40
_TIMED = """
import time, ocp
{}
began = time.process_time()
{}
print(time.process_time() - began)
"""


class Job(NamedTuple):
    """A call of the library, or the words of a command; and the release to compare with."""

    work: str | list[str]
    release: str
    warm_up: str = 'ocp.solve("education")'  # which loads the libraries

    def seconds(self, package: Path) -> float:
        """The CPU time, with the package that lies in this folder."""
        called = isinstance(self.work, str)
        script = _TIMED.format(self.warm_up, self.work)
        words = ["-c", script] if called else ["-m", "ocp", *self.work]
        given = {"PYTHONPATH": str(package), "PYTHONDONTWRITEBYTECODE": ""}
        environment = os.environ | given | {"OPENBLAS_NUM_THREADS": "1"}
        with tempfile.TemporaryDirectory() as folder:
            run = partial(subprocess.run, cwd=folder, env=environment, check=True, text=True)
            whole, done = harness.timed(partial(run, [sys.executable, *words], capture_output=True))
        return float(done.stdout) if called else whole


def jobs() -> dict[str, Job]:
    """By name."""
    files = sorted((ROOT / "tests" / "questions").glob("supply_*.toml"))
    files.append(ROOT / "tests" / "published" / "morris_optimal.toml")
    found = {path.stem: Job(f"ocp.solve({str(path)!r})", SECOND) for path in files}
    data, *given = fits.FITS["fit_plain"]
    fit = (str(fits.FOLDER / "fit_plain.toml"), str(fits.FOLDER / data), *given)
    call = f"ocp.fit(*{fit!r}, **{fits.OPTIONS!r})"
    found["fit_plain"] = Job(call, SECOND, warm_up=call)
    for command in (
        "uncertainty south_africa --spread 0.2 --samples 400 --workers 1",
        "report south_africa --out report",
    ):
        found[command] = Job(command.split(), FIRST)
    return found


def unpacked(release: str, folder: Path) -> Path:
    """A folder that holds that release's package."""
    archive = subprocess.run(["git", "archive", release], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / release, filter="data")
    return folder / release


def moved_values(draws: int) -> dict[str, list[float]]:
    """The times of cold and warm solves of `malaria_typhoid`, with all its values moved."""
    problem = ocp.load(MALARIA)
    nominal, times = ocp.solve(problem), {"cold": [], "warm": []}
    values = {n: e.value for n, e in problem.parameters.items() if isinstance(e.value, float)}
    for draw in map(random.Random, range(draws)):
        changes = {n: value * (1 + draw.uniform(-SPREAD, SPREAD)) for n, value in values.items()}
        for start, guess in (("cold", None), ("warm", nominal)):
            job = partial(ocp.solve, problem.with_values(changes), guess=guess)
            times[start].append(harness.timed(job)[0])
    return times


def against_releases(chosen: dict[str, Job], rounds: int, tiny: bool) -> dict[str, dict]:
    """Each job's median time, now and then. A `tiny` run takes this package for the releases."""
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        releases = {r: ROOT if tiny else unpacked(r, Path(folder)) for r in (FIRST, SECOND)}
        for name, job in chosen.items():
            packages = {"now": ROOT, "then": releases[job.release]}
            turns = [{k: job.seconds(at) for k, at in packages.items()} for _ in range(rounds)]
            rows[name] = {k: statistics.median(turn[k] for turn in turns) for k in packages}
            rows[name]["release"] = job.release
            print(f"{name} is done", file=sys.stderr)
    return rows


def draw(times: dict[str, list[float]], rows: dict[str, dict]) -> Figure:
    figure = Figure((9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for start, seconds in times.items():
        left.plot(sorted(seconds), ".", label=start)
    left.set(xlabel="Solves, in order of time", ylabel="CPU seconds", ylim=0)
    left.set_title("malaria_typhoid")
    left.legend()
    names = [name.split()[0] for name in rows]
    for key, marker, label in (("now", "o", "now"), ("then", "x", "the release")):
        right.semilogx([row[key] for row in rows.values()], names, marker, label=label)
    right.set(xlabel="CPU seconds")
    right.legend()
    return figure


def main() -> None:
    options = harness.options(__doc__)
    times = moved_values(2 if options.tiny else DRAWS)
    chosen = {"fit_plain": jobs()["fit_plain"]} if options.tiny else jobs()
    rows = against_releases(chosen, 1 if options.tiny else 3, options.tiny)
    median = statistics.median(times["cold"])
    ratios = max(times["cold"]), statistics.mean(times["warm"]), max(times["warm"])
    moved = [[f"{median:.2f}", *(f"{seconds / median:.2f}×" for seconds in ratios)]]
    lines = [
        [name, f"{now:.2f}", release, f"{then:.2f}", f"{then / now:.1f}×"]
        for name, (now, then, release) in ((name, row.values()) for name, row in rows.items())
    ]
    starts = ["Median cold solve (s)", "longest cold", "mean warm", "longest warm"]
    tables = [
        harness.table("Moved values", starts, moved),
        harness.table("Against releases", ["", "now (s)", "release", "then (s)", "ratio"], lines),
    ]
    harness.write(options.out, "waits", {"moved": times, "jobs": rows}, tables, draw(times, rows))


if __name__ == "__main__":
    main()
