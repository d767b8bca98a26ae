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
