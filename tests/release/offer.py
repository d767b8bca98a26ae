"""What the installed version offers to programs, as a set of lines.

To record a release, copy the inputs of the last one into a folder named after its commit, and run
this file on that folder. The models in its `features` use what `model.toml` cannot, and
are saved too.
"""

import dataclasses
import inspect
import os
import sys
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import click
from support import run

import ocp
from ocp.cli.main import cli

# The manual calls these internal.
INTERNAL = {"tables", "origin", "goals", "form", "equations", "numbers", "trajectory", "reported"}
OPAQUE = {"Named", "Formula"}  # a plain mapping, and a formula, of which only the text is promised
PARTIAL = {"formula"}  # a range has none, and raises
FIT = ["fit", "model.toml", "cases.csv", "--estimate", "beta,gamma", "--observe", "ill=I"]
SCAN = ["scan", "model.toml", "--vary", "w=0.4,0.6", "--workers", "1"]
ENSEMBLE = ["uncertainty", "model.toml", "--samples", "8", "--workers", "1"]
ON_THE_MODEL = ["simulate", "solve", "verify", "derive", "audit", "r0", "equilibria"]
COMMANDS = [
    ["models"],
    *([name, "model.toml"] for name in ON_THE_MODEL),
    ["bifurcation", "model.toml", "--parameter", "beta"],
    ["compare", "model.toml", "--workers", "1"],
    ["icer", "strategies.csv"],
    *(SCAN, ENSEMBLE, FIT),
]
BETWEEN = ("integral(I)", "integral(w*u^2 + 10*v^2)")
PLANNING = [
    ["robust", "model.toml", "--samples", "3", "--workers", "1"],
    ["replan", "model.toml", "--every", "20"],
    ["tradeoff", "model.toml", "--between", *BETWEEN, "--points", "3", "--workers", "1"],
]


def features():
    """The models of the features, which came with the same release as the verbs of planning."""
    return sorted(Path("features").glob("*.toml"))


def arguments(name, function):
    """Each argument with its default, and its position if a caller may rely on that."""
    for i, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            yield f"{name}({p.name} at {i})"
        if p.default is not p.empty:
            yield f"{name}({p.name}={p.default!r})"


def names():
    for name in ocp.__all__:
        yield f"ocp.{name}"
        if inspect.isfunction(value := getattr(ocp, name)):
            yield from arguments(f"ocp.{name}", value)


def flags():
    context = click.Context(cli)
    for name in cli.list_commands(context):
        for option in cli.get_command(context, name).params:
            if isinstance(option, click.Option):
                yield from (f"ocp {name} {flag}" for flag in option.opts + option.secondary_opts)


def results():
    problem = ocp.load("model.toml")
    solution = ocp.solve(problem)
    verbs = (ocp.derive, ocp.audit, ocp.r0, ocp.equilibria, ocp.global_stability, ocp.sensitivity)
    return {
        "load": problem,
        "solve": solution,
        "at": solution.at([1.0]),
        "verify": ocp.verify(solution),
        **{verb.__name__: verb(problem) for verb in verbs},
        "effective_r": ocp.effective_r(solution),
        "r0_grid": ocp.r0_grid(problem, beta=[0.1, 0.5], gamma=[0.1, 0.2]),
        "bifurcation": ocp.bifurcation(problem, "beta"),
        "icer": ocp.icer("strategies.csv"),
        "compare": ocp.compare(problem, workers=1),
        "scan": ocp.scan(problem, w=[0.4, 0.6], workers=1),
        "uncertainty": ocp.uncertainty(problem, samples=8, workers=1),
        "fit": ocp.fit(problem, "cases.csv", ["beta", "gamma"], {"ill": "I"}),
    }


def later_results():
    problem = ocp.load("model.toml")
    return {
        "robust": ocp.robust(problem, samples=3, workers=1),
        "replan": ocp.replan(problem, every=20),
        "tradeoff": ocp.tradeoff(problem, BETWEEN, points=3, workers=1),
        **{f"solve {path.stem}": ocp.solve(path) for path in features()},
    }


def members(place, value, depth=2):
    """The attributes of a result, and of the results that it holds."""
    if str(type(value).__module__).startswith("ocp.") and type(value).__name__ not in OPAQUE:
        record = dataclasses.is_dataclass(value)
        fields = [f.name for f in dataclasses.fields(value)] if record else []
        for name in {*dir(type(value)), *fields} - INTERNAL - {*dir(tuple), *dir(Mapping)}:
            if name.startswith("_"):
                continue
            yield f"{place}.{name}"
            declared = getattr(type(value), name, None)
            if inspect.isfunction(declared):
                yield from arguments(f"{place}.{name}", getattr(value, name))
            elif depth and (name in fields or isinstance(declared, property | cached_property)):
                inner = None if name in PARTIAL else getattr(value, name)
                if not isinstance(inner, ocp.Problem | ocp.Solution):
                    yield from members(f"{place}.{name}", inner, depth - 1)
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from members(f"{place}[]", item, depth)


def keys(place, data):
    if isinstance(data, dict):
        for key, item in data.items():
            yield f"{place}.{key}"
            yield from keys(f"{place}.{key}", item)
    elif isinstance(data, list):
        for item in data:
            yield from keys(f"{place}[]", item)


def attributes():
    for verb, result in (results() | (later_results() if features() else {})).items():
        yield from members(f"result of {verb}", result)


def json_keys():
    later = [*PLANNING, *(["solve", path] for path in features())] if features() else []
    for command in COMMANDS + later:
        result = run(*command, "--json")
        assert result.code < 2, result.err
        yield from keys(f"json of {command[0]}", result.json)


PARTS = {part.__name__: part for part in (names, flags, attributes, json_keys)}

if __name__ == "__main__":
    os.chdir(sys.argv[1])
    for name, part in PARTS.items():
        Path(f"{name}.txt").write_text("\n".join(sorted(set(part()))) + "\n", encoding="utf-8")
    ocp.solve(ocp.load("model.toml")).save("solution.json")
    for path in features():
        ocp.solve(path).save(path.with_suffix(".json"))
    for command in (SCAN, ENSEMBLE, FIT):
        run(*command, "--out", command[0])
