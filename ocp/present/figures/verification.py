"""The direct solution with the indirect one drawn over it."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure

from ocp.present.figures.solution import overlay
from ocp.validate.verification import Verification


def draw(result: Verification, axes: Any = None) -> Figure:
    """States, controls and costates of both solutions."""
    solutions = {f"checked ({result.solution.method})": result.solution}
    if result.indirect is not None:
        solutions[f"indirect ({result.indirect.method})"] = result.indirect
    return overlay(solutions, axes)
