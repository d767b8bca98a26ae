"""R0 of any model: by the next-generation matrix, or by Floquet multipliers if it is periodic."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ocp.model.features import refuse_features
from ocp.model.infection.compartments import assuming, infection_of
from ocp.model.infection.cycle import cycle_of
from ocp.model.infection.next_generation import NextGeneration, next_generation
from ocp.model.problem import Problem

if TYPE_CHECKING:
    from ocp.model.infection.periodic import PeriodicThreshold


def threshold_of(problem: Problem) -> NextGeneration | PeriodicThreshold:
    """Of a problem to which `assuming` has been applied."""
    infection_of(problem)
    refuse_features(problem, "R0", "rules")
    if (cycle := cycle_of(problem)) is None:
        return next_generation(problem)
    from ocp.model.infection.periodic import periodic_threshold

    return periodic_threshold(problem, cycle)


def reproduction_number(problem: Problem) -> float:
    """R0, with each control that is held constant at its value and every other at 0.

    Raises `ModelError` if the model has no `[epidemic]` table or fails an assumption of the method.
    """
    return threshold_of(assuming(problem)).r0
