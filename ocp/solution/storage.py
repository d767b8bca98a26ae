"""Opening a saved solution, or whatever else a verb is given as its model."""

from __future__ import annotations

import json
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.files import PathLike, read_text
from ocp.model.catalogue import load
from ocp.model.equations import END
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.model.reading import table_reader
from ocp.named import Named
from ocp.numerics.batch import Array, call
from ocp.numerics.curve import Curve
from ocp.numerics.signals import passing_on_signals
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.controls import restatement
from ocp.rewriting.corners import Corners
from ocp.rewriting.delays.ties import with_advanced
from ocp.rewriting.resets import Resets
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Multipliers, Pool, Trajectory
from ocp.solution.horizons import reaching
from ocp.solution.saving import FORMAT, ORDERED, VERSION
from ocp.solution.schedules import Search
from ocp.solution.solution import TOLERANCES, Solution, in_stated_terms
from ocp.solution.today import from_today
from ocp.solution.triggered.conditions import conditions_of

Model = Problem | Solution | PathLike  # what every verb takes

MAX_FILE_SIZE = 500_000_000


@passing_on_signals
def load_solution(path: PathLike) -> Solution:
    """Read a saved solution.

    Args:
        path: A file from `Solution.save`, or the `solution.json` that `--out` writes.

    Returns:
        The solution, with its problem.

    Raises:
        ModelError: The file cannot be read, is not a saved solution, is damaged, or is of a newer
            format.

    Examples:
        >>> ocp.solve("education").save("best.json")
        >>> ocp.load_solution("best.json").problem == ocp.load("education")
        True
    """
    try:
        data = json.loads(read_text(path, MAX_FILE_SIZE))
    except (ValueError, RecursionError) as error:
        raise ModelError(
            f"{path}: not complete JSON ({str(error)[:100]}). Save the solution again."
        ) from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise ModelError(
            f"{path}: not a saved solution. Give a file from Solution.save, or the "
            "solution.json that --out writes."
        )
    version = data.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise ModelError(
            f"{path}: its format version is {str(version)[:20]}, and this release reads up to "
            f"version {VERSION}. Upgrade epi-ocp."
        )
    try:
        if version != VERSION:
            raise ValueError("'version' is not a format version")
        return from_record(_problem(data, Origin(str(path))), data)
    except (
        KeyError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise ModelError(f"{path}: the solution is damaged ({cause}). Save it again.") from None


def is_saved(model: PathLike) -> bool:
    """Whether a path is that of a saved solution."""
    return os.fspath(model).lower().endswith(".json")


def opened(model: Model, verb: str) -> Problem | Solution:
    """What a catalogue name or a path stands for; a problem or a solution as it is."""
    if isinstance(model, str | os.PathLike):
        return load_solution(model) if is_saved(model) else load(model)
    if not isinstance(model, Problem | Solution):
        raise ModelError(
            f"{verb} takes a Problem, not a {type(model).__name__}. Give one, or a name from "
            "ocp.models(), or the path of a model file."
        )
    return model


def as_stated(model: Model, verb: str) -> Problem:
    """The problem that a verb was given, from its start. A solution stands for its problem."""
    found = opened(model, verb)
    return (found.problem if isinstance(found, Solution) else found).stated


def as_problem(model: Model, verb: str) -> Problem:
    """The same from today, if it has a past: what a verb plans for."""
    return from_today(as_stated(model, verb))


def _problem(data: dict[str, Any], origin: Origin) -> Problem:
    read, ordered = table_reader.read(data["problem"], origin), dict[str, Any]()
    for table in ORDERED:
        entries, order = getattr(read, table), data["order"][table]
        if sorted(order) != sorted(entries):
            raise ValueError(f"'order' does not list the {table} of the problem")
        ordered[table] = Named((name, entries[name]) for name in order)
    ordered["dynamics"] = Named((name, read.dynamics[name]) for name in ordered["states"])
    return from_tables(replace(read, **ordered), origin)


def _check_fit(problem: Problem, trajectory: Trajectory) -> None:
    """Refuse curves that were computed for other values, as when the file has been edited."""
    equations, given = problem.equations, problem.numbers.inputs
    for name, saved, stated in zip(equations.inputs, trajectory.inputs, given, strict=True):
        # Today's states come from a simulation, whose last digits may differ between machines.
        simulated = problem.stated is not problem and name in equations.states
        slack = 1e-7 * (abs(stated) + 1e-6 * np.abs(problem.numbers.initial).max()) * simulated
        if name not in equations.free and not math.isclose(
            saved, stated, rel_tol=1e-12, abs_tol=slack
        ):
            raise ValueError(f"it was found for {name} = {saved:g}, but its problem has {stated:g}")
    start, end = call(equations.constants, trajectory.inputs)[1]
    if np.abs(trajectory.breaks[[0, -1]] - (start, end)).max() > 1e-6 * abs(end - start):
        raise ValueError("'breaks' does not span the horizon")
    Resets(standard_form(problem).bolza, trajectory.inputs, trajectory.breaks)


def _constraint_counts(bolza: Bolza) -> Array:
    return np.array([len(bolza.path_constraints), len(bolza.end_constraints)])


def _pool(states: tuple[str, ...], saved: list[tuple[str, float]]) -> Pool:
    members = tuple(states.index(name) for name, _ in saved)
    weights = tuple(float(weight) for _, weight in saved)
    if weights[:1] != (1.0,) or not all(0 < weight < math.inf for weight in weights):
        raise ValueError("'logarithms' has a wrong weight")
    return Pool(members, weights)


def from_record(problem: Problem, data: dict[str, Any]) -> Solution:
    """The solution whose `record()` this is, checked against its problem."""
    problem = from_today(problem)
    if (
        problem.tables.time.endless
        and (end := float(data["inputs"].get(END, problem.numbers.end))) != problem.numbers.end
    ):
        problem = reaching(problem, end)  # a journal's row has its own horizon
    equations, bolza = problem.equations, standard_form(problem).bolza
    if "restated" in data:
        if (rewrite := restatement(problem)) is None:
            raise ValueError("'restated' does not fit the problem")
        steepest = {rate: float(data["steepest"][rate]) for rate in rewrite.rates.values()}
        restated = from_record(rewrite.no_steeper_than(steepest), data["restated"])
        return in_stated_terms(rewrite, restated)

    def array(source: dict[str, Any], key: str, *shape: int | None) -> Array:
        try:
            values = np.array(source[key], dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"'{key}' is not an array of numbers") from None
        fits = all(n in (None, m) for n, m in zip(shape, values.shape, strict=False))
        if values.ndim != len(shape) or not fits:
            raise ValueError(f"'{key}' does not fit the problem")
        if data["status"] != "failed" and not np.isfinite(values).all():
            raise ValueError(f"'{key}' is not finite")
        return values

    breaks = array(data, "breaks", None)
    if len(breaks) < 2 or not (np.diff(breaks) > 0).all():
        raise ValueError("'breaks' does not increase")

    def curve(source: dict[str, Any], key: str, count: int) -> Curve:
        return Curve(breaks, array(source, key, len(breaks) - 1, None, count))

    def measures(saved: dict[str, Any], integrals: int, path: int, ends: int) -> Multipliers:
        return Multipliers(
            array(saved, "integrals", integrals),
            array(saved, "ends", ends),
            curve(saved, "density", path),
            array(saved, "atoms", len(breaks) - 1, 2, path),
        )

    costates = multipliers = None
    if "costates" in data:
        saved, counts = data["multipliers"], _constraint_counts(bolza)
        costates = curve(data, "costates", len(bolza.equations.states))
        multipliers = measures(saved, bolza.q.numel(), *counts)
        if "corners" in saved:
            path, ends = _constraint_counts(Corners(standard_form(problem)).form.bolza) - counts
            multipliers = replace(multipliers, corners=measures(saved["corners"], 0, path, ends))
    trajectory = Trajectory(
        curve(data, "states", len(bolza.equations.states)),
        curve(data, "controls", len(equations.controls)),
        array({"inputs": [data["inputs"][name] for name in equations.inputs]}, "inputs", None),
        costates,
        multipliers,
        tuple(_pool(equations.states, saved) for saved in data.get("logarithms", ())),
        array(data, "mesh", None) if "mesh" in data else None,
        fired=tuple((str(name), float(time)) for name, time in data.get("fired", ())),
        shares=curve(data, "shares", conditions_of(bolza).count) if "shares" in data else None,
    )
    if len(trajectory.solver_breaks) < 2 or not (np.diff(trajectory.solver_breaks) > 0).all():
        raise ValueError("'mesh' does not increase")
    if data["status"] != "failed":
        _check_fit(problem, trajectory)
    tol = float(array(data, "tol"))
    if not TOLERANCES[0] <= tol <= TOLERANCES[1]:
        raise ValueError("'tol' is out of range")
    objective, error = (
        None if data[key] is None else float(array(data, key)) for key in ("objective", "error")
    )
    return Solution(
        problem,
        with_advanced(standard_form(problem), trajectory),
        str(data["method"]),
        tol,
        objective,
        error,
        str(data["status"]),
        int(data["iterations"]),
        tuple(from_record(problem, other) for other in data["others"]),
        str(data["began"]),
        Search.read(data["search"]) if "search" in data else None,
        added_rows=int(data.get("added_rows", 0)),
    )
