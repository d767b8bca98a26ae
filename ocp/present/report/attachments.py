"""What goes beside the page: the numbers, and all that is needed to repeat the run."""

from __future__ import annotations

import json
import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import TYPE_CHECKING

import tomlkit

from ocp.errors import Error, ModelError
from ocp.files import same_file, write_text
from ocp.model.catalogue import load
from ocp.model.problem import Problem
from ocp.present.report.analysis import Analysis, Settings, attempt
from ocp.present.report.content import Section
from ocp.present.report.folder import Folder
from ocp.results.blocks import Table
from ocp.results.result import jsonable
from ocp.version import __version__

if TYPE_CHECKING:
    from ocp.present.report.decision import Decision

_MODEL = "repeat/model.toml"
_FIT = "repeat/fit.json"
_LIBRARIES = ("casadi", "numpy", "scipy", "sympy", "matplotlib")
_FOLDERS = (
    ("figures/", "Each figure by itself."),
    ("data/", "The curves and the results as CSV and JSON, and the saved solution."),
    ("latex/", "The equations, the tables, and this report as a document."),
    ("repeat/", "The model with the values that were used, the settings and the versions."),
)


def check_source(problem: Problem, folder: Folder) -> None:
    """Refuse to write a changed model over the file that it was read from."""
    if same_file(problem.origin.file, folder.root / _MODEL) and problem != load(
        problem.origin.file
    ):
        raise ModelError(
            f"{problem.origin.file}: the report would overwrite it with the changed values. "
            "Choose another folder."
        )


def write_data(analysis: Analysis, decision: Decision | None, folder: Folder) -> None:
    """The CSV or the JSON of each result that there is."""
    solution, check, comparison = analysis.solution, analysis.check, analysis.comparison
    tables = {
        "solution": solution,
        "baseline": analysis.baseline,
        "indirect": None if isinstance(check, Error) else check.indirect,
        "better": None if isinstance(check, Error) else check.better,
        "strategies": comparison,
        "samples": analysis.sample,
        **{f"bifurcation_{k + 1}": found for k, found in enumerate(analysis.bifurcations)},
    }
    for name, result in tables.items():
        if not (result is None or isinstance(result, Error)):
            result.to_csv(folder.path(f"data/{name}.csv"))
    if not isinstance(solution, Error):
        solution.save(folder.path("data/solution.json"))
    schedule = None if isinstance(solution, Error) else solution.timetable
    if decision is not None:
        plan = decision.forecast.plan
        schedule = None if plan is None else plan.timetable
        decision.forecast.table().to_csv(folder.path("data/forecast.csv"))
        write_text(folder.path(_FIT), json.dumps(decision.forecast.evidence.record) + "\n")
    if schedule is not None and schedule.periods:
        schedule.to_csv(folder.path("data/schedule.csv"))
        schedule.to_excel(folder.path("data/schedule.xlsx"))
    records = {"r0": analysis.threshold, "equilibria": analysis.equilibria, "audit": analysis.audit}
    for name, found in records.items():
        if not (isinstance(found, Error) or isinstance(data := attempt(found.to_dict), Error)):
            write_text(folder.path(f"data/{name}.json"), json.dumps(data) + "\n")
            if name == "r0":
                found.to_csv(folder.path("data/r0_indices.csv"))


def write_settings(problem: Problem, used: Settings, folder: Folder, figure_format: str) -> Section:
    """Write the model and the settings, and return the section that says how to use them."""
    model = folder.path(_MODEL)
    if not same_file(problem.origin.file, folder.root / _MODEL):
        write_text(model, tomlkit.dumps(problem.stated.tables.to_data()))
    settings = jsonable(asdict(used)) | {"figure_format": figure_format}
    settings |= {"fit": _FIT} if _FIT in folder.written else {}
    options = [f"--{key.replace('_', '-')} {v}" for key, v in settings.items() if v is not None]
    command = " ".join(["ocp report", _MODEL, "--out again", *options])
    versions = {"epi-ocp": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    system = f"{platform.system()} {platform.machine()}"
    record = {"command": command, "settings": settings, "versions": versions, "system": system}
    write_text(folder.path("repeat/settings.json"), json.dumps(record, indent=2) + "\n")
    made = ", ".join(f"{name} {number}" for name, number in versions.items())
    return Section(
        "Repeating this run",
        [
            Table((), [("In this folder, run", command), ("Made with", f"{made}, on {system}")]),
            Table((), _FOLDERS, "Beside this page"),
        ],
    )
