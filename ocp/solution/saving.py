"""Writing a solution as JSON that holds the problem and the polynomials, so nothing is lost."""

from __future__ import annotations

import json
from typing import Any

from ocp.files import PathLike, write_text
from ocp.model.problem import Problem
from ocp.rewriting.trajectory import Multipliers, Trajectory

FORMAT = "epi-ocp solution"
VERSION = 1
# The arrays follow the order of these tables, and tools that rewrite JSON may sort its keys.
ORDERED = ("parameters", "states", "controls", "definitions", "constraints")


def write_solution(path: PathLike, problem: Problem, record: dict[str, Any]) -> None:
    """Write a solution's record atomically, with its problem."""
    given = problem.stated.tables
    head = {
        "format": FORMAT,
        "version": VERSION,
        "problem": given.to_data(),
        "order": {table: list(getattr(given, table)) for table in ORDERED},
    }
    write_text(path, json.dumps(head | record, allow_nan=False) + "\n")


def trajectory_record(problem: Problem, trajectory: Trajectory) -> dict[str, Any]:
    """The part of a record that holds the curves and the multipliers."""
    data = {
        "inputs": dict(zip(problem.equations.inputs, trajectory.inputs, strict=True)),
        "breaks": trajectory.breaks,
        "states": trajectory.states.coefficients,
        "controls": trajectory.controls.coefficients,
    }
    if trajectory.costates is not None:
        costates, multipliers = trajectory.duals
        data["costates"] = costates.coefficients
        data["multipliers"] = _multipliers_record(multipliers)
    if trajectory.pools:
        states = problem.equations.states
        data["logarithms"] = [
            [(states[i], weight) for i, weight in zip(*pool, strict=True)]
            for pool in trajectory.pools
        ]
    if trajectory.fired:
        data["fired"] = trajectory.fired
    if trajectory.shares is not None:
        data["shares"] = trajectory.shares.coefficients
    if trajectory.mesh is not None:
        data["mesh"] = trajectory.mesh
    return data


def _multipliers_record(multipliers: Multipliers) -> dict[str, Any]:
    corners = multipliers.corners
    return {
        "integrals": multipliers.integrals,
        "ends": multipliers.ends,
        "density": multipliers.density.coefficients,
        "atoms": multipliers.atoms,
    } | ({} if corners is None else {"corners": _multipliers_record(corners)})
