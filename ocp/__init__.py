"""Optimal control for epidemic models, checked against Pontryagin's principle.

This is the one list of public names. Each is imported on first use, so that a command loads only
the libraries that it needs.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ocp.errors import Error as Error
    from ocp.errors import ModelError as ModelError
    from ocp.errors import SolveError as SolveError
    from ocp.model.catalogue import load as load
    from ocp.model.catalogue import models as models
    from ocp.model.problem import Problem as Problem
    from ocp.solution.simulation import simulate as simulate
    from ocp.solution.solution import Solution as Solution
    from ocp.solution.storage import load_solution as load_solution
    from ocp.solving import solve as solve
    from ocp.validate.verification import Verification as Verification
    from ocp.validate.verification import verify as verify

__version__ = "0.1.0"

_HOMES = {
    "Error": "errors",
    "ModelError": "errors",
    "SolveError": "errors",
    "Problem": "model.problem",
    "load": "model.catalogue",
    "models": "model.catalogue",
    "Solution": "solution.solution",
    "load_solution": "solution.storage",
    "simulate": "solution.simulation",
    "solve": "solving",
    "Verification": "validate.verification",
    "verify": "validate.verification",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ocp' has no attribute '{name}'")
    value = globals()[name] = getattr(import_module(f"ocp.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
