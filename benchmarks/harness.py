"""What the benchmarks share: their problems, their clock, and the files that they write."""

from __future__ import annotations

import argparse
import json
import math
import multiprocessing
import os
import platform
import signal
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import ocp
from ocp.files import write_text

HERE = Path(__file__).parent
ACCURACY = 1e-6
_PACKAGES = ("casadi", "numpy", "scipy", "yapss", "rockit-meco")


def options(description: str | None) -> argparse.Namespace:
    """The flags of every benchmark."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="only show that the script runs")
    parser.add_argument("--out", type=Path, default=HERE / "results", help="where to write")
    return parser.parse_args()


def papers(tiny: bool) -> dict[str, float]:
    """Each paper's problem, with all its controls, by name and with its reference objective."""
    rows = json.loads((HERE.parent / "tests" / "cases" / "reference.json").read_text())
    found = {}
    for row in rows:
        problem = ocp.load(row["model"])
        in_use = problem.strategies[row["strategy"]] if row["strategy"] else problem.controls
        if not row["scenario"] and len(in_use) == len(problem.controls):
            found[row["model"]] = row["objective"]
    return {"education": found["education"]} if tiny else found


def age_groups(count: int, doses: float | None = None, linear: bool = False) -> ocp.Problem:
    """SEIR in `count` groups that all mix, with a vaccination rate for each.

    `doses` limits the sum of the rates. If `linear`, they cost nothing but their share of that.
    """
    groups = range(1, count + 1)
    states, dynamics, forces, costs = {}, {}, {}, []
    for i in groups:
        contacts = [0.2 + math.exp(-8 * abs(i - j) / count) for j in groups]
        terms = (f"{contacts[j - 1] / sum(contacts):.8f}*I{j}" for j in groups)
        forces[f"force{i}"] = f"beta*({' + '.join(terms)})/size"
        states |= {f"S{i}": "0.999*size", f"E{i}": 0, f"I{i}": "0.001*size", f"R{i}": 0}
        dynamics |= {
            f"S{i}": f"-(force{i} + v{i})*S{i}",
            f"E{i}": f"force{i}*S{i} - sigma*E{i}",
            f"I{i}": f"sigma*E{i} - gamma*I{i}",
            f"R{i}": f"gamma*I{i} + v{i}*S{i}",
        }
        costs.append(f"{math.exp(4 * (i / count - 1)):.8f}*I{i}")
        costs += [] if linear else [f"cost*size*v{i}^2/20"]
    shares = " + ".join(f"v{i}/{doses}" for i in groups)
    return ocp.Problem(
        time={"end": 200},
        parameters={"beta": 0.5, "sigma": 0.2, "gamma": 0.2, "size": 1e7 / count, "cost": 1000},
        states=states,
        controls={f"v{i}": [0, 0.02] for i in groups},
        definitions=forces,
        dynamics=dynamics,
        objective={"minimize": f"integral({' + '.join(costs)})"},
        constraints={"doses": f"{shares} <= 1"} if doses else {},
    )


def cpu_seconds() -> float:
    """Of this process and of its children that have ended. Other users' load hardly adds to it."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU seconds that a job takes, and its result."""
    began = cpu_seconds()
    result = job()
    return cpu_seconds() - began, result


def alternating(jobs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Each job's median time. They take turns, so a busy moment slows all of them alike."""
    times = [{name: timed(job)[0] for name, job in jobs.items()} for _ in range(rounds)]
    return {name: statistics.median(row[name] for row in times) for name in jobs}


def _send_result(job: Callable[[Any], Any], item: Any, limit: float, pipe: Connection) -> None:
    # With no handler this signal ends the process, even in the middle of IPOPT.
    signal.setitimer(signal.ITIMER_PROF, limit)
    pipe.send(job(item))


def in_processes(
    job: Callable[[Any], Any], items: Iterable[Any], workers: int, limit: float
) -> Iterator[tuple[Any, Any]]:
    """Each item with its result, from a process of its own with `limit` CPU seconds.

    The result of a process that dies is the text "timed out" or "crashed".
    """
    context = multiprocessing.get_context("fork")
    waiting, running = list(items), {}
    while waiting or running:
        while waiting and len(running) < workers:
            item = waiting.pop(0)
            ours, theirs = context.Pipe(duplex=False)
            arguments = (job, item, limit, theirs)
            process = context.Process(target=_send_result, args=arguments, daemon=True)
            process.start()
            theirs.close()
            running[ours] = item, process
        for pipe in wait(list(running)):
            item, process = running.pop(pipe)
            try:
                yield item, pipe.recv()
            except EOFError:
                process.join()
                yield item, "timed out" if process.exitcode == -signal.SIGPROF else "crashed"
            process.join()


def machine() -> str:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    parts = [names[0] if names else platform.machine(), f"{os.cpu_count()} cores"]
    parts.append(f"Python {platform.python_version()}")
    for package in _PACKAGES:
        try:
            parts.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    return ", ".join(parts)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table under a heading."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    lines.insert(1, "|" + "---|" * len(header))
    return f"## {title}\n\n" + "\n".join(lines) + "\n"


def milliseconds(seconds: float) -> str:
    """A time for a table."""
    return f"{1e3 * seconds:,.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.1f}"


def write(out: Path, name: str, data: dict, tables: Sequence[str], figure: Figure) -> None:
    """Write the JSON, the Markdown and the figure, and print the Markdown."""
    out.mkdir(parents=True, exist_ok=True)
    text = "\n".join([f"{machine()}\n", *tables])
    write_text(out / f"{name}.json", json.dumps({"machine": machine(), **data}, indent=1))
    write_text(out / f"{name}.md", text)
    figure.savefig(out / f"{name}.png", dpi=130)
    print(text)
