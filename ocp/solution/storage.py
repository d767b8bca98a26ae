"""Saved solutions: JSON that holds the problem and the polynomials, so nothing is lost."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.files import PathLike, read_text, write_text
from ocp.model import tables
from ocp.model.batch import Array
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.solution.curve import Curve
from ocp.solution.solution import Solution, check_tolerance
from ocp.solution.trajectory import Multipliers, Trajectory

FORMAT = "epi-ocp solution"
VERSION = 1
MAX_FILE_SIZE = 500_000_000


def save(solution: Solution, path: PathLike) -> None:
    """Write a solution atomically."""
    head = {"format": FORMAT, "version": VERSION, "problem": solution.problem.tables.to_data()}
    write_text(path, json.dumps(head | _to_data(solution), ensure_ascii=False) + "\n")


def _to_data(solution: Solution) -> dict[str, Any]:
    trajectory = solution.trajectory
    data = {
        "status": solution.status,
        "method": solution.method,
        "tol": solution.tol,
        "objective": solution.reported,
        "error": solution.error,
        "iterations": solution.iterations,
        "began": solution.began,
        "inputs": dict(
            zip(solution.problem.equations.inputs, trajectory.inputs.tolist(), strict=True)
        ),
        "breaks": trajectory.breaks.tolist(),
        "states": trajectory.states.coefficients.tolist(),
        "controls": trajectory.controls.coefficients.tolist(),
        "others": [_to_data(other) for other in solution.others],
    }
    if trajectory.costates is not None:
        costates, multipliers = trajectory.duals
        data["costates"] = costates.coefficients.tolist()
        data["multipliers"] = {
            "integrals": multipliers.integrals.tolist(),
            "ends": multipliers.ends.tolist(),
            "density": multipliers.density.coefficients.tolist(),
            "atoms": multipliers.atoms.tolist(),
        }
    return data


def load_solution(path: PathLike) -> Solution:
    """Read what `Solution.save` wrote."""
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
    if data.get("version") != VERSION:
        raise ModelError(
            f"{path}: its format version is {data.get('version')!r}, and this release reads "
            f"version {VERSION}. Upgrade epi-ocp."
        )
    try:
        origin = Origin(str(path))
        return _from_data(from_tables(tables.read(data["problem"], origin), origin), data)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:100]
        raise ModelError(f"{path}: the solution is damaged ({cause}). Save it again.") from None


def _from_data(problem: Problem, data: dict[str, Any]) -> Solution:
    equations, bolza = problem.equations, problem.bolza

    def array(source: dict[str, Any], key: str, *shape: int | None) -> Array:
        values = np.array(source[key], dtype=float)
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

    costates = multipliers = None
    if "costates" in data:
        saved, rows = data["multipliers"], len(bolza.path_rows)
        costates = curve(data, "costates", len(equations.states))
        multipliers = Multipliers(
            array(saved, "integrals", bolza.q.numel()),
            array(saved, "ends", len(bolza.end_rows)),
            curve(saved, "density", rows),
            array(saved, "atoms", len(breaks) - 1, 2, rows),
        )
    trajectory = Trajectory(
        curve(data, "states", len(equations.states)),
        curve(data, "controls", len(equations.controls)),
        np.array([float(data["inputs"][name]) for name in equations.inputs]),
        costates,
        multipliers,
    )
    check_tolerance(data["tol"])
    objective, error = (None if data[k] is None else float(data[k]) for k in ("objective", "error"))
    return Solution(
        problem,
        trajectory,
        str(data["method"]),
        data["tol"],
        objective,
        error,
        str(data["status"]),
        int(data["iterations"]),
        tuple(_from_data(problem, other) for other in data["others"]),
        str(data["began"]),
    )
