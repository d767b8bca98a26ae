"""The shared tables of problems, and a way to run the command line in this process."""

import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache
from io import StringIO
from pathlib import Path

import ocp
from ocp.cli.main import main

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())
REFERENCE = json.loads((CASES / "reference.json").read_text())
ANALYSIS = json.loads((CASES / "analysis.json").read_text())


@cache
def case(name):
    """The problem of a file in tests/cases."""
    return ocp.load(CASES / f"{name}.toml")


@cache
def paper(model, scenario=None, strategy=None):
    """A problem of the catalogue."""
    problem = ocp.load(model)
    problem = problem.scenario(scenario) if scenario else problem
    return problem.strategy(strategy) if strategy else problem


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def run(*arguments):
    """Run `ocp` with these arguments."""
    out, err = StringIO(), StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            return Run(stop.code, out.getvalue(), err.getvalue())


def cases_of(kind):
    """The names of the cases of this kind that have a known optimum."""
    return [n for n, row in EXPECTED.items() if row.get("kind") == kind and "objective" in row]


def row_name(row):
    """A test id for a row of the papers' reference values."""
    return "-".join(filter(None, (row["model"], row["scenario"], row["strategy"])))


def problem_of(row):
    """The problem of such a row."""
    return paper(row["model"], row["scenario"], row["strategy"])


@cache
def solved(problem, method="collocation", tol=1e-6):
    """A solution that several tests may share."""
    return ocp.solve(problem, method, tol)


def sir(objective="integral(I + w*u^2)", end=100, u=(0, 0.5), w=0.05, **tables):
    """An SIR model with distancing, with any table replaced."""
    given = {
        "time": {"end": end},
        "parameters": {"beta": 0.5, "gamma": 0.25, "w": w},
        "states": {"S": 0.99, "I": 0.01},
        "controls": {"u": list(u) if isinstance(u, tuple) else u},
        "dynamics": {"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I"},
        "objective": {"minimize": objective},
    }
    return ocp.Problem(**given | tables)
